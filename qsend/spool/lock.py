"""One daemon at a time, and one writer at a time. The kernel frees a dead holder's locks."""

import fcntl
import os

from qsend.spool.home import Home

DAEMON = "daemon.lock"
WRITER = "writer.lock"  # the daemon's, or a queue command's while the daemon is down


def acquire(home: Home, name: str, wait: bool = False) -> int | None:
    """The descriptor that holds the lock, or None if another process has it."""
    descriptor = os.open(f"{home.queue}/{name}", os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor
