"""A network of this process's own, with only loopback, so that no packet can leave the machine."""

import ctypes
import os
import subprocess
import tempfile

_CLONE_NEWNS = 0x00020000
_CLONE_NEWNET = 0x40000000


def enter() -> None:
    """Ports 25 and 53 are then free, and the system's name server is 127.0.0.1.

    Call it before any thread starts. It raises OSError without root's rights.
    """
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNS | _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)  # or the host would see the next
    with tempfile.NamedTemporaryFile("w") as file:
        file.write("nameserver 127.0.0.1\n")
        file.flush()
        os.chmod(file.name, 0o644)
        subprocess.run(["mount", "--bind", file.name, "/etc/resolv.conf"], check=True)
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
