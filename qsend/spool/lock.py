"""One daemon at a time, and one writer at a time. The kernel frees a dead holder's locks."""

import fcntl
import os

from qsend.spool.home import DAEMON_LOCK, WRITER_LOCK, Home

DAEMON = DAEMON_LOCK
WRITER = WRITER_LOCK  # the daemon's, or a queue command's while the daemon is down


def wait_for(home: Home, name: str, how: int = fcntl.LOCK_EX) -> int:
    """The descriptor that holds the lock."""
    descriptor = os.open(f"{home.queue}/{name}", os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(descriptor, how)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def attempt(home: Home, name: str) -> int | None:
    """None if another process has the lock."""
    try:
        return wait_for(home, name, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return None
