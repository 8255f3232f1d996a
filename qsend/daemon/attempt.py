"""One job from start to finish: its log lines, its courier, and its results in the ledger."""

import time
from collections.abc import Callable
from typing import NamedTuple

from qsend.config.settings import Settings
from qsend.courier import Courier, Job
from qsend.daemon.cases import Case
from qsend.daemon.lanes import Lane
from qsend.daemon.ledger import Changes, Ledger
from qsend.errors import Damaged, explain
from qsend.logs.log import Log
from qsend.model.envelope import Recipient
from qsend.model.result import DELAYED, Progress, Result, local_trouble


class Context(NamedTuple):
    """What every attempt needs from the scheduler."""

    settings: Settings
    ledger: Ledger
    log: Log
    is_last_of_round: Callable[[Case], bool]
    review: Callable[[Lane], None]


class Attempt:
    def __init__(self, context: Context, case: Case, lane: Lane, indexes: list[int]) -> None:
        self.case = case
        self.lane = lane
        self.indexes = indexes
        self._context = context
        self._started = time.time()
        self._known_dead = lane.known_dead
        self._crowded = False
        self._deliveries: dict[int, int] = {}  # the numbers of those not yet logged as ended
        entry, router = case.message.entry, context.settings.router
        recipients = {}
        for index in indexes:
            recipient = entry.envelope.recipients[index]
            shown = router.complete(recipient.address)
            if shown != recipient.address:
                recipient = Recipient(shown, recipient.notify, recipient.orcpt, recipient.target)
            recipients[index] = recipient
            if lane.destination.local:
                shown = router.routed(shown)
            channel = "local" if lane.destination.local else "remote"
            self._deliveries[index] = context.log.starting(case.id, channel, shown)
        self.job = Job(entry, lane.destination, recipients, self._on_connected, self._save_so_far)

    async def run(self, courier: Courier, free_slot: Callable[[], None]) -> None:
        job, case, ledger = self.job, self.case, self._context.ledger
        try:
            if self._known_dead:
                text = f"Not dialled: a recent attempt failed as follows.\n{self._known_dead.text}"
                self._defer_rest(self._known_dead._replace(text=text))
            else:
                await self._deliver(courier)
            job.engaged = True
            async with case.lock:
                changes = await self._queue_forward() if job.forward else self._take_results()
                is_last = self._context.is_last_of_round(case)
                await ledger.save(case, changes, report=is_last, on_safe=free_slot)
        finally:
            if self._deliveries:  # nothing is recorded, so these are still due
                job.results = dict.fromkeys(self._deliveries, local_trouble("interrupted"))
                now = time.time()
                self._log({i: Progress(r, now, 0, now) for i, r in job.results.items()})

    async def _deliver(self, courier: Courier) -> None:
        job, lane = self.job, self.lane
        try:
            await courier.deliver(job)
        except Damaged:
            raise
        except Exception as error:
            if not isinstance(error, OSError):
                self._context.log.alert(f"internal error: {explain(error)}", self.case.id)
            self._defer_rest(local_trouble(explain(error)))
        if job.unreachable and (job.has_idle_connection or lane.running > 1):
            # The server may merely be at its limit. The last job to fail finds it dead.
            self._crowded = True
            lane.ceiling, lane.window = max(lane.running - 1, 1), 1
        elif job.unreachable:
            lane.note_unreachable(job.unreachable, self._context.settings.schedule.base / 2)
        elif any(result.action != DELAYED for result in job.results.values()):
            lane.window += 1
            lane.forgive()

    def _on_connected(self) -> None:
        if self.lane.window == 1:
            self.lane.window = 2
            self.lane.forgive()
            self._context.review(self.lane)

    async def _save_so_far(self) -> None:
        async with self.case.lock:
            await self._context.ledger.save(self.case, self._take_results(), report=False)

    async def _queue_forward(self) -> Changes:
        assert self.job.forward
        ledger, changes = self._context.ledger, self._progress()
        try:
            staged = await ledger.commit_forward(self.case, changes, self.job.forward)
        except OSError as error:
            self.job.results = dict.fromkeys(changes, local_trouble(explain(error)))
            return self._take_results()
        await ledger.finish_forward(self.case, self._take_results(), staged)
        return {}

    def _defer_rest(self, result: Result) -> None:
        self.job.results = dict.fromkeys(self._deliveries, result) | self.job.results

    def _take_results(self) -> Changes:
        changes = self._progress()
        self.job.results = {}
        self._log(changes)
        return changes

    def _progress(self) -> Changes:
        message, now = self.case.message, time.time()
        after, born = self._context.settings.schedule.after, message.entry.born
        changes = {}
        for index, result in self.job.results.items():
            before = message.progress[index]
            if self._crowded and result.action == DELAYED:  # due again at once
                tries, told = (before.tries, before.told) if before else (0, False)
                changes[index] = Progress(result, self._started, tries, self._started, told)
            else:
                recipient = self.job.recipients[index]
                changes[index] = after(result, before, recipient, born, self._started, now)
        return changes

    def _log(self, changes: Changes) -> None:
        entry, log = self.case.message.entry, self._context.log
        for index, progress in changes.items():
            log.result(self._deliveries.pop(index), entry, index, progress)
