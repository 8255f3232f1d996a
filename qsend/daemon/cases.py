"""The messages in memory: those in use, and large envelopes that will soon be needed again."""

from qsend.daemon.ledger import Case
from qsend.logs.log import Log
from qsend.spool.store import Store

_WORTH_KEEPING = 10  # recipients; a smaller envelope is cheap to read again
_MOST_KEPT_RECIPIENTS = 100_000


class Cases:
    def __init__(self, store: Store, log: Log) -> None:
        self._store = store
        self._log = log
        self._used: dict[int, Case] = {}
        self._kept: dict[int, Case] = {}  # least recently used first
        self._kept_recipients = 0

    def open(self, id: int) -> Case:
        """While anyone has a message open, everyone gets the same Case."""
        case = self._used.get(id) or self._unkeep(id) or self._load(id)
        case.users += 1
        self._used[id] = case
        return case

    def close(self, case: Case, needed_again: bool) -> None:
        case.users -= 1
        if case.users:
            return
        del self._used[case.id]
        if needed_again and len(case.message.progress) > _WORTH_KEEPING:
            self._kept[case.id] = case
            self._kept_recipients += len(case.message.progress)
            while self._kept_recipients > _MOST_KEPT_RECIPIENTS:
                self._unkeep(next(iter(self._kept)))

    def forget_plans(self) -> None:
        for case in (*self._used.values(), *self._kept.values()):
            case.todo = None

    def _unkeep(self, id: int) -> Case | None:
        if case := self._kept.pop(id, None):
            self._kept_recipients -= len(case.message.progress)
        return case

    def _load(self, id: int) -> Case:
        message = self._store.load(id)
        if message.bad_records:
            text = f"{message.bad_records} damaged journal record(s) skipped; mail may be repeated"
            self._log.warning(text, id)
        return Case(message)
