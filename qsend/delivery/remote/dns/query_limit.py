"""How many queries may be open at the name servers, and whose turn it is when more are wanted.

dnsmasq refuses every query beyond 150 open ones, so the limit starts below that. It falls when a
server refuses us under load. It rises while queries stall, so that domains about which DNS is
silent do not take up all the places at a server that has room for more.

A quarter of the places are kept for destinations that have had an answer before.
"""

import asyncio
import enum
import functools
import time
from collections import OrderedDict, deque
from typing import Protocol

from qsend.config.network import Endpoint

USUAL_PLACES = 128
_FEWEST_PLACES = 4
_MOST_PLACES = 1000  # unbound works on 1,024 queries at a time
_UNRESERVED_SHARE = 0.75
_SHARE_AFTER_REFUSAL = 0.9  # of the queries that were open
_PLACES_PER_ANSWER = 0.1  # on the way back to the usual number
_OVERLOAD_SECONDS = 15  # dnsmasq counts a query that has no answer for ten
_CAUTION_SECONDS = 3600  # for how long a server that was overloaded gets no more than usual
_MOST_FAMILIAR = 20_000


class QueryRank(enum.IntEnum):
    """Lower goes first."""

    FAMILIAR = 0  # for a destination whose hosts have been found
    FOLLOW_UP = 1  # for a destination that has just had an answer
    FIRST = 2


class Applicant(Protocol):
    @property
    def wants_place(self) -> bool: ...

    def admit(self) -> None:
        """It has a place now, and must `leave` it later, but not during this call."""


class QueryLimit:
    def __init__(self) -> None:
        self._places: float = USUAL_PLACES
        self._open = 0
        self._waiting: dict[QueryRank, deque[Applicant]] = {rank: deque() for rank in QueryRank}
        self._takes_newest = False
        self._overloaded_at = float("-inf")
        self._familiar: OrderedDict[str, None] = OrderedDict()

    @property
    def is_busy(self) -> bool:
        """Whether so many queries are open that a refusal may be due to them."""
        return self._open > _FEWEST_PLACES

    @property
    def is_overloaded(self) -> bool:
        """Whether there has lately been such a refusal."""
        return time.monotonic() < self._overloaded_at + _OVERLOAD_SECONDS

    def rank_of(self, destination: str) -> QueryRank:
        return QueryRank.FAMILIAR if destination in self._familiar else QueryRank.FIRST

    def remember(self, destination: str) -> None:
        """Its hosts were found."""
        self._familiar[destination] = None
        self._familiar.move_to_end(destination)
        if len(self._familiar) > _MOST_FAMILIAR:
            self._familiar.popitem(last=False)

    def forget(self, destination: str) -> None:
        self._familiar.pop(destination, None)

    def apply(self, applicant: Applicant, rank: QueryRank) -> None:
        """One that is waiting may apply again with a better rank."""
        self._waiting[rank].append(applicant)
        self._admit()

    def leave(self) -> None:
        self._open -= 1
        self._admit()
        if not self._open and not self.is_overloaded:
            self._places = USUAL_PLACES

    def note_answer(self) -> None:
        if self._places < USUAL_PLACES:
            self._places += _PLACES_PER_ANSWER

    def note_refusal(self) -> None:
        if self.is_busy:
            self._overloaded_at = time.monotonic()
            bearable = min(self._places, self._open * _SHARE_AFTER_REFUSAL, USUAL_PLACES)
            self._places = max(bearable, _FEWEST_PLACES)

    def note_stall(self) -> None:
        """A query has had no answer for most of its time."""
        is_cautious = time.monotonic() < self._overloaded_at + _CAUTION_SECONDS
        most = USUAL_PLACES if is_cautious else _MOST_PLACES
        if any(self._waiting.values()):
            self._places = min(self._places + 1, most)
            self._admit()

    def _admit(self) -> None:
        for rank, waiting in self._waiting.items():
            while waiting and self._has_room_for(rank):
                applicant = self._next_of(waiting)
                if applicant.wants_place:
                    self._open += 1
                    applicant.admit()

    def _has_room_for(self, rank: QueryRank) -> bool:
        if rank is QueryRank.FAMILIAR:
            return self._open < self._places
        return self._open < self._places * _UNRESERVED_SHARE

    def _next_of(self, waiting: deque[Applicant]) -> Applicant:
        """The oldest and the newest by turns, so that new mail need not wait out a backlog."""
        self._takes_newest = not self._takes_newest
        return waiting.pop() if self._takes_newest else waiting.popleft()


@functools.lru_cache(4)
def shared_limit(loop: asyncio.AbstractEventLoop, servers: tuple[Endpoint, ...]) -> QueryLimit:
    """A flush or a reload makes a new resolver, while the old one's queries are still open."""
    return QueryLimit()
