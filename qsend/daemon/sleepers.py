"""Waiting for a time to come, on a clock that cannot jump."""

import asyncio
import heapq
import time
from collections.abc import Callable

_ID_BITS = 62  # a deadline and an id share one integer, a third of a tuple's memory
_LONGEST_SLEEP = 86400


def _milliseconds() -> int:
    return int(time.monotonic() * 1000)


class Sleepers:
    """The ids of deferred messages, woken by one timer."""

    def __init__(self, wake: Callable[[list[int]], None]) -> None:
        self._wake = wake
        self._keys: dict[int, int] = {}
        self._heap: list[int] = []
        self._timer: asyncio.TimerHandle | None = None

    def __len__(self) -> int:
        return len(self._keys)

    def __contains__(self, id: int) -> bool:
        return id in self._keys

    def add(self, id: int, seconds: float) -> None:
        deadline = _milliseconds() + int(min(max(seconds, 0), _LONGEST_SLEEP) * 1000) + 2
        key = self._keys[id] = deadline << _ID_BITS | id
        if len(self._heap) > 2 * len(self._keys) + 1000:
            self._heap = sorted(self._keys.values())
        heapq.heappush(self._heap, key)
        if self._heap[0] == key:
            self._arm()

    def discard(self, id: int) -> None:
        self._keys.pop(id, None)

    def wake_all(self) -> None:
        ids = sorted(self._keys)
        self._keys, self._heap = {}, []
        self._arm()
        self._wake(ids)

    def _arm(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._heap:
            wait = max((self._heap[0] >> _ID_BITS) - _milliseconds(), 1) / 1000
            self._timer = asyncio.get_running_loop().call_later(wait, self._ring)

    def _ring(self) -> None:
        due = []
        limit = _milliseconds() + 1 << _ID_BITS
        while self._heap and self._heap[0] < limit:
            key = heapq.heappop(self._heap)
            id = key & (1 << _ID_BITS) - 1
            if self._keys.get(id) == key:
                del self._keys[id]
                due.append(id)
        self._arm()
        self._wake(due)


class Reminders:
    """Timers that belong to a message's open round, at most one for each key."""

    def __init__(self) -> None:
        self._pending: dict[
            int, dict[object, tuple[asyncio.TimerHandle, Callable[[int], None]]]
        ] = {}

    def add(self, id: int, key: object, seconds: float, action: Callable[[int], None]) -> None:
        reminders = self._pending.setdefault(id, {})
        if key not in reminders:
            timer = asyncio.get_running_loop().call_later(seconds, self._ring, id, key)
            reminders[key] = timer, action

    def cancel(self, id: int) -> None:
        if id in self._pending:
            for timer, _ in self._pending.pop(id).values():
                timer.cancel()

    def hurry(self) -> None:
        pending, self._pending = self._pending, {}
        for id, reminders in pending.items():
            for key, (timer, action) in reminders.items():
                timer.cancel()
                self.add(id, key, 0, action)

    def _ring(self, id: int, key: object) -> None:
        self._pending[id].pop(key)[1](id)
