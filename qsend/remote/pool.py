"""Idle sessions, kept briefly for the next message to the same destination."""

import asyncio
import time

from qsend.model.destination import Destination
from qsend.remote.session import Session

_IDLE_SECONDS = 2
_OLDEST_SECONDS = 300  # then DNS and the best MX get another say


class Pool:
    def __init__(self) -> None:
        self._idle: list[tuple[Destination, Session, float]] = []  # longest idle first
        self._timer: asyncio.TimerHandle | None = None

    def take(self, destination: Destination) -> Session | None:
        for at in reversed(range(len(self._idle))):
            if self._idle[at][0] == destination:
                return self._idle.pop(at)[1]
        return None

    def has(self, destination: Destination) -> bool:
        return any(d == destination and not s.connection.broken for d, s, _ in self._idle)

    def put(self, destination: Destination, session: Session) -> None:
        now = time.monotonic()
        if session.connection.broken or now - session.opened > _OLDEST_SECONDS:
            session.connection.quit()
            return
        self._idle.append((destination, session, now))
        self._timer = self._timer or asyncio.get_running_loop().call_later(1, self._expire)

    def shrink_to(self, size: int) -> None:
        while len(self._idle) > max(size, 0):
            self._idle.pop(0)[1].connection.quit()

    def _expire(self) -> None:
        now = time.monotonic()
        self.shrink_to(sum(now - since < _IDLE_SECONDS for _, _, since in self._idle))
        self._timer = asyncio.get_running_loop().call_later(1, self._expire) if self._idle else None
