"""The administrator's orders, carried out by whoever holds the spool."""

import asyncio
import os
import time
from typing import Any

from qsend.daemon.cases import Case
from qsend.daemon.ledger import Ledger
from qsend.daemon.pickup import Pickup
from qsend.daemon.scheduler import Scheduler
from qsend.errors import QsendError, explain
from qsend.logs.log import Log
from qsend.model.result import FAILED, Progress, Result
from qsend.spool import journal

DELETE = "delete"
BOUNCE = "bounce"
WAIT_SECONDS = 15  # for an attempt in flight to end

_GIVEN_UP = "An administrator has ended the attempts to deliver this message."


class Orders:
    def __init__(self, scheduler: Scheduler, ledger: Ledger, pickup: Pickup, log: Log) -> None:
        self._scheduler = scheduler
        self._ledger = ledger
        self._pickup = pickup
        self._log = log

    async def answer(self, request: dict[str, Any]) -> dict[str, Any]:
        order, ids, uid = request["order"], request.get("ids"), request.get("uid", 0)
        problems: list[str | None] = []
        if ids is not None:
            await self._pickup.sweep()
            if order in (journal.FLUSH, journal.RELEASE):
                self._scheduler.forgive()
            problems = await asyncio.gather(*(self._try(order, id, uid) for id in ids))
        elif order == journal.FLUSH:
            self._log.order(order, None, uid)
            self._scheduler.flush()
        self._log.flush()
        return {"pid": os.getpid(), "problems": problems}

    async def _try(self, order: str, id: int, uid: int) -> str | None:
        try:
            wait = WAIT_SECONDS if order in (DELETE, BOUNCE) else 0
            async with self._scheduler.working_on(id, wait) as case:
                await self._carry_out(order, case, uid)
        except FileNotFoundError:
            return "no longer in the queue"
        except (OSError, QsendError) as error:
            return explain(error)
        return None

    async def _carry_out(self, order: str, case: Case, uid: int) -> None:
        async with case.lock:
            if case.gone:
                raise FileNotFoundError
            if order == DELETE:
                await self._ledger.delete(case)
            elif order != BOUNCE:
                await self._ledger.order(case, order)
            self._log.order(order, case.id, uid)
            if order == DELETE:
                self._log.end(case.id)
            elif order == BOUNCE:
                await self._ledger.save(case, self._give_up(case), report=True)

    def _give_up(self, case: Case) -> dict[int, Progress]:
        """Fail every pending recipient, keeping the last reason."""
        changes = {}
        for index in case.message.pending():
            last = case.message.progress[index]
            result = Result(FAILED, "5.0.0", _GIVEN_UP)
            if last:
                result = last.result._replace(action=FAILED, status="5.0.0", closing=_GIVEN_UP)
            changes[index] = Progress(result, time.time(), last.tries if last else 0)
            self._log.result(None, case.message.entry, index, changes[index])
        return changes
