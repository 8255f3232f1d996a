"""DNS look-ups with a bounded cache. Those who ask the same thing at once share one query.

Whatever the name servers do, the caller gets a DnsAnswer. Only a shortage on this host raises
(OSError), and that is not cached.
"""

import asyncio
import functools
import itertools
import random
import time
from collections.abc import Callable
from typing import NamedTuple

from qsend.config.network import Endpoint
from qsend.delivery.remote.dns import dns_wire
from qsend.delivery.remote.dns.name_servers import NameServer, NameServers
from qsend.delivery.remote.dns.query_limit import QueryLimit, QueryRank, shared_limit
from qsend.delivery.remote.dns.transport import DnsQuery, NoResponse, QueryOutcome

_CACHE_ENTRIES = 10_000
_LONGEST_TTL = 3600
_LONGEST_NEGATIVE_TTL = 60
_ERROR_TTL = 1
_SILENCE_TTL = 30
_MOST_ALIASES = 8
# The least seconds before a refused query is made again. Together they outlast the ten seconds for
# which dnsmasq counts a query. A server that we have not overloaded gets only the first few.
REFUSAL_PAUSES: tuple[float, ...] = (0.1, 0.2, 0.5, 1, 2, 3, 4)
_PAUSES_WITHOUT_OVERLOAD = 3


class DnsAnswer(NamedTuple):
    """Without records or an error, it says that there are no such records."""

    records: tuple[str, ...] = ()  # as in dns_wire.DnsRecord
    no_such_name: bool = False
    error: str = ""  # why it is unknown whether there are records
    is_secure: bool = False  # validated by DNSSEC, with every CNAME on the way
    alias_of: str = ""  # where the CNAMEs led, if there were any
    expires: float = 0  # by time.monotonic
    is_local: bool = False  # made up by the name server itself, as from /etc/hosts
    is_overload: bool = False  # the error may be due to the number of our own queries


class _CnameChain(NamedTuple):
    """Where the CNAMEs have led so far."""

    name: str
    aliases: int = 0
    ttl: int = _LONGEST_TTL
    is_secure: bool = True


class DnsLookup:
    """One name and type, from its wait for a place under the limit until its answer.

    `on_end` gets the answer, or None if there is nothing to cache.
    """

    def __init__(
        self,
        name: str,
        kind: str,
        servers: Callable[[], list[NameServer]],
        limit: QueryLimit,
        on_end: Callable[[DnsAnswer | None], None],
    ) -> None:
        self._chain = _CnameChain(name)
        self._kind = kind
        self._servers = servers
        self._limit = limit
        self._on_end = on_end
        self._futures: list[asyncio.Future[DnsAnswer]] = []
        self._rank = QueryRank.FIRST
        self._is_queued = False
        self._sent_at: float | None = None  # None while we hold it back
        self._refusals = 0

    @property
    def wants_place(self) -> bool:
        return self._is_queued

    @property
    def seconds_out(self) -> float:
        """How long ago its latest query left. It is 0 while we hold the next one back."""
        if self._sent_at is None:
            return 0
        return time.monotonic() - self._sent_at

    def join(self, rank: QueryRank) -> asyncio.Future[DnsAnswer]:
        """Cancelling the future leaves a query that has been sent to fill the cache."""
        future = asyncio.get_running_loop().create_future()
        self._futures.append(future)
        self.promote(rank)
        if len(self._futures) == 1:
            self._apply()
        return future

    def promote(self, rank: QueryRank) -> None:
        if rank < self._rank:
            self._rank = rank
            if self._is_queued:
                self._apply()

    def admit(self) -> None:
        self._is_queued = False
        self._sent_at = time.monotonic()
        asyncio.get_running_loop().call_soon(self._ask)

    def fail(self, error: OSError) -> None:
        """Those who are waiting get the error now. A query that has been sent runs its course."""
        for future in self._futures:
            if not future.done():
                future.set_exception(error)

    def _apply(self) -> None:
        self._is_queued = True
        self._sent_at = None
        self._limit.apply(self, self._rank)

    def _ask(self) -> None:
        if all(future.done() for future in self._futures):
            self._limit.leave()
            self._on_end(None)
            return
        try:
            question = dns_wire.question(self._chain.name, self._kind)
            servers = self._servers()
        except ValueError:
            self._limit.leave()
            self._end(DnsAnswer(no_such_name=True, expires=_after(self._chain.ttl)))
            return
        except OSError as error:
            self._take_outcome(error)
            return
        if self._kind == "TLSA":
            # An answer from a server that we do not trust reads as unsigned, and turns DANE off.
            servers = [server for server in servers if server.is_trusted] or servers
        DnsQuery(servers, question, self._limit.note_stall, self._take_outcome)

    def _take_outcome(self, outcome: QueryOutcome) -> None:
        if isinstance(outcome, OSError):
            self._end(outcome)
        elif not isinstance(outcome, NoResponse):
            self._take_response(outcome)
        elif outcome.is_refusal:
            self._take_refusal(outcome.why)
        else:
            ttl = _SILENCE_TTL if outcome.is_silence else _ERROR_TTL
            self._end(DnsAnswer(error=outcome.why, expires=_after(ttl)))
        self._limit.leave()

    def _take_response(self, response: dns_wire.DnsResponse) -> None:
        self._limit.note_answer()
        found = _follow(response, self._kind, self._chain)
        if isinstance(found, DnsAnswer):
            self._end(found)
        else:
            self._chain = found
            self.promote(QueryRank.FOLLOW_UP)
            self._apply()

    def _take_refusal(self, why: str) -> None:
        self._limit.note_refusal()
        pauses = REFUSAL_PAUSES
        if not self._limit.is_overloaded:
            pauses = pauses[:_PAUSES_WITHOUT_OVERLOAD]
        if self._refusals >= len(pauses):
            # A server that still refuses once our load is gone objects to the name itself.
            is_overload = self._limit.is_busy
            self._end(DnsAnswer(error=why, expires=_after(_ERROR_TTL), is_overload=is_overload))
            return
        # Those that were refused together must not all come back together.
        pause = pauses[self._refusals] * random.uniform(1, 1.5)
        self._refusals += 1
        self._sent_at = None
        asyncio.get_running_loop().call_later(pause, self._apply)

    def _end(self, outcome: DnsAnswer | OSError) -> None:
        if isinstance(outcome, OSError):
            self._on_end(None)
            self.fail(outcome)
            return
        self._on_end(outcome)
        for future in self._futures:
            if not future.done():
                future.set_result(outcome)


