"""Delivery into a Maildir."""

import os
import time
from collections.abc import Iterable

from qsend.spool import durable


def deliver(maildir: str, content: Iterable[bytes]) -> None:
    """Returns once the message is durable in new/. Blocks."""
    for part in ("tmp", "cur", "new"):
        _make_directory(os.path.normpath(f"{maildir}/{part}"))
    host = os.uname().nodename.replace("/", "_").replace(":", "_")
    name = f"{int(time.time())}.P{os.getpid()}R{os.urandom(8).hex()}.{host}"
    temporary = f"{maildir}/tmp/{name}"
    descriptor = durable.open_new(temporary, 0o600)
    try:
        if os.geteuid() == 0:
            owner = os.stat(maildir)
            os.fchown(descriptor, owner.st_uid, owner.st_gid)
        for chunk in content:
            durable.write_all(descriptor, chunk)
        os.fsync(descriptor)
        durable.apply(durable.commit(temporary, f"{maildir}/new/{name}", None))
    except BaseException:
        durable.discard(temporary)
        raise
    finally:
        os.close(descriptor)


def _make_directory(path: str) -> None:
    parent = os.path.dirname(path)
    if not os.path.isdir(path):
        _make_directory(parent)
        os.makedirs(path, 0o700, exist_ok=True)
        durable.sync_directory(parent)
