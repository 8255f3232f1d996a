"""The manager: it carries out what the scheduler decides, and tells it what came of that.

`_carry` is a message's whole life, and the place to start reading. This is the only module that
calls the scheduler. It is also the couriers' `Supervisor`.
"""

import asyncio
import contextlib
import math
import resource
import time
from collections.abc import AsyncIterator, Callable, Mapping
from functools import partial

from qsend.config.settings import Settings
from qsend.delivery.courier import Courier, DeliveryReport, DeliveryRequest, DeliveryStage, Forward
from qsend.errors import Damaged, QsendError, explain
from qsend.log.log import Log
from qsend.manager import relay_alerts
from qsend.manager.active import REST_SECONDS, ActiveMessage, ActiveMessages, Changes
from qsend.manager.attempt import Attempt
from qsend.manager.cooperative import TURN_SECONDS, Pump, SteadyClock, Tasks
from qsend.manager.enqueue import Arrivals
from qsend.manager.notify import Notifier
from qsend.manager.results import Results
from qsend.manager.scan import QueueScan
from qsend.manager.suppression import Suppressor
from qsend.model.destination import LOCAL, REMOTE, Destination, Location
from qsend.model.result import local_trouble
from qsend.model.verdict import ABOUT_POLICY, IN_TRANSACTION, ServerVerdict
from qsend.schedule.actions import (
    Action,
    Dispatch,
    DueBatch,
    DueMessage,
    Limits,
    Load,
    Pause,
    Resolve,
    Resume,
)
from qsend.schedule.scheduler import Scheduler
from qsend.spool.message import Message
from qsend.spool.queue_file import QueueFile
from qsend.spool.store import Store
from qsend.status.protocol import ManagerStatus, PauseRow

EDIT_SECONDS = 15  # that an admin command waits for a message

_SPARE_DESCRIPTORS = 500  # for the listener, DNS, policy fetches and the logs
_PATIENCE_ONCE = 5  # seconds; with --once nobody wants to sit out a throttle
_POLL_SECONDS = 0.01
_STILL_UNDER_WAY = "a delivery is still under way; hold it and try again later"


