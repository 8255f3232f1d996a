"""A private Postfix that reads none of the system's configuration and asks no name server."""

import os
import shutil
import subprocess
import time
from pathlib import Path
from typing import Self

from harness.waiting import free_port, is_listening, wait_for

SBIN = Path("/usr/sbin")

_SETTINGS = {
    "compatibility_level": "3.6",
    "myhostname": "postfix.test",
    "mydestination": "",
    "mynetworks": "127.0.0.0/8",
    "inet_interfaces": "127.0.0.1",
    "inet_protocols": "ipv4",
    "alias_maps": "",
    "alias_database": "",
    "smtp_dns_support_level": "disabled",
    "smtpd_peername_lookup": "no",
    "default_transport": "error:this Postfix sends only where transport_maps says",
    "in_flow_delay": "0",
}
# name, type, private, unprivileged, chroot, wake-up, processes, command
_SERVICES = """\
cleanup   unix       n - n - 0  cleanup
rewrite   unix       - - n - -  trivial-rewrite
bounce    unix       - - n - 0  bounce
defer     unix       - - n - 0  bounce
trace     unix       - - n - 0  bounce
flush     unix       n - n - 0  flush
proxymap  unix       - - n - -  proxymap
smtp      unix       - - n - -  smtp
error     unix       - - n - -  error
retry     unix       - - n - -  error
virtual   unix       - n n - -  virtual
anvil     unix       - - n - 1  anvil
scache    unix       - - n - 1  scache
tlsmgr    unix       - - n - 1  tlsmgr
postlog   unix-dgram n - n - 1  postlogd
"""


def obstacle() -> str:
    """Why Postfix cannot run here, or nothing."""
    if not (SBIN / "postfix").exists():
        return "Postfix is not installed"
    return "" if os.geteuid() == 0 else "only root can start Postfix"


class Postfix:
    def __init__(self, path: Path) -> None:
        """`path` is an empty directory that the postfix user can reach."""
        self.path = path
        self.path.chmod(0o755)
        self.port = free_port()
        self.started = 0.0  # by time.perf_counter
        self._master: subprocess.Popen[bytes] | None = None
        for name in ("etc", "queue"):
            (self.path / name).mkdir()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self, settings: dict[str, str], deliver: bool = True) -> None:
        """Without `deliver` there is no queue manager, so mail waits in the incoming queue."""
        etc = self.path / "etc"
        places = {
            "queue_directory": f"{self.path}/queue",
            "data_directory": f"{self.path}/data",
            "maillog_file": f"{self.path}/log",
            "maillog_file_prefixes": str(self.path),
        }
        main = "".join(f"{k} = {v}\n" for k, v in (_SETTINGS | places | settings).items())
        master = f"127.0.0.1:{self.port} inet n - n - - smtpd\n{_SERVICES}"
        master += "qmgr fifo n - n 1 1 qmgr\n" * deliver
        for name, text in (("main.cf", main), ("master.cf", master)):
            (etc / name).write_text(text)
            # Each Postfix process waits for a main.cf that has only just changed.
            os.utime(etc / name, (time.time() - 600,) * 2)
        subprocess.run([SBIN / "postfix", "-c", etc, "check"], check=True, capture_output=True)
        if not (trigger := self.path / "queue/public/qmgr").exists():
            os.mkfifo(trigger)  # or every message would log a warning
            shutil.chown(trigger, "postfix")
        daemons = subprocess.check_output([SBIN / "postconf", "-c", etc, "-h", "daemon_directory"])
        self.started = time.perf_counter()
        self._master = subprocess.Popen([f"{daemons.decode().strip()}/master", "-c", etc])
        wait_for(lambda: is_listening(self.port))

    def stop(self) -> None:
        if self._master:
            self._master.terminate()  # which ends its children
            self._master.wait()
            self._master = None

    def queued(self) -> int:
        places = (self.path / "queue" / name for name in ("incoming", "active", "deferred"))
        return sum(file.is_file() for place in places for file in place.rglob("*"))

    def is_empty(self) -> bool:
        return not self.queued()

    def log(self) -> str:
        return (self.path / "log").read_text()
