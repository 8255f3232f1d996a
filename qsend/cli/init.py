"""qsend init: create a home."""

import os
import pwd

from qsend.cli.output import say
from qsend.errors import QsendError
from qsend.spool import durable
from qsend.spool.home import Home


def init(home: Home, user: str | None) -> None:
    if os.path.isdir(home.queue):
        home.check_version()
    owner = _owner(home, user)
    os.umask(0o022)  # other users must reach the queue and read control/me
    os.makedirs(f"{home.path}/control", exist_ok=True)
    durable.sync_directory(os.path.dirname(home.path))
    home.lay_out(owner)
    durable.create_file(f"{home.path}/control/me", os.uname().nodename.encode() + b"\n", 0o644)
    say(f"{home.path} is ready. Put this host's full name in control/me, then run qsend check.")


def _owner(home: Home, user: str | None) -> tuple[int, int] | None:
    existing = os.stat(home.queue) if os.path.isdir(home.queue) else None
    if user is None:
        return (existing.st_uid, existing.st_gid) if existing and os.geteuid() == 0 else None
    try:
        uid, gid = (pwd.getpwuid(int(user)) if user.isdecimal() else pwd.getpwnam(user))[2:4]
    except KeyError:
        if not user.isdecimal():
            raise QsendError(f"there is no user {user}; create the account first") from None
        uid = gid = int(user)  # containers often have no account for their uid
    if os.geteuid() not in (0, uid):
        raise QsendError("only root can create a home for another user")
    if existing and existing.st_uid != uid:
        raise QsendError(
            f"{home.queue} belongs to uid {existing.st_uid}, and init changes nothing that exists;"
            f" use chown -R {user}: on queue, log, mail and run"
        )
    return uid, gid
