"""Where each queued message stands: waiting in lanes, being worked on, or asleep.

A round tries each due recipient of a message once. During it the message has claims: one for each
lane it waits in and each piece of work under way. Between rounds it is a sleeper. Either way
memory holds only its id, and past the limits below not even that: a later scan finds it again.
"""

import time
from collections.abc import Callable
from functools import partial

from qsend.config.settings import Settings
from qsend.daemon.arrivals import Arrivals
from qsend.daemon.cases import Case, Cases
from qsend.daemon.feeder import Feeder
from qsend.daemon.lanes import Channel, Lane
from qsend.daemon.ledger import Ledger
from qsend.daemon.sleepers import Reminders, Sleepers
from qsend.daemon.tasks import Tasks
from qsend.errors import Damaged, explain
from qsend.logs.log import Log
from qsend.model import limits, retry
from qsend.model.destination import Destination
from qsend.spool.entry import Entry
from qsend.spool.journal import Message
from qsend.spool.store import Store

MOST_WAITING = 150_000
MOST_SLEEPING = 150_000
MOST_LANES = 10_000
REPORT_WITHIN_SECONDS = 60  # however long the rest of a round waits in other lanes
REST_SECONDS = 5  # after trouble with the disk

_FRESH_SECONDS = 10
_NARROW = 20  # destinations; a wider mailing counts as a backlog from the start