class Manager:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        active: ActiveMessages,
        arrivals: Arrivals,
        results: Results,
        notifier: Notifier,
        suppressor: Suppressor,
        scan: QueueScan,
        tasks: Tasks,
        log: Log,
    ) -> None:
        """Nothing is delivered before `start`, but messages can be edited."""
        self.settings = settings
        self._store = store
        self._active = active
        self._arrivals = arrivals
        self._results = results
        self._notifier = notifier
        self._suppressor = suppressor
        self._scan = scan
        self._tasks = tasks
        self._log = log
        self._scheduler = Scheduler(self._find_batch)
        self._clock = SteadyClock()
        self._pump = Pump(self._clock, self._take_turn)
        self._couriers: Mapping[str, Courier] = {}  # by channel
        self._limits: dict[str, Limits] = {}
        self._attempts: dict[int, Attempt] = {}  # by the number of their dispatch
        self._lookups: dict[Destination, asyncio.Task[None]] = {}
        self._is_running = False
        self._runs_once = False
        self._flushed = 0.0  # Whatever was tried before then is due.
        self._logged_status: tuple[object, ...] = ()

    # A message's life.

    async def _carry(self, id: int, attempt: Attempt | None = None) -> None:
        """Take a message as far as it can go now.

        This runs many times for one message: without an attempt when it arrives and at each retry,
        and with each attempt that the scheduler then grants. In between, it is only an id there.
        """
        try:
            # 1. Load it, from memory or from the spool.
            message = self._active.load(id)

            if attempt is None:
                # 2. Resolve: route the due recipients. The scheduler has their hosts looked up,
                # and brings the message back here with an attempt for each destination.
                self._enqueue_due(message)
            else:
                while attempt.request:
                    # 3. Deliver: one transaction, at one host.
                    report = await self._deliver(attempt, attempt.request)
                    # 4. Record what that settled, before going on to any other host. A deferral
                    # settles nothing yet, since another host may do better.
                    if report:
                        await self._record(attempt, report)
                    await self._move_on(attempt, is_interrupted=report is None)
                # No host is left. The rest is deferred, or fails if it is past queuelifetime.
                attempt.hand_in(attempt.progress_after(attempt.results_of_unsettled()))
                attempt.release_recipients()

            # 5. Notify the sender if a notice is due. Then save the message, or remove it.
            async with message.lock:
                self._take_in(message)
                if message.is_notice_due():
                    await self._notify(message, on_durable=partial(self._end, attempt))
                await self._results.save(message, self.settings.schedule)
            self._set_timer(message)
        except Exception as error:
            await self._recover(id, attempt, error)
        finally:
            self._end(attempt)
            self._put_away(id)

    def _enqueue_due(self, message: ActiveMessage) -> None:
        if message.is_gone:
            return
        message.sort_due(self.settings, self._flushed)
        self._suppressor.fail_listed(message, self.settings)
        if destinations := message.destinations_to_enqueue():
            born = message.queue_file.born
            now = time.time()
            is_overdue = self.settings.schedule.is_overdue(born, now)
            sender = message.queue_file.envelope.sender
            due = DueMessage(message.id, sender, now - born, is_overdue, destinations)
            if self._scheduler.enqueue(due, self._nudge_and_time()):
                message.enqueued(destinations)

    async def _resolve(self, destination: Destination) -> None:
        try:
            location = await self._couriers[destination.channel].locate(destination)
        except Exception as error:
            self._log.alert(f"internal error: {explain(error)}")
            location = Location((), [local_trouble(explain(error))])
        for alert in relay_alerts.for_location(destination, location):
            self._log.alert(alert)
        del self._lookups[destination]
        self._scheduler.located(destination, location, self._nudge_and_time())

    async def _deliver(self, attempt: Attempt, request: DeliveryRequest) -> DeliveryReport | None:
        """None if it was interrupted before a transaction began."""
        courier = self._couriers[request.destination.channel]
        try:
            return await attempt.unless_interrupted(courier.deliver(request, self))
        except Damaged:
            raise
        except Exception as error:
            if not isinstance(error, OSError):
                self._log.alert(f"internal error: {explain(error)}", attempt.message.id)
            results = dict.fromkeys(request.recipients, local_trouble(explain(error)))
            return DeliveryReport(ServerVerdict.NO_NEWS, results)

    async def _record(self, attempt: Attempt, report: DeliveryReport) -> None:
        now = self._nudge_and_time()
        is_crowded = self._scheduler.observe(attempt.dispatch, report.verdict, report.cause, now)
        if alert := relay_alerts.for_report(attempt.dispatch.destination, report):
            self._log.alert(alert)
        changes = attempt.progress_after(attempt.take(report, is_crowded))
        if report.forward:
            await self._record_forward(attempt, changes, report.forward)
            return
        attempt.hand_in(changes)
        self._suppressor.learn(attempt, changes, self.settings)
        # An attempt's last results are saved in step 5, where a notice or the message's removal
        # often makes a record of them needless.
        if attempt.has_unsettled():
            if changes:
                await self._save(attempt.message)
                self._set_timer(attempt.message)  # A notice must not wait for a slow next host.
            attempt.report_is_durable()

    async def _record_forward(self, attempt: Attempt, changes: Changes, forward: Forward) -> None:
        """The copy is made exactly once, in the same way as a notice."""
        message = attempt.message
        try:
            copy = await self._results.stage_forward(message, changes, forward)
        except OSError as error:
            trouble = dict.fromkeys(changes, local_trouble(explain(error)))
            attempt.hand_in(attempt.progress_after(trouble))
            return
        attempt.hand_in(changes)
        await self._save(message)
        await self._arrivals.promote(copy)

    async def _move_on(self, attempt: Attempt, is_interrupted: bool) -> None:
        """Find a host for the recipients that are left, if there are any."""
        if not attempt.has_unsettled():
            return
        dispatch = None
        if self._may_go_on(attempt) and not is_interrupted:
            now = self._nudge_and_time()
            dispatch = self._scheduler.move(attempt.dispatch, attempt.wants_same_host, now)
            dispatch = dispatch or await attempt.wait_for_slot()
        if dispatch and self._may_go_on(attempt):
            attempt.go_on(dispatch)
        else:
            attempt.cut_short(self._scheduler.cut_short(attempt.dispatch))

    def _may_go_on(self, attempt: Attempt) -> bool:
        return self._is_running and not attempt.message.stored.held

    def _take_in(self, message: ActiveMessage) -> None:
        message.take_in(self.settings.schedule, self._flushed)

    async def _save(self, message: ActiveMessage) -> None:
        async with message.lock:
            self._take_in(message)
            await self._results.save(message, self.settings.schedule)

    async def _notify(self, message: ActiveMessage, on_durable: Callable[[], None]) -> None:
        """If a notice cannot be queued, the message stays, and so does the debt."""
        try:
            await self._notifier.notify(message, self.settings.notices, on_durable)
        except Damaged:
            raise
        except Exception as error:
            message.postpone_notices(self._log_trouble(message.id, error))

    def _set_timer(self, message: ActiveMessage) -> None:
        seconds = None if message.is_gone else message.take_wait()
        if seconds is not None:
            self._wake_in(message.id, seconds)

    def _end(self, attempt: Attempt | None) -> None:
        """Free its slot, now that its results are durable.

        That order means that a crash repeats at most one transaction for each slot.
        """
        if attempt and self._attempts.pop(attempt.dispatch.number, None):
            attempt.release_recipients()
            attempt.report_is_durable()
            if heir := self._scheduler.release(attempt.dispatch, self._nudge_and_time()):
                self._start(heir)

    def _put_away(self, id: int) -> None:
        if message := self._active.get(id):
            self._active.put_away(message)

    async def _recover(self, id: int, attempt: Attempt | None, error: Exception) -> None:
        """Trouble with one message stops no other. It rests, or is set aside if it is damaged."""
        if attempt:
            attempt.release_recipients()
        message = self._active.get(id)
        if isinstance(error, Damaged):
            try:
                await self._results.set_aside(f"{self._store.home.mess}/{id}", error)
            except OSError as failure:
                error = failure
            self._scan.recount_soon()
        if isinstance(error, Damaged | FileNotFoundError) and not self._store.is_taken(id):
            if message:
                self._results.vanished(message)
            return  # Most often it has simply been delivered or deleted since its id was queued.
        self._wake_in(id, self._log_trouble(id, error))
        if message:
            message.forget_routes()
            await self._save(message)
            self._active.put_away(message)

    def _log_trouble(self, id: int, error: Exception) -> float:
        """Returns how long to wait before trying again."""
        if isinstance(error, OSError):
            self._log.warning(f"will try again: {explain(error)}", id)
            return REST_SECONDS
        self._log.alert(f"internal error, will try again: {explain(error)}", id)
        return self.settings.schedule.base

    # Working with the scheduler.

    def arrived(self, queue_file: QueueFile) -> None:
        """A new message is in mess/ for good. It need not be read back."""
        message = self._active.add(Message(queue_file))
        self._scan.count_arrival(message.stored)
        self._wake(message.id)

    def _wake(self, id: int) -> None:
        if self._is_running:
            self._tasks.spawn(self._carry(id))

    def _wake_in(self, id: int, seconds: float) -> None:
        now = self._nudge_and_time()
        self._scheduler.wake_at(id, now + seconds, now)

    def _nudge_and_time(self) -> float:
        """The time, for a call that tells the scheduler news. It also has a turn follow soon."""
        self._pump.nudge()
        return self._clock.now()

    def _take_turn(self) -> float:
        """Let the scheduler run for a moment. Returns when it wants its next turn."""
        now = self._clock.now()
        turn_ends = now + TURN_SECONDS
        has_more = self._is_running
        while has_more and now < turn_ends:
            has_more = self._scheduler.step(now)
            while action := self._scheduler.next_action():
                has_more = True
                self._carry_out(action)
            now = self._clock.now()
        self._log_status()
        if not self._is_running:
            return math.inf
        return now if has_more else self._scheduler.next_time()

    def _carry_out(self, action: Action) -> None:
        match action:
            case Load(id):
                # Reading it here makes a long list count towards the length of this turn.
                with contextlib.suppress(Exception):  # `_carry` meets the same, and deals with it.
                    self._active.load(id)
                self._wake(id)
            case Resolve(destination):
                self._lookups[destination] = self._tasks.spawn(self._resolve(destination))
            case Dispatch():
                self._start(action)
            case Resume(dispatch):
                if attempt := self._attempts.get(dispatch.number):
                    attempt.resume(dispatch)
            case Pause():
                self._log.pause(action.host.label, round(action.seconds, 1), _reason(action))
                if alert := relay_alerts.for_pause(action):
                    self._log.alert(alert)

    def _find_batch(self, id: int, destination: Destination) -> DueBatch | None:
        try:
            return self._active.load(id).batch(destination, self.settings, self._flushed)
        except Exception as error:
            self._tasks.spawn(self._recover(id, None, error))
            return None

    def _start(self, dispatch: Dispatch) -> Attempt | None:
        """It follows `_find_batch` with no await between, so the message is in memory and due."""
        message = self._active.load(dispatch.id)
        indexes = message.claim(dispatch.destination, dispatch.size)
        try:
            attempt = Attempt(message, dispatch, indexes, self.settings, self._log)
        except Exception as error:
            message.hand_in({}, released=indexes)
            self._tasks.spawn(self._recover_from_start(message, dispatch, error))
            return None
        self._attempts[dispatch.number] = attempt
        self._tasks.spawn(self._carry(message.id, attempt))
        return attempt

    async def _recover_from_start(
        self, message: ActiveMessage, dispatch: Dispatch, error: Exception
    ) -> None:
        if heir := self._scheduler.release(dispatch, self._nudge_and_time()):
            self._start(heir)
        await self._recover(message.id, None, error)

    # What a courier may tell and ask.

    def set_stage(self, request: DeliveryRequest, stage: DeliveryStage) -> None:
        self._attempts[request.number].set_stage(stage)

    def session_opened(self, request: DeliveryRequest) -> None:
        dispatch = self._attempts[request.number].dispatch
        self._scheduler.session_opened(dispatch, self._nudge_and_time())

    def spare_connections(self, request: DeliveryRequest) -> tuple[int, int]:
        return self._scheduler.spare_connections(self._attempts[request.number].dispatch)

    def start_follower(self, request: DeliveryRequest) -> DeliveryRequest | None:
        leader = self._attempts[request.number].dispatch
        dispatch = self._scheduler.hand_over(leader, self._nudge_and_time())
        follower = self._start(dispatch) if dispatch else None
        return follower.request if follower else None

    # Starting, stopping, and the administrator.

    def start(self, couriers: Mapping[str, Courier], once: bool = False) -> None:
        self._couriers = couriers
        self._runs_once = once
        self._is_running = True
        self._set_limits()
        self._log_status()
        self._scan.start(self._wake)

    def stop(self) -> None:
        """Start nothing more, and end the attempts that have not begun a transaction."""
        self._is_running = False
        self._set_limits()
        self._scan.stop()
        self._log_status()
        for lookup in self._lookups.values():
            lookup.cancel()
        # By then every task has begun, and so can be interrupted.
        asyncio.get_running_loop().call_soon(self._interrupt_attempts, None)

    def abort_transactions(self) -> None:
        """The last step of a stop. The verdicts that they have had so far are still recorded."""
        for attempt in self._attempts.values():
            attempt.expect_abort()
        for courier in self._couriers.values():
            courier.close()

    @property
    def is_busy(self) -> bool:
        return self._pump.is_nudged or self._scheduler.has_work()

    def configure(self, settings: Settings) -> None:
        """Take new settings, and route all waiting mail afresh."""
        self.settings = settings
        self._scheduler.requeue_all()
        self._set_limits()
        self._start_over()

    def flush(self) -> None:
        """Make all mail due, and read the queue again in case it was changed by hand."""
        self._flushed = time.time()
        self._scheduler.forget_all()
        self._active.clear_caches()
        self._start_over()
        if self._is_running:
            self._scan.start(self._wake)

    def reset_backoff(self) -> None:
        """Forget pauses, DNS answers and idle connections."""
        for courier in self._couriers.values():
            courier.reset(self.settings)
        self._scheduler.reset_backoff(self._nudge_and_time())

    def _start_over(self) -> None:
        for message in self._active:
            message.forget_routes()
        self.reset_backoff()

    @contextlib.asynccontextmanager
    async def editing(self, id: int, alone: bool) -> AsyncIterator[ActiveMessage]:
        """A message, locked, for an admin command to change. It is scheduled afresh afterwards.

        With `alone`, its attempts end first. Raises FileNotFoundError if it has left the queue.
        """
        deadline = time.monotonic() + EDIT_SECONDS
        while id in self._arrivals.under_way:
            await _poll(deadline, "the daemon is busy with it; try again later")
        message = self._active.load(id)
        try:
            with message.withheld():
                was_in_flight = alone and message.has_in_flight()
                while alone and message.has_in_flight() and not message.is_gone:
                    self._interrupt_attempts(message)
                    await _poll(deadline, _STILL_UNDER_WAY)
                if was_in_flight and not message.has_pending():
                    raise QsendError("too late: its last delivery was under way and has ended")
                async with message.lock:
                    if message.is_gone:
                        raise FileNotFoundError
                    yield message
        finally:
            self._active.put_away(message)
            if not message.is_gone:
                self._wake(id)

    async def end_recipients(self, message: ActiveMessage, changes: Changes) -> None:
        """Give a message that is being edited final results, and notify at once."""
        message.hand_in(changes)
        self._take_in(message)
        try:
            await self._notifier.notify(message, self.settings.notices, on_durable=lambda: None)
        finally:
            await self._results.save(message, self.settings.schedule)

    def _interrupt_attempts(self, message: ActiveMessage | None) -> None:
        """Those of one message, or all."""
        for attempt in self._attempts.values():
            if message is None or attempt.message is message:
                attempt.interrupt()

    def _set_limits(self) -> None:
        self._limits = _limits(self.settings, self._runs_once)
        for channel, limits in self._limits.items():
            in_force = limits if self._is_running else limits._replace(total=0)
            self._scheduler.set_limits(channel, in_force, self._nudge_and_time())

    # The log and `status`.

    def status(self) -> ManagerStatus:
        in_flight = [attempt.describe() for attempt in self._attempts.values()]
        return {
            "census": self._scan.snapshot(),
            "counting": self._scan.is_under_way,
            "pauses": [_pause_row(pause) for pause in self._scheduler.pauses(self._clock.now())],
            "in_flight": [row for row in in_flight if row["recipients"]],
        }

    def _log_status(self) -> None:
        """qmail's status line, whenever it changes."""
        if not self._couriers:
            return
        status = (
            self._scheduler.connections(LOCAL),
            self._limits[LOCAL].total,
            self._scheduler.connections(REMOTE),
            self._limits[REMOTE].total,
            "" if self._is_running else " exitasap",
        )
        if status != self._logged_status:
            self._logged_status = status
            self._log.status("local {}/{} remote {}/{}{}".format(*status))


