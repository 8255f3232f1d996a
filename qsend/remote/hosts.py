"""The addresses to try for a destination, best first (RFC 5321 section 5.1)."""

import asyncio
import itertools
import random
import socket
from collections.abc import Callable, Coroutine, Iterable
from typing import NamedTuple, TypeVar

from dns.rdtypes.ANY.MX import MX

from qsend.config import network
from qsend.config.files import is_host_name
from qsend.config.settings import Settings
from qsend.model import address
from qsend.model.destination import Destination, Host, Location
from qsend.model.result import DELAYED, FAILED, Result
from qsend.remote.resolver import Answer, Resolver

T = TypeVar("T")

MOST_ADDRESSES = 6
_GRACE_SECONDS = 1
_LATE = "no answer in time"
_MOST_EXCHANGERS = 20
_ADDRESSES_PER_HOST = 3  # while other hosts remain, so that one cannot use up the attempt


class NoHosts(Exception):
    def __init__(self, action: str, status: str, text: str) -> None:
        self.result = Result(action, status, text)


class _Exchanger(NamedTuple):
    preference: int
    name: str
    ips: list[str]
    error: str


class HostFinder:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._resolver = Resolver(settings.resolvers)

    async def locate(self, destination: Destination) -> Location:
        try:
            return Location(await self.find(destination), (), 60)
        except NoHosts as none:
            return Location((), [none.result], 1)

    async def find(self, destination: Destination) -> list[Host]:
        name = destination.name
        if destination.relay:
            exchangers = [await self._relay(name)]
        else:
            exchangers = self._usable(await self._exchangers(name), destination)
        if source := self._settings.outgoingip:
            exchangers = [
                each._replace(ips=[ip for ip in each.ips if (":" in ip) == (":" in source)])
                for each in exchangers
            ]
        way = destination.port, (destination.tls, destination.implicit_tls, destination.login)
        hosts = [Host(e.name, ip, *way) for e in exchangers for ip in e.ips[:_ADDRESSES_PER_HOST]]
        hosts += [Host(e.name, ip, *way) for e in exchangers for ip in e.ips[_ADDRESSES_PER_HOST:]]
        if not hosts:
            raise NoHosts(DELAYED, "4.4.4", f"{name} has no address in outgoingip's IP family.")
        by_ip: dict[str, Host] = {}
        for host in hosts:
            by_ip.setdefault(host.ip, host)  # the best name, which its certificate should have
        return list(by_ip.values())[:MOST_ADDRESSES]

    async def _relay(self, name: str) -> _Exchanger:
        if name == "localhost":  # RFC 6761 section 6.3
            return _Exchanger(0, name, ["127.0.0.1", "::1"], "")
        if self._resolver.is_system and not network.as_ip(name):
            relay = await _system_lookup(name)
        else:
            relay = await self._resolve(0, name)
        if not relay.ips:
            cause = relay.error or "it has no address"
            raise NoHosts(DELAYED, "4.4.3", f"Cannot find the relay {name}: {cause}.")
        return relay

    async def _exchangers(self, domain: str) -> list[_Exchanger]:
        if address.is_literal(domain) and network.as_ip(domain):
            return [await self._resolve(0, domain)]
        if not is_host_name(domain):
            raise NoHosts(FAILED, "5.1.3", f"The domain {domain!r} is not a valid name.")
        answer = await self._resolver.lookup(domain, "MX")
        if answer.error:
            raise NoHosts(DELAYED, "4.4.3", f"Cannot look up the MX of {domain}: {answer.error}.")
        records = [record for record in answer.records if isinstance(record, MX)]
        if not records:
            itself = None if answer.no_such_name else await self._resolve(0, domain)
            if itself and (itself.ips or itself.error):
                return [itself]
            raise NoHosts(FAILED, "5.1.2", f"Sorry, I couldn't find any host named {domain}.")
        named = [(r.preference, r.exchange.to_text(True).lower()) for r in records]
        named = [(preference, name) for preference, name in named if name != "."]
        if not named:  # RFC 7505 section 4.1
            raise NoHosts(FAILED, "5.1.10", f"{domain} declares that it accepts no mail (null MX).")
        named.sort(key=lambda pair: (pair[0], random.random()))
        del named[_MOST_EXCHANGERS:]
        found = await _best_first(itertools.starmap(self._resolve, named), lambda e: bool(e.ips))
        return [e or _Exchanger(*pair, [], _LATE) for e, pair in zip(found, named, strict=True)]

    async def _resolve(self, preference: int, name: str) -> _Exchanger:
        if ip := network.as_ip(name):
            return _Exchanger(preference, name, [ip], "")
        # Asked separately, so that a broken AAAA answer does not hide a good A.
        lookups = (self._resolver.lookup(name, kind) for kind in ("A", "AAAA"))
        found = await _best_first(lookups, lambda answer: bool(answer.records))
        answers = [answer or Answer(error=_LATE) for answer in found]
        families = [random.sample(answer.records, len(answer.records)) for answer in answers]
        mixed = itertools.chain.from_iterable(itertools.zip_longest(*families))
        ips = [str(network.parse_ip(record.to_text())) for record in mixed if record is not None]
        return _Exchanger(preference, name, ips, answers[0].error or answers[1].error)

    def _usable(self, exchangers: list[_Exchanger], destination: Destination) -> list[_Exchanger]:
        """Without this host and any worse, and without loopback unless that is allowed."""
        domain = destination.name
        ours = [e.preference for e in exchangers if self._is_this_host(e, destination.port)]
        better = [e for e in exchangers if not ours or e.preference < ours[0]]
        usable = better
        if not self._settings.allowloopbackmx:
            usable = [e._replace(ips=[i for i in e.ips if not _is_loopback(i)]) for e in better]
        if any(e.ips for e in usable):
            return usable
        if unsure := next((e for e in better if e.error), None):
            raise NoHosts(DELAYED, "4.4.3", f"Cannot look up {unsure.name}: {unsure.error}.")
        if ours or any(e.ips for e in better):
            text = f"Mail for {domain} would loop back to this host, which does not handle it."
            raise NoHosts(FAILED, "5.4.6", text)
        raise NoHosts(FAILED, "5.4.4", f"No mail server listed for {domain} has an address.")

    def _is_this_host(self, exchanger: _Exchanger, port: int) -> bool:
        settings = self._settings
        return exchanger.name == settings.me.lower() or any(
            (ip, port) in settings.listen or (not _is_loopback(ip) and is_own_address(ip))
            for ip in exchanger.ips
        )


