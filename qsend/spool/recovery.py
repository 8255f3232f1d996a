"""Finishing what a crash interrupted, and clearing away what it left."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator

from qsend.errors import Damaged
from qsend.spool import durable, incoming
from qsend.spool.entry import Entry
from qsend.spool.store import Store

# As in qmail and the Maildir convention: no live writer is silent for this long.
_ABANDONED_AFTER = 36 * 3600


def recover(store: Store, damaged: Callable[[str, Exception], None]) -> Iterator[Entry]:
    """Run with the lock held, before any other change. Yields the entries it moves to mess/."""
    home = store.home
    for name in os.listdir(home.tmp):
        durable.discard(f"{home.tmp}/{name}")
    # A killed process may have left changes that a power cut would still undo.
    for directory in (home.handover, home.mess, home.journal, home.incoming):
        durable.sync_directory(directory)
    for name in incoming.names(home):
        id_text = name.partition("-")[0]
        if incoming.looks_like_name(name) and store.is_taken(int(id_text)):
            with contextlib.suppress(Damaged):
                if store.load(int(id_text)).entry.origin == name:  # a power cut kept both names
                    durable.apply(store.remove_incoming(name))
    for id in list(store.ids(home.handover)):
        path = f"{home.handover}/{id}"
        if store.is_taken(id):  # a power cut kept both names
            durable.discard(path)
            durable.sync_directory(home.handover)
            continue
        try:
            entry = store.load(id, home.handover).entry
        except Damaged as error:
            damaged(path, error)
            durable.apply(store.set_aside(path))
            continue
        if not entry.origin.isdigit():
            durable.apply(store.remove_incoming(entry.origin))
        elif store.is_taken(int(entry.origin)):
            durable.apply(store.append(int(entry.origin), entry.note))
        durable.apply(store.promote(path, id))
        entry.path = f"{home.mess}/{id}"
        yield entry


def sweep(store: Store, maildirs: Iterable[str], now: float, keep_dead: float) -> None:
    """Remove debris. Safe beside a running daemon."""
    home = store.home
    for id in store.ids(home.journal):
        if not store.is_taken(id) and not os.path.lexists(f"{home.corrupt}/{id}"):
            durable.sync_directory(home.mess)  # the entry must be gone for good first
            durable.discard(f"{home.journal}/{id}")
    for name in os.listdir(home.dead):
        with contextlib.suppress(ValueError):
            if float(name.partition(".")[2]) + keep_dead < now:
                durable.discard(f"{home.dead}/{name}")
    _remove_abandoned(home.incoming, incoming.TEMPORARY_PREFIX, now)
    for maildir in maildirs:
        with contextlib.suppress(OSError):
            _remove_abandoned(f"{maildir}/tmp", "", now)


def _remove_abandoned(directory: str, prefix: str, now: float) -> None:
    with os.scandir(directory) as files:
        for file in files:
            with contextlib.suppress(OSError):
                age = now - file.stat(follow_symlinks=False).st_mtime
                if file.name.startswith(prefix) and abs(age) > _ABANDONED_AFTER:
                    os.unlink(file.path)
