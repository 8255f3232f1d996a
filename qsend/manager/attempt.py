"""One dispatch from its first host to its last: which recipient has which result.

An attempt makes each request, takes each report, and writes the log lines of its deliveries. It
calls neither the scheduler nor the spool.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Mapping, Sequence
from typing import TypeVar

from qsend.config.settings import Settings
from qsend.delivery.courier import INTERRUPTIBLE, DeliveryReport, DeliveryRequest, DeliveryStage
from qsend.log.log import Log
from qsend.manager.active import ActiveMessage, Changes
from qsend.model import causes, speakers
from qsend.model.envelope import Recipient
from qsend.model.result import DELAYED, FAILED, Progress, Result, local_trouble
from qsend.model.retry import Evidence, Trial
from qsend.model.verdict import ServerVerdict
from qsend.schedule.actions import Dispatch
from qsend.status.protocol import InFlightRow

T = TypeVar("T")

_ANY_SESSION = -math.inf
_OWN_SESSION = math.inf
_MOST_CROWDED = 10  # times that one attempt waits for a crowded server
# Refusals that every host of a destination would give alike. Any other may be about this host's
# address, or about what one backup host can do.
_SAME_AT_EVERY_HOST = {
    "no-mailbox",
    "mailbox-disabled",
    "no-domain",
    "mailbox-full",
    "content-refused",
    "loop",
    causes.TOO_LARGE,
    causes.UNKNOWN,
}
_NOT_FINAL = "That is not taken as final, since a better host may still accept the message."
_NOT_DIALLED = "Not dialled: a recent attempt failed as follows."


class Attempt:
    def __init__(
        self,
        message: ActiveMessage,
        dispatch: Dispatch,
        indexes: list[int],
        settings: Settings,
        log: Log,
    ) -> None:
        """`indexes` are the recipients, which the caller has claimed."""
        self.message = message
        self.dispatch = dispatch
        self.request: DeliveryRequest | None = None  # None once there is no more to try
        self.stage = DeliveryStage.SAVING
        self.wants_same_host = False
        self._settings = settings
        self._log = log
        self._started = time.time()
        self._claimed = indexes
        self._recipients = {index: self._completed(index) for index in indexes}
        self._unsettled = dict(self._recipients)  # Another host may be tried for these.
        self._to_offer = dict(self._recipients)  # The present host has not answered for these.
        self._host_failures: dict[int, list[Result]] = {}
        self._opened_after = _ANY_SESSION
        self._times_crowded = 0
        self._recorded = asyncio.Event()
        self._task: asyncio.Task[object] | None = None  # while it may be interrupted
        self._is_interrupted = False
        self._is_aborted = False
        self._resumed: asyncio.Future[Dispatch] | None = None
        # The number of each delivery whose end has yet to be logged.
        self._deliveries = {index: self._log_start(index) for index in indexes}
        self.go_on(dispatch)

    # Requests and reports.

    def go_on(self, dispatch: Dispatch) -> None:
        """Make the next request, for the host that the scheduler has named."""
        if not (self.wants_same_host and dispatch.host == self.dispatch.host):
            self._to_offer = dict(self._unsettled)
            self._opened_after = _ANY_SESSION
        self.dispatch = dispatch
        self.request = None
        if dispatch.host:
            self._recorded = asyncio.Event()
            self.request = DeliveryRequest(
                dispatch.number,
                self.message.queue_file,
                dispatch.destination,
                dispatch.host,
                self._to_offer,
                self._opened_after,
                self._recorded,
            )

    def take(self, report: DeliveryReport, is_crowded: bool) -> dict[int, Result]:
        """Returns the results that the report settles. Each recipient has one of three fates:

        - It is settled, and no other host is asked.
        - It is deferred at this host. That is only noted, and becomes its result in
          `results_of_unsettled` if no other host does better.
        - It has no answer yet, and is offered to this host again.
        """
        self.request = None
        self.stage = DeliveryStage.SAVING
        settled = {}
        # A crowded server has not judged the message, so what it deferred is offered again.
        self._times_crowded += is_crowded
        waits_for_room = is_crowded and self._times_crowded <= _MOST_CROWDED
        deferred = {} if waits_for_room else dict(report.host_failures)
        for index, result in report.results.items():
            if self._would_do_harm(index, result):
                deferred[index] = _as_deferral(result)
            else:
                settled[index] = result
        if self._is_aborted:  # The connection was lost by our own doing.
            settled = {i: result for i, result in settled.items() if result.action != DELAYED}
            deferred = {}

        for index in settled:
            del self._unsettled[index]
        for index, result in deferred.items():
            self._host_failures.setdefault(index, []).append(result)
        answered = settled.keys() | deferred.keys()
        self._to_offer = {i: each for i, each in self._to_offer.items() if i not in answered}
        self.wants_same_host = bool(self._to_offer)
        self._opened_after = self._session_for_next_request(report.verdict)
        return settled

    def _session_for_next_request(self, verdict: ServerVerdict) -> float:
        """The request's `opened_after`: which of the pool's sessions it may use."""
        if verdict is not ServerVerdict.SESSION_SPENT:
            return _ANY_SESSION
        if self._opened_after == _ANY_SESSION:
            return time.monotonic()  # The first retry takes any session that is opened from now on.
        return _OWN_SESSION  # The second dials, since an unused session cannot be spent.

    def has_unsettled(self) -> bool:
        return bool(self._unsettled)

    def has_better_host(self, index: int) -> bool:
        """Whether a host before the present one has only deferred the recipient, or is paused."""
        was_deferred = any(each.action == DELAYED for each in self._host_failures.get(index, ()))
        return was_deferred or self.dispatch.is_fallback

    def _would_do_harm(self, index: int, result: Result) -> bool:
        """Whether a mere deferral at a better host would become a bounce by coming here."""
        if result.action != FAILED or not self.has_better_host(index):
            return False
        destination = self.dispatch.destination
        cause = causes.of_result(speakers.stamped(result, destination))
        if cause == causes.UNKNOWN and destination.relay:
            return True  # It may be about this site's account there.
        return not (result.reply and cause in _SAME_AT_EVERY_HOST)

    def results_of_unsettled(self) -> dict[int, Result]:
        """Once no host is left. A recipient that gets no result simply stays due."""
        results = {}
        for index in self._unsettled:
            own = self._host_failures.get(index, [])
            if own or (self.dispatch.host_failures and not self._is_interrupted):
                result = _summary(self.dispatch.host_failures, own)
                evidence = self.dispatch.evidence
                if result.action == FAILED and evidence is Evidence.INCOMPLETE:
                    continue  # A host that was never asked may still take it.
                if result.action == DELAYED and not own and evidence is not Evidence.OWN:
                    result = result._replace(text=f"{_NOT_DIALLED}\n{result.text}")
                results[index] = result
        return results

    # Results.

    def progress_after(self, results: Mapping[int, Result]) -> Changes:
        dispatch = self.dispatch
        trial = Trial(self._started, time.time(), dispatch.evidence, dispatch.is_throttled)
        born = self.message.queue_file.born
        after = self._settings.schedule.after
        changes = {}
        for index, result in results.items():
            stamped = speakers.stamped(result, dispatch.destination)
            before = self.message.progress[index]
            changes[index] = after(stamped, before, self._recipients[index], born, trial)
        return changes

    def hand_in(self, changes: Changes) -> None:
        """Log results, and give them to the message to be saved."""
        self._log_results(changes)
        self.message.hand_in(changes)

    def report_is_durable(self) -> None:
        self._recorded.set()

    def release_recipients(self) -> None:
        """Those without a result are logged as interrupted, and are still due. Safe to repeat."""
        now = time.time()
        if self._deliveries:
            interrupted = Progress(local_trouble("interrupted"), now, tries=0, due=now)
            self._log_results(dict.fromkeys(self._deliveries, interrupted))
        if self._claimed:
            self.message.hand_in({}, released=self._claimed)
        self._claimed = []

    # Waiting, and being stopped.

    def set_stage(self, stage: DeliveryStage) -> None:
        self.stage = stage

    async def wait_for_slot(self) -> Dispatch | None:
        """The dispatch given to `resume`, or None if it is interrupted first."""
        self.stage = DeliveryStage.WAITING
        self._resumed = asyncio.get_running_loop().create_future()
        return await self.unless_interrupted(self._resumed)

    def resume(self, dispatch: Dispatch) -> None:
        if self._resumed and not self._resumed.done():
            self._resumed.set_result(dispatch)

    async def unless_interrupted(self, work: Awaitable[T]) -> T | None:
        task = asyncio.current_task()
        assert task
        self._task = task
        try:
            return await work
        except asyncio.CancelledError:
            if not self._is_interrupted or task.uncancel():  # Someone else cancelled it.
                raise
            return None
        finally:
            self._task = None
            self.stage = DeliveryStage.SAVING

    def interrupt(self) -> None:
        """End its wait or its dial, if it is at one. A transaction is left to finish."""
        if self._task and self.stage in INTERRUPTIBLE and not self._is_interrupted:
            self._is_interrupted = True
            self._task.cancel()

    def cut_short(self, dispatch: Dispatch) -> None:
        """Try no more hosts. `dispatch` names none."""
        self._is_interrupted = True
        self.go_on(dispatch)

    def expect_abort(self) -> None:
        self._is_aborted = True

    # The log and `status`.

    def describe(self) -> InFlightRow:
        host = None if self.dispatch.destination.local else self.dispatch.host
        recipients = self.message.queue_file.envelope.recipients
        return {
            "id": self.message.id,
            "recipients": [recipients[index].address for index in self._deliveries],
            "server": host.label if host else None,
            "stage": self.stage.value,
            "age": round(max(time.time() - self._started, 0), 1),
        }

    def _completed(self, index: int) -> Recipient:
        """The recipient, with a domain if it had none."""
        recipient = self.message.queue_file.envelope.recipients[index]
        address = self._settings.router.complete(recipient.address)
        if address == recipient.address:
            return recipient
        return Recipient(address, recipient.notify, recipient.orcpt, recipient.target)

    def _log_start(self, index: int) -> int:
        destination = self.dispatch.destination
        address = self._recipients[index].address
        if destination.local:
            address = self._settings.router.routed(address)
        return self._log.starting(self.message.id, destination.channel, address)

    def _log_results(self, changes: Changes) -> None:
        for index, progress in changes.items():
            self._log.result(self._deliveries.pop(index), self.message.queue_file, index, progress)


def _as_deferral(result: Result) -> Result:
    return result._replace(action=DELAYED, status="4" + result.status[1:], closing=_NOT_FINAL)


def _summary(passed_over: Sequence[Result], own: Sequence[Result]) -> Result:
    """The most telling host failure, led by a line for each other.

    A host that is unfit for good fails the recipient only if all are.
    """
    failures = [*passed_over, *own]

    def rank(result: Result) -> tuple[bool, ...]:
        is_own_reply = bool(result.reply) and result in own
        return result.action != FAILED, is_own_reply, bool(result.closing), bool(result.reply)

    main = max(reversed(failures), key=rank)
    lines = [_in_one_line(each) for each in failures if each is not main]
    presentation = main.presentation if main in own else None  # It would be another message's.
    return main._replace(text="\n".join([*lines, main.text]), presentation=presentation)


def _in_one_line(result: Result) -> str:
    first_line = result.reply.partition("\n")[0]
    return f"{result.text} {first_line[:200]}".rstrip()
