"""Fair shares of the connections: servers take turns, within a server its lanes do.

Nothing is taken out of a line when its situation changes. Whatever comes to the front is checked
there, and sent elsewhere if it cannot go, so that no event has to visit many lanes.
"""

import heapq
import itertools
import math
from collections import Counter, OrderedDict, deque
from collections.abc import Callable
from weakref import WeakSet, WeakValueDictionary

from qsend.model.destination import Destination, Host, Location
from qsend.model.result import Result
from qsend.schedule.health import Limits, Outcome, Pause
from qsend.schedule.lines import Ids, Line, T
from qsend.schedule.parts import Actions, Lane, Locate, Server, Start, Turn

MOST_IDLE_LANES = 3000  # remembered, and with them the health of their servers
_LEAST_LOOKUPS = 100
_LONGEST_STREAK = 10  # while others wait for a slot
_TRIAL_SECONDS = 60

# Takes the lane's next recipients, if its first entry still has any. True: nothing will be dialled.
Take = Callable[[Lane, bool], Turn | None]


class Shares:
    """The local or the remote slots."""

    def __init__(self, actions: Actions, take: Take) -> None:
        self.limits = Limits(0, 1)
        self.used = 0
        self.lanes: dict[Destination, Lane] = {}
        self.idle: OrderedDict[Destination, None] = OrderedDict()
        self.servers: WeakValueDictionary[tuple[str, int], Server] = WeakValueDictionary()
        self.sleeping: list[tuple[float, int, Lane]] = []  # for a pause or a rate limit
        self._paused: WeakSet[Server] = WeakSet()  # at some time
        self._actions = actions
        self._take = take
        self._sequence = itertools.count()
        self._unproven_slots = self._lookups = 0
        self._unlocated: Line[Lane] = Line()
        # Servers that could start something, by what they may have of the last free slots.
        self._proven_idle, self._proven_busy, self._unproven = (Line[Server]() for _ in range(3))
        self._lines = deque([self._proven_idle, self._unproven, self._proven_busy])
        self._nowhere = Server()  # stands in when no host will be dialled
        self._nowhere.window, self._nowhere.proven_until = 100, math.inf

    def push(self, to: Destination, sender: str, entry: int, is_fresh: bool, now: float) -> None:
        lane = self.lanes.get(to) or self.lanes.setdefault(to, Lane(to))
        if not lane.flows:
            self.idle.pop(to, None)
            lane.is_located &= now < lane.expires
        lane.push(sender, entry, is_fresh)
        self._review(lane, now)

    def located(self, destination: Destination, location: Location, now: float) -> None:
        lane, self._lookups = self.lanes[destination], self._lookups - 1
        lane.routes = [(host, self._server(host)) for host in location.hosts]
        lane.setbacks, lane.expires = location.setbacks, now + max(location.seconds, 1)
        lane.is_located, lane.is_locating, lane.is_untried = True, False, not location.hosts
        self._review(lane, now)

    def forgive(self) -> None:
        """Forget locations and pauses, but not which servers have been well."""
        for lane in self.lanes.values():
            lane.is_located, lane.asleep_until = False, 0
        while self._paused:
            self._paused.pop().pauses.clear()
        self.sleeping = [(0, at, lane) for at, (_, _, lane) in enumerate(self.sleeping)]

    def empty(self) -> list[Ids]:
        """Take all waiting entries out of the lanes."""
        flows: list[Ids] = []
        for lane in self.lanes.values():
            if lane.flows:
                flows += lane.flows.values()
                lane.flows, lane.order, lane.size = {}, Line(), 0
                self.idle[lane.destination] = None
        return flows

    def pauses(self, now: float) -> list[tuple[Pause, int]]:
        """Each pause, and the number of messages that wait for its end."""
        waiting: Counter[Server] = Counter()
        for lane in {lane for _, _, lane in self.sleeping}:
            waiting.update({server: lane.size for _, server in lane.routes})
        pauses = ((pause, server) for server in self._paused for pause in server.pauses.values())
        return [(pause, waiting[server]) for pause, server in pauses if pause.until > now]

    def next(self, now: float) -> bool:
        """Take one small step. False if there is none to take."""
        if self.sleeping and self.sleeping[0][0] <= now:
            self._review(heapq.heappop(self.sleeping)[2], now)
        elif not self.limits.total:
            return False
        elif lane := _admit(self._unlocated, self._lookups, max(self.limits.total, _LEAST_LOOKUPS)):
            self._locate(lane)
        elif server := self._next_server():
            self._serve(server, now)
        else:
            return False
        return True

    def observe(self, turn: Turn, outcome: Outcome, result: Result | None, now: float) -> bool:
        """Bad news has a result. False if it does not count, since the server is merely full."""
        assert turn.route
        host, server = turn.route
        is_dial = outcome is not Outcome.THROTTLED
        if not result:
            server.observe(outcome, host.terms, turn.began, self.limits, now)
        elif is_dial and server.is_crowded(outcome, host.terms, turn.began, now):
            return False
        elif pause := server.strike(outcome, host, result, turn.began, self.limits, now):
            self._actions.append(pause)
            self._paused.add(server)
        self._offer(server, now)
        return True

    def move(self, turn: Turn, now: float, same_host: bool = False) -> None:
        """Trade the slot for one at the next host that is not paused."""
        if same_host and turn.route:
            turn.untried.insert(0, turn.route)
        while turn.untried:
            host, server = route = turn.untried.pop(0)
            if not (pause := server.pause(host.terms, now)):
                turn.lane.turns += 1
                self._leave(turn, now)
                turn.route = route
                server.movers.append(turn)
                self._offer(server, now)
                return
            turn.setbacks.append(pause.result)
            turn.is_throttled |= not pause.is_outage
        if not turn.slot:
            self._leave(turn, now)
        turn.route = None
        self._actions.append(Start(turn))

    def follow(self, turn: Turn, now: float) -> Turn | None:
        """A turn to chain behind this one on its connection. It takes the slot over."""
        if not (server := turn.slot) or now < server.plain_until:
            return None
        follower = self._hand_over(turn, now)
        if follower and not server.has_chained:  # one connection tries it for all
            server.plain_until = now + _TRIAL_SECONDS
        return follower

    def unchain(self, turn: Turn, follower: Turn, now: float) -> None:
        """The follower is not ready: it gives the slot back, and waits for one of its own."""
        assert follower.slot
        turn.lane.turns += 1
        self._occupy(turn, follower.slot, now)
        self.move(follower, now, same_host=True)

    def release(self, turn: Turn, now: float) -> None:
        """When slots are scarce a server keeps its own for a while, to use its open connection."""
        if self._is_scarce() and (heir := self._hand_over(turn, now)):
            self._actions.append(Start(heir))
        self._leave(turn, now)

    def _server(self, host: Host) -> Server:
        address = host.ip, host.port
        return self.servers.get(address) or self.servers.setdefault(address, Server())

    def _locate(self, lane: Lane) -> None:
        self._lookups += 1
        self._actions.append(Locate(lane.destination))

    def _review(self, lane: Lane, now: float) -> None:
        """Put a lane where it has to wait."""
        if not lane.flows:
            if not (lane.turns or lane.is_locating):
                self._remember(lane)
        elif not lane.is_located:
            if not lane.is_locating:
                lane.is_locating = True
                # One that DNS has answered for does not wait behind those that it ignores.
                self._locate(lane) if lane.routes else self._unlocated.add(
                    lane, bool(lane.order.fresh)
                )
        elif lane.turns < self.limits.per_server:
            at, wait_until = _choose(lane, now)
            if wait_until <= now:
                server = lane.routes[at][1] if at < len(lane.routes) else self._nowhere
                server.lanes.add(lane, bool(lane.order.fresh))
                self._offer(server, now)
            elif wait_until != lane.asleep_until:
                lane.asleep_until = wait_until
                heapq.heappush(self.sleeping, (wait_until, next(self._sequence), lane))

    def _remember(self, lane: Lane) -> None:
        self.idle[lane.destination] = None
        self.idle.move_to_end(lane.destination)
        for _ in range(min(len(self.idle) - MOST_IDLE_LANES, 2)):
            oldest = self.lanes.get(destination := self.idle.popitem(last=False)[0])
            if oldest and not (oldest.flows or oldest.turns or oldest.is_locating):
                del self.lanes[destination]

    def _offer(self, server: Server, now: float) -> None:
        """Put a server in line, if there is anything to start or to send elsewhere."""
        has_room = server.busy < server.window or server.pause(None, now)
        if has_room and (server.lanes.members or server.movers):
            proven = self._proven_busy if server.busy else self._proven_idle
            line = proven if now < server.proven_until else self._unproven
            line.add(server, bool(server.lanes.fresh) and not server.busy)

    def _is_scarce(self) -> bool:
        """A tenth of the slots is kept for servers that have none."""
        total = self.limits.total
        return self.used >= total - (max(total // 10, 1) if total > 1 else 0)

    def _next_server(self) -> Server | None:
        for _ in range(len(self._lines) if self.used < self.limits.total else 0):
            self._lines.rotate()
            if not (line := self._lines[0]).members:
                continue
            if line is self._unproven:
                most = self.limits.total - self.limits.total // 4
                if server := _admit(line, self._unproven_slots, most):
                    return server
            elif line is self._proven_idle or not self._is_scarce():
                return line.remove(line.first())
        return None

    def _serve(self, server: Server, now: float) -> None:
        has_room = server.busy < server.window
        if has_room and server.busy and self._is_scarce():
            self._proven_busy.add(server)  # which waits until slots are no longer scarce
            return
        for turn in server.movers:
            assert turn.route
            if server.pause(turn.route[0].terms, now):
                self.move(turn, now, same_host=True)
                break
            if has_room and turn.lane.connections < self.limits.per_server:
                server.movers.remove(turn)
                self._occupy(turn, server, now)
                self._actions.append(Start(turn))
                break
        else:
            if not (server.lanes.members and (has_room or server.pause(None, now))):
                return
            if started := self._start(server.lanes.remove(server.lanes.first()), server, now):
                self._actions.append(Start(started))
        self._offer(server, now)

    def _start(
        self, lane: Lane, server: Server, now: float, after: Turn | None = None
    ) -> Turn | None:
        """The lane's next turn, if this is still the server for it."""
        at, wait_until = _choose(lane, now)
        route = lane.routes[at] if at < len(lane.routes) else None
        turns = lane.turns - (after is not None and after.lane is lane)
        turn = None
        if (
            lane.flows
            and lane.is_located
            and wait_until <= now
            and turns < self.limits.per_server
            and server is (route[1] if route else self._nowhere)
            and (not after or (route and after.route and route[0].terms == after.route[0].terms))
            and (turn := self._take(lane, not route))
        ):
            paused = [each.pause(host.terms, now) for host, each in lane.routes[:at]] if at else ()
            turn.setbacks = [*lane.setbacks, *(pause.result for pause in paused if pause)]
            turn.route, turn.untried = route, lane.routes[at + 1 :]
            turn.is_real, lane.is_untried = bool(route) or lane.is_untried, False
            lane.turns += 1
            self._occupy(turn, server, now)
            if route and lane.destination.per_minute:
                lane.not_before = now + 60 / lane.destination.per_minute
            if now >= lane.expires and lane.flows and not lane.is_locating:
                lane.is_locating = True  # the old answer serves until the new one is there
                self._locate(lane)
        self._review(lane, now)
        return turn

    def _hand_over(self, turn: Turn, now: float) -> Turn | None:
        """Give a turn's slot to the next turn that can use the same session."""
        server, is_due_to_yield = turn.slot, turn.streak % _LONGEST_STREAK == _LONGEST_STREAK - 1
        if not (server and turn.route and server.busy <= server.window) or server.movers:
            return None
        if self.used > self.limits.total or (is_due_to_yield and self._is_scarce()):
            return None
        first = server.lanes.first() if server.lanes.members else None
        if first and (heir := self._start(first, server, now, turn)):
            self._review(server.lanes.remove(first), now)
        elif first and is_due_to_yield:
            return None
        else:
            heir = self._start(turn.lane, server, now, turn)
        if heir:
            heir.streak = turn.streak + 1
            self._leave(turn, now)
        return heir

    def _occupy(self, turn: Turn, server: Server, now: float) -> None:
        turn.slot, turn.began, turn.is_unproven = server, now, now >= server.proven_until
        self.used += 1
        self._unproven_slots += turn.is_unproven
        server.busy += 1
        turn.lane.connections += 1

    def _leave(self, turn: Turn, now: float) -> None:
        """Give up a slot, or the wait for one."""
        lane, server, turn.slot = turn.lane, turn.slot, None
        if server:
            self.used -= 1
            self._unproven_slots -= turn.is_unproven
            server.busy -= 1
            lane.connections -= 1
            self._offer(server, now)
        elif turn.route and turn in turn.route[1].movers:
            turn.route[1].movers.remove(turn)
        else:
            return
        lane.turns -= 1
        for _, other in lane.routes if lane.turns > lane.connections else ():
            self._offer(other, now)  # a mover may have waited for its lane's limit
        self._review(lane, now)


def _choose(lane: Lane, now: float) -> tuple[int, float]:
    """The place of the first usable route, or one past the last; and when the lane may go."""
    throttled_until = math.inf
    for at, (host, server) in enumerate(lane.routes):
        if not (pause := server.pause(host.terms, now)):
            return at, lane.not_before
        if not pause.is_outage:
            throttled_until = min(throttled_until, pause.until)
    return len(lane.routes), throttled_until if throttled_until < math.inf else 0


def _admit(line: Line[T], used: int, most: int) -> T | None:
    """The next in line, if there is room. The last tenth of the room is for new mail."""
    if line.members and used < most - most // 10:
        return line.remove(line.first())
    return line.remove(line.fresh[0]) if line.fresh and used < most else None