async def _best_first(
    lookups: Iterable[Coroutine[object, None, T]], is_usable: Callable[[T], bool]
) -> list[T | None]:
    """Once one look-up is usable, those after it get only a moment more."""
    tasks = [asyncio.create_task(lookup) for lookup in lookups]
    try:
        for task in tasks:
            if is_usable(await task):
                break
        await asyncio.wait(tasks, timeout=_GRACE_SECONDS)
        return [task.result() if task.done() else None for task in tasks]
    finally:
        for task in tasks:
            task.cancel()


def _is_loopback(ip: str) -> bool:
    parsed = network.parse_ip(ip)
    return parsed.is_loopback or parsed.is_unspecified


def is_own_address(ip: str) -> bool:
    """Asks the kernel which source address it would use. No packet is sent."""
    try:
        with socket.socket(
            socket.AF_INET6 if ":" in ip else socket.AF_INET, socket.SOCK_DGRAM
        ) as s:
            s.connect((ip, 9))
            return bool(s.getsockname()[0] == ip)
    except OSError:
        return False


async def _system_lookup(name: str) -> _Exchanger:
    """Relays are often named only in /etc/hosts."""
    try:
        found = await asyncio.get_running_loop().getaddrinfo(name, 0, type=socket.SOCK_STREAM)
    except OSError as error:
        return _Exchanger(0, name, [], str(error.strerror))
    return _Exchanger(0, name, [str(entry[4][0]) for entry in found], "")
