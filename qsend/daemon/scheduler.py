"""Decides which message is tried when.

A round tries each due recipient of a message once. During it the message has claims: one for each
lane it waits in and each piece of work under way. Between rounds it is a sleeper. Either way
memory holds only its id, and past the limits below not even that: a later scan finds it again.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from qsend.config.settings import Settings
from qsend.courier import Courier
from qsend.daemon.arrivals import Arrivals
from qsend.daemon.attempt import Attempt, Context
from qsend.daemon.cases import Cases
from qsend.daemon.feeder import Feeder
from qsend.daemon.lanes import Channel, Lane
from qsend.daemon.ledger import Case, Ledger
from qsend.daemon.sleepers import Sleepers
from qsend.daemon.tasks import Tasks
from qsend.errors import Damaged, explain
from qsend.logs.log import Log
from qsend.model import address, retry
from qsend.model.destination import Destination
from qsend.spool.entry import Entry
from qsend.spool.journal import Message
from qsend.spool.store import Store

MOST_WAITING = 150_000
MOST_SLEEPING = 150_000
MOST_LANES = 10_000
REPORT_WITHIN_SECONDS = 60  # however long the rest of a round waits in other lanes
REST_SECONDS = 5  # after trouble with the disk

_RECIPIENTS_PER_JOB = 100  # what every server must take (RFC 5321 section 4.5.3.1.8)
_FRESH_SECONDS = 10
_STARTS_PER_TURN = 200


class Scheduler:
    def __init__(
        self, store: Store, arrivals: Arrivals, ledger: Ledger, tasks: Tasks, log: Log
    ) -> None:
        self._store = store
        self._arrivals = arrivals
        self._ledger = ledger
        self._tasks = tasks
        self._log = log
        self._loop = asyncio.get_running_loop()
        self._cases = Cases(store, log)
        self._feeder = Feeder(store, log, self._consider)
        self._sleepers = Sleepers(self._feeder.feed)
        self._local = Channel(self._dispatch_soon)
        self._remote = Channel(self._dispatch_soon)
        self._couriers: dict[Channel, Courier] = {}
        self._claims: dict[int, int] = {}
        self._resting: dict[int, float] = {}
        self._reports_due: set[int] = set()
        self._attempts: dict[Attempt, asyncio.Task[None]] = {}
        self._flushed = 0.0
        self._dispatch_is_due = False
        self._running = False

    @property
    def is_busy(self) -> bool:
        return bool(self._feeder) or self._local.has_work or self._remote.has_work

    def configure(self, settings: Settings) -> None:
        """Take new settings, and route all waiting mail afresh."""
        self._settings = settings
        self._context = Context(
            settings,
            self._ledger,
            self._log,
            lambda case: self._claims[case.id] == 1,
            lambda lane: self._channel(lane.destination).review(lane),
        )
        self._local.limit = settings.concurrencylocal
        self._local.per_lane = settings.concurrencylocal
        self._remote.limit = settings.concurrencyremote
        self._remote.per_lane = settings.concurrencydestination
        self._cases.forget_plans()
        drained = [id for channel in self._couriers for id in channel.drain()]
        self._feeder.feed(sorted(id for id in drained if self._unclaim(id)))
        self.forgive()

    def start(self, local: Courier, remote: Courier) -> None:
        self._couriers = {self._local: local, self._remote: remote}
        self._running = True
        self._arrivals.on_arrival = self._arrived
        self._log_status()
        self._feeder.scan()

    def stop(self) -> None:
        """Start nothing more, and drop the attempts that have not begun a transaction."""
        self._running = False
        self._feeder.stop()
        self._log_status()

        def drop_unengaged() -> None:
            for attempt, task in self._attempts.items():
                if not attempt.job.engaged:
                    task.cancel()

        self._loop.call_soon(drop_unengaged)  # once every task has begun, and so can clean up

    def forgive(self) -> None:
        """Forget dead destinations, DNS answers and idle connections."""
        for channel, courier in self._couriers.items():
            courier.reset(self._settings)
            channel.forgive()

    def flush(self) -> None:
        self._flushed = time.time()
        self.forgive()
        self._cases.forget_plans()
        self._sleepers.wake_all()
        self._feeder.scan()

    @contextlib.asynccontextmanager
    async def working_on(self, id: int) -> AsyncIterator[Case]:
        """A message for the caller to change. It is scheduled afresh afterwards."""
        while id in self._arrivals.under_way:
            await asyncio.sleep(0.01)
        case = self._cases.open(id)
        self._claim(id)
        try:
            yield case
        finally:
            case.todo = None
            self._release(case)

    # Rounds

    def _arrived(self, entry: Entry) -> None:
        self._claim(entry.id)
        self._release(self._cases.open_new(Case(Message(entry))))

    def _consider(self, id: int) -> None:
        known = id in self._claims or id in self._sleepers or id in self._arrivals.under_way
        if not known:
            self._claim(id)
            if case := self._open(id):
                self._release(case)

    def _claim(self, id: int) -> None:
        self._sleepers.discard(id)
        self._claims[id] = self._claims.get(id, 0) + 1

    def _unclaim(self, id: int) -> bool:
        """Whether that was the last claim."""
        if left := self._claims.pop(id) - 1:
            self._claims[id] = left
        return not left

    def _open(self, id: int) -> Case | None:
        """For a caller with a claim, which is taken care of if the message cannot be read."""
        try:
            return self._cases.open(id)
        except FileNotFoundError:
            self._unclaim(id)
        except Exception as error:
            self._tasks.spawn(self._unreadable(id, error))
        return None

    async def _unreadable(self, id: int, error: Exception) -> None:
        await self._trouble(id, error, REST_SECONDS)
        if self._unclaim(id) and id in self._resting:
            self._sleep(id, self._resting.pop(id))

    def _release(self, case: Case) -> None:
        """Give up a claim and an open case. The last claim's end begins whatever comes next."""
        if self._unclaim(case.id):
            rest = self._resting.pop(case.id, None)
            if rest is not None:
                self._sleep(case.id, rest)
            elif self._running and not case.gone:
                self._place(case)
        self._cases.close(case, needed_again=case.id in self._claims)

    def _place(self, case: Case) -> None:
        message = case.message
        case.todo = None
        if todo := self._todo(case):
            self._begin_round(case, list(todo))
        elif (next_try := message.next_try()) is None or self._ledger.owed(message):
            self._claim(case.id)
            self._tasks.spawn(self._report(case.id))
        elif not message.held:
            self._sleep(case.id, next_try - time.time())

    def _begin_round(self, case: Case, destinations: list[Destination]) -> None:
        if not self._has_room(destinations):
            self._feeder.scan_within(0)
            return
        is_fresh = time.time() - case.message.entry.born < _FRESH_SECONDS
        self._claims[case.id] = len(destinations)
        for destination in destinations:
            channel = self._channel(destination)
            lane = channel.lane(destination)
            lane.push(case.id, is_fresh)
            channel.review(lane)
        if case.message.has_journal:
            self._report_in_time(case)

    def _has_room(self, destinations: list[Destination]) -> bool:
        """When memory is full, lanes that hold little of it may still grow."""
        if len(self._claims) < MOST_WAITING and len(self._remote.lanes) < MOST_LANES:
            return True
        lanes = [self._channel(d).lanes.get(d) for d in destinations]
        for lane in lanes:
            if lane is None and len(self._remote.lanes) >= MOST_LANES:
                return False
        if len(self._claims) < 2 * MOST_WAITING and any(
            lane is None or len(lane) < MOST_WAITING // 20 for lane in lanes
        ):
            return True
        for lane in lanes:
            if lane is not None:
                lane.overflowed = True
        return len(self._claims) < MOST_WAITING

    def _sleep(self, id: int, seconds: float) -> None:
        if len(self._sleepers) < MOST_SLEEPING:
            self._sleepers.add(id, seconds)
        else:
            self._feeder.scan_within(seconds)

    def _todo(self, case: Case) -> dict[Destination, list[int]]:
        """The due recipients by destination."""
        message = case.message
        if message.held or case.gone or case.stoppers or case.id in self._resting:
            return {}
        if case.todo is None:
            now, route, case.todo = time.time(), self._settings.router.destination, {}
            for index, recipient in enumerate(message.entry.envelope.recipients):
                due = retry.is_due(message.progress[index], now, self._flushed)
                if due and index not in case.in_flight:
                    where = (
                        Destination(recipient.target, local=True)
                        if recipient.target
                        else route(recipient.address)
                    )
                    case.todo.setdefault(where, []).append(index)
        return case.todo

    def _report_in_time(self, case: Case, among: list[int] | None = None) -> None:
        def due(id: int) -> None:
            self._reports_due.remove(id)
            if id in self._claims and self._running:
                self._claim(id)
                self._tasks.spawn(self._report(id))

        if case.id not in self._reports_due and self._ledger.owed(case.message, among):
            self._reports_due.add(case.id)
            self._loop.call_later(REPORT_WITHIN_SECONDS, due, case.id)

    async def _report(self, id: int) -> None:
        if case := self._open(id):
            try:
                async with case.lock:
                    await self._ledger.save(case, {}, report=not case.gone)
            except Exception as error:
                case.gone = await self._trouble(id, error, REST_SECONDS)
            finally:
                self._release(case)

    async def _trouble(self, id: int, error: Exception, rest: float) -> bool:
        """One message's trouble rests that message. Returns whether it was set aside instead."""
        if isinstance(error, Damaged):
            try:
                await self._ledger.set_aside(f"{self._store.home.mess}/{id}", error)
                return True
            except OSError as failure:
                error = failure
        if isinstance(error, OSError):
            self._log.warning(f"will try again: {explain(error)}", id)
        else:
            self._log.alert(f"internal error, will try again: {explain(error)}", id)
            rest = self._settings.schedule.base
        self._resting[id] = rest
        return False

    # Slots

    def _channel(self, destination: Destination) -> Channel:
        return self._local if destination.local else self._remote

    def _dispatch_soon(self) -> None:
        if not self._dispatch_is_due:
            self._dispatch_is_due = True
            self._loop.call_soon(self._dispatch)

    def _dispatch(self) -> None:
        starts = 0
        try:
            for channel in self._couriers if self._running else ():
                while starts < _STARTS_PER_TURN and (lane := channel.next_lane()) is not None:
                    self._start_next(channel, lane)
                    starts += 1
        finally:
            self._dispatch_is_due = False
            if starts == _STARTS_PER_TURN:
                self._dispatch_soon()

    def _start_next(self, channel: Channel, lane: Lane) -> None:
        is_new_mail = bool(lane.fresh) and not lane.running
        if case := self._open(lane.pop()):
            waiting = self._todo(case).get(lane.destination, [])
            one_by_one = lane.destination.local or address.is_verp(
                case.message.entry.envelope.sender
            )
            count = 1 if one_by_one else _RECIPIENTS_PER_JOB
            indexes = waiting[:count]
            del waiting[:count]
            if waiting:
                self._claim(case.id)
                lane.push(case.id, is_fresh=False)
            if indexes:
                case.in_flight.update(indexes)
                attempt = Attempt(self._context, case, lane, indexes)
                channel.occupy(lane, is_new_mail)
                self._attempts[attempt] = self._tasks.spawn(self._run(attempt, is_new_mail))
                self._log_status()
            else:
                self._release(case)
        channel.review(lane)
        if lane.overflowed and not len(lane):
            lane.overflowed = False
            self._feeder.scan()

    async def _run(self, attempt: Attempt, is_new_mail: bool) -> None:
        case, channel = attempt.case, self._channel(attempt.lane.destination)
        has_slot = True

        def free_slot() -> None:
            """Not before the results are durable, so a crash repeats at most a job a slot."""
            nonlocal has_slot
            if has_slot:
                has_slot = False
                channel.vacate(attempt.lane, is_new_mail)
                self._log_status()

        try:
            await attempt.run(self._couriers[channel], free_slot)
            if self._claims[case.id] > 1:
                self._report_in_time(case, attempt.indexes)
        except Exception as error:
            # An unrecorded deferral must not turn into a stream of attempts.
            rest = self._settings.schedule.base if case.message.pending() else REST_SECONDS
            case.gone = case.gone or await self._trouble(case.id, error, rest)
        finally:
            del self._attempts[attempt], attempt.job  # without the cycle, memory is freed at once
            case.in_flight.difference_update(attempt.indexes)
            free_slot()
            self._release(case)

    def _log_status(self) -> None:
        local, remote = self._local, self._remote
        counts = f"local {local.used}/{local.limit} remote {remote.used}/{remote.limit}"
        self._log.status(counts if self._running else f"{counts} exitasap")
