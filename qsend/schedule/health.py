"""A server's health: how many connections it gets, whether it is paused, and what it allows."""

from collections.abc import Hashable
from enum import Enum, auto
from typing import NamedTuple

from qsend.model.destination import Host
from qsend.model.result import Result

_PROVEN_SECONDS = 3600
_FIRST_OUTAGE_PAUSE = 30
_LONGEST_THROTTLE_PAUSE = 30
_OPEN_WINDOW = 4
_NO_CEILING = 1 << 30
_ANY_TERMS = object()


class Outcome(Enum):
    OPENED = auto()  # a session is open
    ANSWERED = auto()  # it gave a verdict on the message or its recipients, even a refusal
    THROTTLED = auto()  # it told us to slow down, or dropped a new session
    BUSY = auto()  # it gave no session, and told us to slow down
    UNREACHABLE = auto()  # it gave no session
    UNFIT = auto()  # it gave no session on these terms: a TLS policy or a login failed
    CHAINED = auto()  # it understood an envelope that came behind a final dot
    MISCHAINED = auto()  # it did not


class Limits(NamedTuple):
    total: int
    per_server: int
    longest_pause: float = 0
    patience: float = 0  # for how long a throttle keeps mail waiting, before that mail is deferred


class Pause(NamedTuple):
    host: Host
    began: float
    until: float
    result: Result
    strikes: int  # pauses in a row
    first_began: float
    is_outage: bool  # mail is deferred, instead of waiting for the end


class Health:
    def __init__(self) -> None:
        self.busy = 0  # connections at work
        self.window = 1  # connections allowed
        self.proven_until = 0.0
        self.plain_until = 0.0  # no chaining before then
        self.has_chained = False
        self.pauses: dict[Hashable, Pause] = {}  # the latest, until the server answers again
        self._ceiling = _NO_CEILING  # the window at which it was seen to object
        self._raise_every = self._raised = self._answered = 0.0
        self._good_terms: Hashable = _ANY_TERMS

    def pause(self, terms: Hashable, now: float) -> Pause | None:
        for key in (_ANY_TERMS, terms) if self.pauses else ():
            if (pause := self.pauses.get(key)) and pause.until > now:
                return pause
        return None

    def observe(
        self, outcome: Outcome, terms: Hashable, began: float, limits: Limits, now: float
    ) -> None:
        """Good news, and news about chaining, from an attempt that began at `began`."""
        if outcome in (Outcome.CHAINED, Outcome.MISCHAINED):
            if outcome is Outcome.MISCHAINED or not self.has_chained:
                self.plain_until = 0 if outcome is Outcome.CHAINED else now + _PROVEN_SECONDS
            self.has_chained = True
            return
        self._good_terms = terms
        if (pause := self.pauses.get(_ANY_TERMS)) and (
            outcome is Outcome.OPENED or began <= pause.began
        ):
            return  # only a whole transaction begun after a pause shows that its cause is gone
        if outcome is Outcome.ANSWERED:
            self.pauses.pop(_ANY_TERMS, None)
            self.pauses.pop(terms, None)
            self._answered, self.proven_until = now, now + _PROVEN_SECONDS
            if now - self._raised >= self._raise_every:
                self._ceiling, self._raised = min(self._ceiling * 5 // 4 + 1, _NO_CEILING), now
        wanted = self.window * 2 if outcome is Outcome.ANSWERED else max(self.window, _OPEN_WINDOW)
        self.window = min(wanted, self._ceiling, limits.per_server)

    def is_crowded(self, outcome: Outcome, terms: Hashable, began: float, now: float) -> bool:
        """Whether a failed dial was merely one too many. The last of several finds an outage."""
        if outcome is Outcome.THROTTLED or (outcome is Outcome.UNFIT and terms != self._good_terms):
            return False
        if crowded := not self.pause(terms, now) and (self.busy > 1 or self._answered > began):
            self._lower(min(self.window, self.busy - 1), 5, now)
        return crowded

    def strike(
        self,
        outcome: Outcome,
        host: Host,
        result: Result,
        began: float,
        limits: Limits,
        now: float,
    ) -> Pause | None:
        """Bad news. Returns the new pause, unless the news is older than the last one."""
        key = host.terms if outcome is Outcome.UNFIT else _ANY_TERMS
        last = self.pauses.get(key)
        if last and began <= last.began:
            return None
        strikes, first = (last.strikes, last.first_began) if last else (0, now)
        is_throttle = outcome in (Outcome.THROTTLED, Outcome.BUSY)
        is_outage = not is_throttle or now - first >= limits.patience
        factor = 2 ** min(strikes, 20)
        seconds = (
            _FIRST_OUTAGE_PAUSE * factor if is_outage else min(factor, _LONGEST_THROTTLE_PAUSE)
        )
        until = now + min(seconds, limits.longest_pause)
        if is_throttle and not last:
            self._lower(max(self.window // 2, _OPEN_WINDOW), 1, now)
        if key is _ANY_TERMS or self.busy == 1:
            self.window, self.proven_until = 1, 0  # one probe at a time
        self.pauses[key] = Pause(host, now, until, result, strikes + 1, first, is_outage)
        return self.pauses[key]

    def _lower(self, ceiling: int, raise_every: float, now: float) -> None:
        self._ceiling = max(min(ceiling, self._ceiling), 1)
        self.window = min(self.window, self._ceiling)
        self._raise_every, self._raised = raise_every, now
