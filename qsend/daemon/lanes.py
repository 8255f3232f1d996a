"""Fair shares of the delivery slots: a lane for each destination, and lanes take turns."""

import asyncio
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator

from qsend.model.destination import Destination
from qsend.model.result import Result

_MOST_FRESH = 20  # new mail never waits behind more than twice this many
_FIRST_HOLD_OFF = 30
_TIDY_SECONDS = 5
_TURN_JOBS = 10
_TURN_SECONDS = 0.2


class Lane:
    """The ids of the messages that are due for one destination, and how it has been behaving."""

    def __init__(self, destination: Destination) -> None:
        self.destination = destination
        self.running = 0
        self.window = 1
        self.ceiling: int | None = None  # the connections the server was seen to allow
        self.not_before = 0.0
        self.overflowed = False
        self.place: OrderedDict[Lane, None] | None = None  # the line it stands in for a slot
        self.turn_jobs = 0
        self.turn_began = 0.0
        self.timer: asyncio.TimerHandle | None = None
        self.fresh: list[int] = []
        self._backlog: deque[int] = deque()
        self._fresh_is_next = True
        self._dead: Result | None = None
        self._hold_off = 0.0
        self._dead_until = 0.0

    def __len__(self) -> int:
        return len(self.fresh) + len(self._backlog)

    def push(self, id: int, is_fresh: bool) -> None:
        self.fresh.append(id) if is_fresh else self._backlog.append(id)
        if len(self.fresh) > _MOST_FRESH:
            self._backlog.append(self.fresh.pop(0))

    def put_back(self, id: int, at_front: bool) -> None:
        self._backlog.appendleft(id) if at_front else self._backlog.append(id)

    def pop(self) -> int:
        """New mail and the backlog alternate."""
        take_fresh = bool(self.fresh) and (self._fresh_is_next or not self._backlog)
        self._fresh_is_next = not take_fresh
        return self.fresh.pop(0) if take_fresh else self._backlog.popleft()

    @property
    def known_dead(self) -> Result | None:
        """What the last probe found, until it is time for the next."""
        return self._dead if self._dead and time.monotonic() < self._dead_until else None

    def note_unreachable(self, result: Result, longest_hold_off: float) -> None:
        if not self.known_dead:
            self._hold_off = min(self._hold_off * 2 or _FIRST_HOLD_OFF, longest_hold_off)
            self._dead, self._dead_until = result, time.monotonic() + self._hold_off
            self.window = 1

    def forgive(self) -> None:
        self._dead, self._hold_off, self._dead_until = None, 0.0, 0.0

    def is_forgettable(self, now: float) -> bool:
        remembered_until = max(self.not_before, self._dead_until + self._hold_off)
        return not (len(self) or self.running) and now > remembered_until


class Channel:
    """The local or the remote slots.

    A tenth of them is kept from destinations that already have one, and half of that from all
    but new mail, so that stalled destinations and old backlogs leave room for the rest.
    """

    def __init__(self, on_ready: Callable[[], None]) -> None:
        self.limit = 0
        self.per_lane = 1
        self.used = 0
        self.lanes: dict[Destination, Lane] = {}
        self._on_ready = on_ready
        self._old_mail_slots = 0
        # The lanes that could start a job: idle with new mail, idle with old mail, and busy.
        self._new: OrderedDict[Lane, None] = OrderedDict()
        self._old: OrderedDict[Lane, None] = OrderedDict()
        self._busy: OrderedDict[Lane, None] = OrderedDict()
        self._old_is_next = False
        self._tidy_timer: asyncio.TimerHandle | None = None

    @property
    def has_work(self) -> bool:
        return self.limit > 0 and any(len(lane) for lane in self.lanes.values())

    def lane(self, destination: Destination) -> Lane:
        if (lane := self.lanes.get(destination)) is None:
            lane = self.lanes[destination] = Lane(destination)
            self._tidy_later()
        return lane

    def review(self, lane: Lane) -> None:
        """Call after any change to a lane."""
        place = None
        if lane.running < self._width(lane) and len(lane) and not self._must_wait(lane):
            place = self._busy if lane.running else self._new if lane.fresh else self._old
        if place is not lane.place:
            if lane.place is not None:
                del lane.place[lane]
            if place is not None:
                place[lane] = None
                self._on_ready()
            lane.place = place

    def next_lane(self) -> Lane | None:
        if self.used >= self.limit:
            return None
        reserve = max(self.limit // 10, 1) if self.limit > 1 else 0
        old_may = self._old_mail_slots < self.limit - reserve // 2
        if self._old and old_may and (self._old_is_next or not self._new):
            line = self._old
        elif self._new:
            line = self._new
        elif self._busy and self.used < self.limit - reserve:
            line = self._busy
        else:
            return None
        self._old_is_next = line is self._new
        lane = line.popitem(last=False)[0]
        lane.place = None
        return lane

    def occupy(self, lane: Lane, is_new_mail: bool) -> None:
        now = time.monotonic()
        if not lane.turn_jobs:
            lane.turn_began = now
        if lane.destination.per_minute and not lane.known_dead:
            lane.not_before = now + 60 / lane.destination.per_minute
        lane.turn_jobs += 1
        lane.running += 1
        self.used += 1
        self._old_mail_slots += not is_new_mail

    def vacate(self, lane: Lane, is_new_mail: bool) -> None:
        lane.running -= 1
        self.used -= 1
        self._old_mail_slots -= not is_new_mail
        self.review(lane)
        # A quick destination may go again at once, while its connection is still open.
        if lane.turn_jobs >= _TURN_JOBS or time.monotonic() - lane.turn_began > _TURN_SECONDS:
            lane.turn_jobs = 0
        elif lane.place is not None and lane.place is not self._busy:
            lane.place.move_to_end(lane, last=False)
        self._on_ready()

    def forgive(self) -> None:
        for lane in self.lanes.values():
            lane.forgive()
            self.review(lane)

    def drain(self) -> Iterator[int]:
        for lane in list(self.lanes.values()):
            while len(lane):
                yield lane.pop()
            self.review(lane)

    def _width(self, lane: Lane) -> int:
        if lane.known_dead:  # nothing is dialled, so the deferrals can go side by side
            return self.per_lane
        return min(lane.window, lane.ceiling or self.per_lane, self.per_lane)

    def _must_wait(self, lane: Lane) -> bool:
        if not lane.not_before or lane.known_dead:
            return False

        def over() -> None:
            lane.timer = None
            self.review(lane)

        wait = lane.not_before - time.monotonic()
        if wait > 0 and not lane.timer:
            lane.timer = asyncio.get_running_loop().call_later(wait, over)
        return wait > 0

    def _tidy_later(self) -> None:
        if not self._tidy_timer:
            self._tidy_timer = asyncio.get_running_loop().call_later(_TIDY_SECONDS, self._tidy)

    def _tidy(self) -> None:
        now = time.monotonic()
        self.lanes = {d: lane for d, lane in self.lanes.items() if not lane.is_forgettable(now)}
        for lane in self.lanes.values():
            if lane.ceiling:
                lane.ceiling += 1
                self.review(lane)
        self._tidy_timer = None
        if self.lanes:
            self._tidy_later()
