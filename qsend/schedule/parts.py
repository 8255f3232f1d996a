"""The things that take turns, and the actions that the daemon is asked to carry out."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from qsend.model.destination import Destination, Host
from qsend.model.result import Result
from qsend.schedule.health import Health, Pause
from qsend.schedule.lines import MOST_FRESH, Ids, Line


class Server(Health):
    """One address and port, whichever domains lead there."""

    def __init__(self) -> None:
        super().__init__()
        self.lanes: Line[Lane] = Line()
        self.movers: list[Turn] = []  # attempts that come from another host; they go first


Route = tuple[Host, Server]


class Lane:
    """The mail that is due for one destination. Its senders take turns."""

    __slots__ = (
        "asleep_until", "connections", "destination", "expires", "flows", "is_located",
        "is_locating", "is_untried", "not_before", "order", "routes", "setbacks", "size", "turns",
    )  # fmt: skip

    def __init__(self, destination: Destination) -> None:
        self.destination = destination
        self.flows: dict[tuple[str, bool], Ids] = {}  # each sender's new mail, and its backlog
        self.order: Line[tuple[str, bool]] = Line()
        self.routes: list[Route] = []
        self.setbacks: Sequence[Result] = ()
        self.size = 0  # entries
        self.turns = self.connections = 0  # a turn that waits for its next host has no connection
        self.expires = self.not_before = self.asleep_until = 0.0
        self.is_located = self.is_locating = self.is_untried = False

    def push(self, sender: str, entry: int, is_fresh: bool) -> None:
        is_fresh = is_fresh and len(self.flows.get((sender, True), b"")) < 8 * MOST_FRESH
        if (key := (sender, is_fresh)) not in self.flows:
            self.flows[key] = Ids()
            self.order.add(key, is_fresh)
        self.flows[key].push(entry)
        self.size += 1

    def first(self) -> int:
        return self.flows[self.order.first()].first()

    def pass_on(self, drop_first: bool) -> None:
        """The sender whose turn it was goes to the back."""
        key = self.order.remove(self.order.first())
        if drop_first:
            self.flows[key].take()
            self.size -= 1
        self.order.add(key) if self.flows[key] else self.flows.pop(key)


@dataclass(slots=True, eq=False)
class Turn:
    """Leave to make one attempt: some recipients of one message, at one destination."""

    id: int
    indexes: list[int] | None  # None for all that are due
    lane: Lane
    route: Route | None = None  # None if no host is left
    untried: list[Route] = field(default_factory=list)
    setbacks: list[Result] = field(default_factory=list)  # why hosts were passed over
    is_real: bool = False  # DNS or a server is asked for this turn's own sake
    slot: Server | None = None  # where it holds one
    began: float = 0  # at this server
    is_throttled: bool = False  # it passed over a host that will soon be tried again
    is_unproven: bool = False
    streak: int = 0  # turns that have had this slot in a row


class Read(NamedTuple):
    """Answer with `Planner.found`, `gone` or `trouble`."""

    id: int


class Report(NamedTuple):
    """Queue the notices that are owed. Answer with `Planner.done`, `gone` or `trouble`."""

    id: int


class Locate(NamedTuple):
    """Answer with `Shares.located`."""

    destination: Destination


class Start(NamedTuple):
    """Make the attempt, or go on with it after `Shares.move`.

    Answer with `Shares.release` and `Planner.ended`.
    """

    turn: Turn


Actions = deque[Read | Report | Locate | Start | Pause]  # a Pause is only to be logged
