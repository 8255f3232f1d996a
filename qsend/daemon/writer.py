"""The thread that makes changes durable. Whatever is waiting when it is free forms one batch."""

import asyncio
import queue
import threading
from collections.abc import Callable

from qsend.spool import durable

_LARGEST_BATCH = 100  # each change may hold a descriptor open

_Request = tuple[durable.Change, asyncio.Future[None]]


class Writer:
    def __init__(self, before_writing: Callable[[], None]) -> None:
        self._before_writing = before_writing
        self._loop = asyncio.get_running_loop()
        self._waiting: list[_Request] = []
        self._busy = False
        self._batches: queue.SimpleQueue[list[_Request] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="writer", daemon=True)
        self._thread.start()

    def apply(self, change: durable.Change) -> asyncio.Future[None]:
        future = self._loop.create_future()
        self._waiting.append((change, future))
        if not self._busy:
            self._busy = True
            self._loop.call_soon(self._submit)
        return future

    async def close(self) -> None:
        while self._busy:
            await asyncio.sleep(0.001)
        self._batches.put(None)
        self._thread.join()

    def _submit(self) -> None:
        batch, self._waiting = self._waiting[:_LARGEST_BATCH], self._waiting[_LARGEST_BATCH:]
        self._busy = bool(batch)
        if batch:
            self._before_writing()
            self._batches.put(batch)

    def _work(self) -> None:
        while batch := self._batches.get():
            errors = durable.apply_batch([change for change, _ in batch])
            self._loop.call_soon_threadsafe(self._finished, batch, errors)

    def _finished(self, batch: list[_Request], errors: list[Exception | None]) -> None:
        self._submit()
        for (_, future), error in zip(batch, errors, strict=True):
            if future.cancelled():
                continue
            if error:
                future.set_exception(error)
            else:
                future.set_result(None)