def _limits(settings: Settings, runs_once: bool) -> dict[str, Limits]:
    descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    # A connection may also hold its message open.
    most_connections = max((descriptors - _SPARE_DESCRIPTORS) // 2, descriptors // 8)
    base = settings.schedule.base
    remote = Limits(
        total=min(settings.concurrencyremote, most_connections),
        per_server=settings.concurrencydestination,
        longest_pause=base / 2,  # so that each retry finds a fresh probe
        patience=min(base, _PATIENCE_ONCE) if runs_once else base,
    )
    return {LOCAL: Limits(settings.concurrencylocal, settings.concurrencylocal), REMOTE: remote}


async def _poll(deadline: float, or_else: str) -> None:
    if time.monotonic() > deadline:
        raise QsendError(or_else)
    await asyncio.sleep(_POLL_SECONDS)


def _pause_row(pause: Pause) -> PauseRow:
    return {
        "server": pause.host.label,
        "seconds": math.ceil(pause.seconds),
        "reason": _reason(pause),
        "waiting": pause.waiting,
    }


def _reason(pause: Pause) -> str:
    reason = " ".join(f"{pause.cause.text} {pause.cause.reply}".split())[:500]
    covers = pause.covers
    login = pause.host.session_policy.login
    if login and pause.verdict in ABOUT_POLICY | IN_TRANSACTION:
        covers = f"{covers} under the login {login.label}".lstrip()
    return f"{reason} (This covers only mail {covers}.)" if covers else reason
