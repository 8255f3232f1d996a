"""Feeds ids to the scheduler a few at a time, so that a deep queue never stalls the loop."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator

from qsend.errors import explain
from qsend.logs.log import Log
from qsend.spool.store import Store

_SLICE_SECONDS = 0.01  # shorter ones cost throughput, by mixing two kinds of work finely
_SCAN_REST_FACTOR = 10  # timed scans take at most a tenth of the time
_SCAN_RETRY_SECONDS = 5


class Feeder:
    def __init__(self, store: Store, log: Log, consider: Callable[[int], None]) -> None:
        self._store = store
        self._log = log
        self._consider = consider
        self._loop = asyncio.get_running_loop()
        self._sources: deque[Iterator[int]] = deque()
        self._scanning = self._scan_again = False
        self._scan_rest = 1.0
        self._scan_timer: asyncio.TimerHandle | None = None
        self._scan_at = 0.0
        self._stopped = False

    def __bool__(self) -> bool:
        return bool(self._sources)

    def feed(self, ids: Iterable[int]) -> None:
        if not self._sources:
            self._loop.call_soon(self._run_slice)
        self._sources.append(iter(ids))

    def scan(self) -> None:
        """Go through everything on disk."""
        if self._scanning:
            self._scan_again = True
        else:
            self._scanning = True
            self.feed(self._scan())

    def scan_within(self, seconds: float) -> None:
        """For a message that is left on disk because memory is full."""
        at = self._loop.time() + max(seconds, self._scan_rest)
        if self._scan_timer and self._scan_at <= at:
            return
        if self._scan_timer:
            self._scan_timer.cancel()
        self._scan_at, self._scan_timer = at, self._loop.call_at(at, self._timed_scan)

    def stop(self) -> None:
        self._stopped = True

    def _timed_scan(self) -> None:
        self._scan_timer = None
        self.scan()

    def _scan(self) -> Iterator[int]:
        self._scan_again = True
        while self._scan_again:
            self._scan_again, began = False, time.monotonic()
            try:
                yield from self._store.ids()
            except OSError as error:
                self._log.warning(f"cannot read the queue: {explain(error)}")
                self.scan_within(_SCAN_RETRY_SECONDS)
            self._scan_rest = max((time.monotonic() - began) * _SCAN_REST_FACTOR, 1)
        self._scanning = False

    def _run_slice(self) -> None:
        deadline = time.monotonic() + _SLICE_SECONDS
        while self._sources and not self._stopped:
            if time.monotonic() > deadline:
                self._loop.call_soon(self._run_slice)
                return
            id = next(self._sources[0], None)
            if id is None:
                self._sources.popleft()
            else:
                self._sources.rotate(-1)
                self._consider(id)
