"""The messages in memory: those in use, and a few that will soon be needed again."""

import asyncio
from collections import OrderedDict

from qsend.logs.log import Log
from qsend.model.destination import Destination
from qsend.spool.journal import Message
from qsend.spool.store import Store

_LARGE = 20  # recipients
_SMALL_SHELF = 200  # recipients in all, for each shelf
_LARGE_SHELF = 100_000


class Case:
    """A message while the daemon works on it."""

    __slots__ = ("gone", "id", "in_flight", "lock", "message", "stoppers", "todo", "users")

    def __init__(self, message: Message) -> None:
        self.id = message.entry.id
        self.message = message
        self.lock = asyncio.Lock()  # held across every call to the ledger
        self.gone = False
        self.users = 0
        self.stoppers = 0  # orders that wait for its attempts to end
        self.in_flight: set[int] = set()
        self.todo: dict[Destination, list[int]] | None = None


class _Shelf:
    """Drops the least recently used cases to stay within a number of recipients."""

    def __init__(self, room: int) -> None:
        self.cases: OrderedDict[int, Case] = OrderedDict()
        self._room = room

    def put(self, case: Case) -> None:
        self.cases[case.id] = case
        self._room -= len(case.message.progress)
        while self._room < 0:
            self.take(next(iter(self.cases)))

    def take(self, id: int) -> Case | None:
        if case := self.cases.pop(id, None):
            self._room += len(case.message.progress)
        return case


class Cases:
    def __init__(self, store: Store, log: Log) -> None:
        self._store = store
        self._log = log
        self._used: dict[int, Case] = {}
        # Two shelves, or a stream of small messages would push out the costly large ones.
        self._small = _Shelf(_SMALL_SHELF)
        self._large = _Shelf(_LARGE_SHELF)

    def open(self, id: int) -> Case:
        """While anyone has a message open, everyone gets the same Case."""
        case = self._used.get(id) or self._small.take(id) or self._large.take(id) or self._load(id)
        self._used[id] = case
        case.users += 1
        return case

    def open_new(self, case: Case) -> Case:
        """Like `open`, for a message that has just arrived and need not be read back."""
        self._used.setdefault(case.id, case)
        return self.open(case.id)

    def close(self, case: Case, needed_again: bool) -> None:
        case.users -= 1
        if not case.users:
            del self._used[case.id]
            if needed_again:
                (self._large if len(case.message.progress) >= _LARGE else self._small).put(case)

    def forget_plans(self) -> None:
        for cases in (self._used, self._small.cases, self._large.cases):
            for case in cases.values():
                case.todo = None

    def _load(self, id: int) -> Case:
        message = self._store.load(id)
        if message.bad_records:
            text = f"{message.bad_records} damaged journal record(s) skipped; mail may be repeated"
            self._log.warning(text, id)
        return Case(message)
