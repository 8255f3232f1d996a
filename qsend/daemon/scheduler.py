"""Fills the delivery slots from the lanes, and is the face of scheduling to the rest."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from qsend.config.settings import Settings
from qsend.courier import Courier
from qsend.daemon.arrivals import Arrivals
from qsend.daemon.attempt import Attempt, Context
from qsend.daemon.cases import Case
from qsend.daemon.lanes import Channel, Lane
from qsend.daemon.ledger import Ledger
from qsend.daemon.rounds import Rounds
from qsend.daemon.tasks import Tasks
from qsend.errors import QsendError
from qsend.logs.log import Log
from qsend.model import address
from qsend.model.destination import Destination
from qsend.spool.store import Store

_RECIPIENTS_PER_JOB = 100  # what every server must take (RFC 5321 section 4.5.3.1.8)
_TURNS_PER_LIST = 20
_STARTS_PER_TURN = 200


class Scheduler:
    def __init__(
        self, store: Store, arrivals: Arrivals, ledger: Ledger, tasks: Tasks, log: Log
    ) -> None:
        self._arrivals = arrivals
        self._ledger = ledger
        self._tasks = tasks
        self._log = log
        self._loop = asyncio.get_running_loop()
        self._rounds = Rounds(store, arrivals, ledger, tasks, log, self._channel)
        self._local = Channel(self._dispatch_soon)
        self._remote = Channel(self._dispatch_soon)
        self._couriers: dict[Channel, Courier] = {}
        self._attempts: dict[Attempt, asyncio.Task[None]] = {}
        self._dispatch_is_due = False

    @property
    def is_busy(self) -> bool:
        return bool(self._rounds.feeder) or self._local.has_work or self._remote.has_work

    def configure(self, settings: Settings) -> None:
        """Take new settings, and route all waiting mail afresh."""
        self._settings = settings
        self._context = Context(
            settings,
            self._ledger,
            self._log,
            self._rounds.has_last_claim,
            lambda lane: self._channel(lane.destination).review(lane),
        )
        self._local.limit = self._local.per_lane = settings.concurrencylocal
        self._remote.limit = settings.concurrencyremote
        self._remote.per_lane = settings.concurrencydestination
        self._rounds.configure(settings, [*self._local.drain(), *self._remote.drain()])
        self.forgive()

    def start(self, local: Courier, remote: Courier) -> None:
        self._couriers = {self._local: local, self._remote: remote}
        self._rounds.running = True
        self._arrivals.on_arrival = self._rounds.arrived
        self._log_status()
        self._rounds.feeder.scan()

    def stop(self) -> None:
        """Start nothing more, and drop the attempts that have not begun a transaction."""
        self._rounds.running = False
        self._rounds.feeder.stop()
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
        self.forgive()
        self._rounds.flush()

    @contextlib.asynccontextmanager
    async def working_on(self, id: int, wait: float = 0) -> AsyncIterator[Case]:
        """A message for the caller to change. It is scheduled afresh afterwards.

        With `wait`, its attempts must first end, within that many seconds.
        """
        while id in self._arrivals.under_way:
            await asyncio.sleep(0.01)
        case = self._rounds.borrow(id)
        case.stoppers += 1
        try:
            if wait and case.in_flight:
                await _wait_for_attempts(case, self._loop.time() + wait)
            yield case
        finally:
            case.stoppers -= 1
            self._rounds.give_back(case)

    def _channel(self, destination: Destination) -> Channel:
        return self._local if destination.local else self._remote

    def _dispatch_soon(self) -> None:
        if not self._dispatch_is_due:
            self._dispatch_is_due = True
            self._loop.call_soon(self._dispatch)

    def _dispatch(self) -> None:
        starts = 0
        for channel in self._couriers if self._rounds.running else ():
            while starts < _STARTS_PER_TURN and (lane := channel.next_lane()) is not None:
                self._serve(channel, lane)
                starts += 1
        self._dispatch_is_due = False
        if starts == _STARTS_PER_TURN:
            self._dispatch_soon()

    def _serve(self, channel: Channel, lane: Lane) -> None:
        rounds = self._rounds
        is_new_mail = bool(lane.fresh) and not lane.running
        if case := rounds.open(lane.pop()):
            try:
                attempt = self._next_attempt(case, lane)
            except Exception as error:
                rounds.rest(case.id, error)
                attempt = None
            if attempt:
                case.in_flight.update(attempt.indexes)
                channel.occupy(lane, is_new_mail)
                self._attempts[attempt] = self._tasks.spawn(self._run(attempt, is_new_mail))
                self._log_status()
            else:
                rounds.release(case)
        channel.review(lane)
        if lane.overflowed and not len(lane):
            lane.overflowed = False
            rounds.feeder.scan()

    def _next_attempt(self, case: Case, lane: Lane) -> Attempt | None:
        waiting = self._rounds.todo(case).get(lane.destination, [])
        sender = case.message.entry.envelope.sender
        count = 1 if lane.destination.local or address.is_verp(sender) else _RECIPIENTS_PER_JOB
        indexes = waiting[:count]
        del waiting[:count]
        if waiting:
            self._rounds.claim(case.id)
            # Long lists take long turns, or each job would have to read the list again.
            turn = len(case.message.progress) // _TURNS_PER_LIST + 1
            lane.put_back(case.id, at_front=len(waiting) // count % turn > 0)
        return Attempt(self._context, case, lane, indexes) if indexes else None

    async def _run(self, attempt: Attempt, is_new_mail: bool) -> None:
        rounds, case = self._rounds, attempt.case
        channel = self._channel(attempt.lane.destination)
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
            if not rounds.has_last_claim(case):
                rounds.keep_up(case, attempt.indexes)
        except Exception as error:
            # An unrecorded deferral must not turn into a stream of attempts.
            rest = self._settings.schedule.base if case.message.pending() else 0
            case.gone = case.gone or await rounds.trouble(case.id, error, rest)
        finally:
            del self._attempts[attempt], attempt.job  # without the cycle, memory is freed at once
            case.in_flight.difference_update(attempt.indexes)
            free_slot()
            rounds.release(case)

    def _log_status(self) -> None:
        local, remote = self._local, self._remote
        counts = f"local {local.used}/{local.limit} remote {remote.used}/{remote.limit}"
        self._log.status(counts if self._rounds.running else f"{counts} exitasap")


async def _wait_for_attempts(case: Case, deadline: float) -> None:
    while case.in_flight:
        if asyncio.get_running_loop().time() > deadline:
            raise QsendError("a delivery is still under way; hold it and try again later")
        await asyncio.sleep(0.02)
    if not case.message.pending():
        raise QsendError("too late: its last delivery was under way and has ended")