class Rounds:
    def __init__(
        self,
        store: Store,
        arrivals: Arrivals,
        ledger: Ledger,
        tasks: Tasks,
        log: Log,
        channel_of: Callable[[Destination], Channel],
    ) -> None:
        self.running = False
        self.feeder = Feeder(store, log, self._consider)
        self._store = store
        self._arrivals = arrivals
        self._ledger = ledger
        self._tasks = tasks
        self._log = log
        self._channel_of = channel_of
        self._cases = Cases(store, log)
        self._sleepers = Sleepers(self.feeder.feed)
        self._reminders = Reminders()
        self._claims: dict[int, int] = {}
        self._resting: dict[int, float] = {}
        self._flushed = 0.0

    def configure(self, settings: Settings, taken_from_lanes: list[int]) -> None:
        self._settings = settings
        self._cases.forget_plans()
        self.feeder.feed(sorted(id for id in taken_from_lanes if self._unclaim(id)))
        for id in self._claims:  # these have work under way, which may last long
            self._reminders.add(id, "rejoin", 0, self._rejoin)

    def flush(self) -> None:
        self._flushed = time.time()
        self._cases.forget_plans()
        self._sleepers.wake_all()
        self._reminders.hurry()
        self.feeder.scan()

    def arrived(self, entry: Entry) -> None:
        self.claim(entry.id)
        self.release(self._cases.open_new(Case(Message(entry))))

    def claim(self, id: int) -> None:
        self._sleepers.discard(id)
        self._claims[id] = self._claims.get(id, 0) + 1

    def has_last_claim(self, case: Case) -> bool:
        return self._claims[case.id] == 1

    def open(self, id: int) -> Case | None:
        """For a caller with a claim, which is taken care of if the message cannot be read."""
        try:
            return self._cases.open(id)
        except FileNotFoundError:
            self._unclaim(id)
        except Exception as error:
            self._tasks.spawn(self._unreadable(id, error))
        return None

    def borrow(self, id: int) -> Case:
        case = self._cases.open(id)
        self.claim(id)
        return case

    def give_back(self, case: Case) -> None:
        case.todo = None
        self._reminders.add(case.id, "rejoin", 0, self._rejoin)
        self.release(case)

    def release(self, case: Case) -> None:
        """Give up a claim and an open case. The last claim's end begins whatever comes next."""
        if self._unclaim(case.id):
            if self.running and not case.gone and case.id not in self._resting:
                try:
                    self._place(case)
                except Exception as error:
                    self.rest(case.id, error)
            if case.id in self._resting:
                self._sleep(case.id, self._resting.pop(case.id))
        self._cases.close(case, needed_again=case.id in self._claims)

    def todo(self, case: Case) -> dict[Destination, list[int]]:
        """The due recipients by destination. The caller removes those it takes."""
        if case.message.held or case.gone or case.stoppers or case.id in self._resting:
            return {}
        if case.todo is None:
            case.todo = self._due(case, range(len(case.message.progress)))
        return case.todo

    def keep_up(self, case: Case, indexes: list[int]) -> None:
        """These recipients' notice and next try must not wait for the rest of a long round."""
        message = case.message
        if self._ledger.owed(message, indexes):
            self._reminders.add(case.id, "report", REPORT_WITHIN_SECONDS, self._begin_report)
        now = time.time()
        later = {
            index: progress.due - now
            for index in indexes
            if (progress := message.progress[index]) and progress.due > now
        }
        if later:
            rejoin = partial(self._rejoin, indexes=list(later))
            self._reminders.add(case.id, min(later), min(later.values()) + 0.01, rejoin)

    async def trouble(self, id: int, error: Exception, seconds: float = 0) -> bool:
        """Rest the message, or set it aside if it is damaged. Returns whether it is gone."""
        if isinstance(error, Damaged):
            try:
                await self._ledger.set_aside(f"{self._store.home.mess}/{id}", error)
                return True
            except OSError as failure:
                error = failure
        self.rest(id, error, seconds)
        return False

    def rest(self, id: int, error: Exception, seconds: float = 0) -> None:
        """Start nothing for the message until some time after its round has ended."""
        if isinstance(error, OSError):
            self._log.warning(f"will try again: {explain(error)}", id)
            self._resting[id] = seconds or REST_SECONDS
        else:
            self._log.alert(f"internal error, will try again: {explain(error)}", id)
            self._resting[id] = self._settings.schedule.base

    def _consider(self, id: int) -> None:
        if not (id in self._claims or id in self._sleepers or id in self._arrivals.under_way):
            self.claim(id)
            if case := self.open(id):
                self.release(case)

    def _unclaim(self, id: int) -> bool:
        """Whether that was the last claim."""
        if left := self._claims.pop(id) - 1:
            self._claims[id] = left
        else:
            self._reminders.cancel(id)
        return not left

    async def _unreadable(self, id: int, error: Exception) -> None:
        await self.trouble(id, error)
        if self._unclaim(id) and id in self._resting:
            self._sleep(id, self._resting.pop(id))

    def _due(self, case: Case, indexes: range | list[int]) -> dict[Destination, list[int]]:
        message, now, route = case.message, time.time(), self._settings.router.destination
        due: dict[Destination, list[int]] = {}
        for index in indexes:
            if (
                retry.is_due(message.progress[index], now, self._flushed)
                and index not in case.in_flight
            ):
                recipient = message.entry.envelope.recipients[index]
                target = recipient.target and Destination(recipient.target, local=True)
                due.setdefault(target or route(recipient.address), []).append(index)
        return due

    def _place(self, case: Case) -> None:
        message = case.message
        case.todo = None
        if todo := self.todo(case):
            is_fresh = time.time() - message.entry.born < _FRESH_SECONDS and len(todo) <= _NARROW
            if not self._has_room(list(todo), is_fresh):
                self.feeder.scan_within(0)
                return
            for destination in todo:
                self._enter(case, destination, is_fresh)
            if message.has_journal:
                self.keep_up(case, [i for i, progress in enumerate(message.progress) if progress])
        elif (next_try := message.next_try()) is None or self._ledger.owed(message):
            self._begin_report(case.id)
        elif not message.held:
            self._sleep(case.id, next_try - time.time())

    def _enter(self, case: Case, destination: Destination, is_fresh: bool = False) -> None:
        channel = self._channel_of(destination)
        lane = channel.lane(destination)
        lane.push(case.id, is_fresh)
        self.claim(case.id)
        channel.review(lane)

    def _rejoin(self, id: int, indexes: list[int] | None = None) -> None:
        self.claim(id)
        if case := self.open(id):
            indexes = indexes or case.message.pending()
            try:
                todo = self.todo(case)
                for destination, due in self._due(case, indexes).items():
                    todo[destination] = sorted({*todo.get(destination, ()), *due})
                    self._enter(case, destination)
                self.keep_up(case, indexes)
            finally:
                self.release(case)

    def _has_room(self, destinations: list[Destination], is_fresh: bool) -> bool:
        """When memory is full, lanes that hold little of it may still grow."""
        lanes: list[Lane] = []
        for destination in destinations:
            known = self._channel_of(destination).lanes
            if destination in known:
                lanes.append(known[destination])
            elif len(known) >= MOST_LANES + is_fresh * (limits.RECIPIENTS + MOST_LANES):
                return False
        if len(self._claims) < MOST_WAITING:
            return True
        has_share = len(lanes) < len(destinations) or min(map(len, lanes)) < MOST_WAITING // 20
        if has_share and len(self._claims) < 2 * MOST_WAITING:
            return True
        for lane in lanes:
            lane.overflowed = True
        return False

    def _sleep(self, id: int, seconds: float) -> None:
        if len(self._sleepers) < MOST_SLEEPING:
            self._sleepers.add(id, seconds)
        else:
            self.feeder.scan_within(seconds)

    def _begin_report(self, id: int) -> None:
        self.claim(id)
        self._tasks.spawn(self._report(id))

    async def _report(self, id: int) -> None:
        if case := self.open(id):
            try:
                async with case.lock:
                    await self._ledger.save(case, {}, report=not case.gone)
            except Exception as error:
                case.gone = await self.trouble(id, error)
            finally:
                self.release(case)