class Resolver:
    def __init__(self, servers: list[Endpoint]) -> None:
        self.is_system = not servers
        self._configured = tuple(servers)
        self._name_servers = NameServers(servers)
        self._servers: list[NameServer] = []
        self._cache: dict[str, DnsAnswer] = {}
        self._lookups: dict[str, DnsLookup] = {}

    @property
    def limit(self) -> QueryLimit:
        return shared_limit(asyncio.get_running_loop(), self._configured)

    def servers(self) -> list[NameServer]:
        """The name servers in use. The cache is emptied when they change."""
        current = self._name_servers.current()
        if current is not self._servers:
            self._servers = current
            self._cache.clear()  # another network may have other answers
        return current

    async def lookup(self, name: str, kind: str) -> DnsAnswer:
        return self.cached(name, kind) or await self.under_way(name, kind).join(QueryRank.FIRST)

    def cached(self, name: str, kind: str) -> DnsAnswer | None:
        self.servers()
        answer = self._cache.get(_key(name, kind))
        if answer and answer.expires > time.monotonic():
            return answer
        return None

    def under_way(self, name: str, kind: str) -> DnsLookup:
        """The look-up to join. It begins when the first caller does so."""
        key = _key(name, kind)
        if key not in self._lookups:
            on_end = functools.partial(self._keep, key)
            self._lookups[key] = DnsLookup(name.lower(), kind, self.servers, self.limit, on_end)
        return self._lookups[key]

    def abandon_lookups(self) -> None:
        for lookup in self._lookups.values():
            lookup.fail(OSError("the look-up was abandoned"))

    def _keep(self, key: str, answer: DnsAnswer | None) -> None:
        del self._lookups[key]
        if answer is None:
            return
        self._cache.pop(key, None)  # so that the oldest entries stay first
        if len(self._cache) >= _CACHE_ENTRIES:
            # The oldest quarter goes at once, so that this copy is seldom made.
            self._cache = dict(itertools.islice(self._cache.items(), _CACHE_ENTRIES // 4, None))
        self._cache[key] = answer


def _key(name: str, kind: str) -> str:
    return f"{kind} {name.lower()}"


def _follow(
    response: dns_wire.DnsResponse, kind: str, chain: _CnameChain
) -> DnsAnswer | _CnameChain:
    """The answer, or the end of a CNAME that the server may not have followed."""
    name, aliases, ttl, is_secure = chain
    is_secure &= response.is_authentic
    cnames = {}
    if kind != "CNAME":
        cnames = {record.owner: record for record in response.records if record.kind == "CNAME"}
    while cname := cnames.get(name):
        name = cname.value
        aliases += 1
        ttl = min(ttl, cname.ttl)
        if aliases > _MOST_ALIASES:
            return DnsAnswer(error="too many CNAMEs", expires=_after(_ERROR_TTL))
    found = [r for r in response.records if r.kind == kind and r.owner == name]
    no_such_name = response.no_such_name
    if found:
        ttl = min(ttl, *(record.ttl for record in found))
    elif response.negative_ttl is not None:
        ttl = min(ttl, _LONGEST_NEGATIVE_TTL, response.negative_ttl)
    elif name == chain.name or no_such_name:
        ttl = min(ttl, _LONGEST_NEGATIVE_TTL)
    else:
        return _CnameChain(name, aliases, ttl, is_secure)
    return DnsAnswer(
        records=tuple(record.value for record in found),
        no_such_name=no_such_name,
        is_secure=is_secure,
        alias_of=name if aliases else "",
        expires=_after(ttl),
        is_local=response.is_local,
    )


def _after(seconds: float) -> float:
    return time.monotonic() + seconds
