"""DNS look-ups with a bounded cache, in which simultaneous askers share one query."""

import asyncio
import time
from typing import NamedTuple

import dns.asyncresolver
import dns.exception
import dns.flags
import dns.name
import dns.rdata
import dns.resolver
from dns.nameserver import Do53Nameserver

from qsend.errors import explain

_CACHE_ENTRIES = 10_000
_LONGEST_TTL = 3600
_LONGEST_NEGATIVE_TTL = 60
_ERROR_TTL = 1
_SILENCE_TTL = 30
_LIFETIME = 15
_MOST_ALIASES = 8


class Answer(NamedTuple):
    records: tuple[dns.rdata.Rdata, ...] = ()
    no_such_name: bool = False
    error: str = ""  # nothing is known either way


class Resolver:
    def __init__(self, servers: list[tuple[str, int]]) -> None:
        self.is_system = not servers
        self._servers = servers
        self._resolver: dns.asyncresolver.Resolver | None = None
        self._cache: dict[tuple[str, str], tuple[Answer, float]] = {}
        self._asking: dict[tuple[str, str], asyncio.Task[Answer]] = {}

    async def lookup(self, name: str, kind: str) -> Answer:
        key = name, kind
        cached = self._cache.get(key)
        if cached and cached[1] > time.monotonic():
            return cached[0]
        if key not in self._asking:
            self._asking[key] = asyncio.create_task(self._ask_and_remember(key))
        return await asyncio.shield(self._asking[key])

    async def _ask_and_remember(self, key: tuple[str, str]) -> Answer:
        try:
            answer, ttl = await self._ask(*key)
        except dns.resolver.NXDOMAIN as error:
            chains = [response.resolve_chaining() for response in error.responses().values()]  # type: ignore[no-untyped-call]
            answer = Answer(no_such_name=True)
            ttl = min([_LONGEST_NEGATIVE_TTL, *(chain.minimum_ttl for chain in chains)])
        except dns.exception.Timeout:
            answer, ttl = Answer(error="no answer from the name server"), _SILENCE_TTL
        except (dns.exception.DNSException, OSError) as error:
            answer, ttl = Answer(error=_describe(error)), _ERROR_TTL
        finally:
            del self._asking[key]
        if len(self._cache) >= _CACHE_ENTRIES:
            self._cache.clear()
        self._cache[key] = answer, time.monotonic() + ttl
        return answer

    async def _ask(self, text: str, kind: str) -> tuple[Answer, int]:
        name = dns.name.from_text(text)
        for _ in range(_MOST_ALIASES):
            found = await self._configured().resolve(
                name, kind, search=False, raise_on_no_answer=False, lifetime=_LIFETIME
            )
            ttl = found.chaining_result.minimum_ttl
            if found.rrset is not None:
                return Answer(tuple(found.rrset)), min(ttl, _LONGEST_TTL)
            if found.canonical_name != name:  # a CNAME that the server may not have followed
                name = found.canonical_name
            elif found.response.flags & (dns.flags.RA | dns.flags.AA):
                return Answer(), min(ttl, _LONGEST_NEGATIVE_TTL)
            else:  # a referral, which must not pass for "no such record"
                return Answer(error="the name server does not recurse"), _ERROR_TTL
        return Answer(error="too many CNAMEs"), _ERROR_TTL

    def _configured(self) -> dns.asyncresolver.Resolver:
        if self._resolver is None:
            resolver = dns.asyncresolver.Resolver(configure=self.is_system)
            if self._servers:
                resolver.nameservers = [Do53Nameserver(*server) for server in self._servers]
            resolver.use_edns(0, 0, 1232)
            self._resolver = resolver
        return self._resolver


def _describe(error: Exception) -> str:
    if isinstance(error, dns.resolver.NoNameservers) and error.kwargs["errors"]:
        return f"the name server gave {error.kwargs['errors'][-1][3]}"
    return explain(error)
