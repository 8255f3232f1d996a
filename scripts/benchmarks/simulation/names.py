"""The simulated name server: a caching resolver on the contender's own host, which starts empty.

A new question costs a round trip and a repeated one does not, for Postfix has no cache of its own
and counts on this one. Answers are ready-made bytes (RFC 1035 section 4.1).
"""

import asyncio
import socket
import struct
import time
from typing import Any, cast

import dns.name
from dns.rdatatype import MX, SOA, A

from benchmarks.simulation.smtp import Meters

_TTL = 300
_SO_RCVBUFFORCE = 33
_HEADER_SIZE = 12
_ANSWERED = 0x8180  # a response, with recursion desired and available
_NO_SUCH_NAME = _ANSWERED | 3
_THE_NAME_ASKED = b"\xc0\x0c"  # a pointer to the question


def _wire(name: str) -> bytes:
    return dns.name.from_text(name).to_digestable()


def _record(owner: bytes, kind: int, data: bytes) -> bytes:
    return owner + struct.pack("!HHIH", kind, 1, _TTL, len(data)) + data


# A negative answer is cached for as long as its SOA record says (RFC 2308 section 5).
_SOA = _record(_wire("test"), SOA, _wire("test") * 2 + struct.pack("!5I", 1, *[_TTL] * 4))


class NameServer(asyncio.DatagramProtocol):
    def __init__(self, round_trip: float, meters: Meters) -> None:
        self._round_trip = round_trip
        self._meters = meters
        self._records: dict[bytes, dict[int, bytes]] = {}
        self._ignored: set[bytes] = set()
        self._cached_at: dict[tuple[bytes, int], float] = {}

    def publish(self, domain: str, host: str, address: str) -> None:
        """`host` is also the MX of every name just below hosted.DOMAIN."""
        preference = struct.pack("!H", 10)
        exchanger = _record(_THE_NAME_ASKED, MX, preference + _wire(host))
        for name in (domain, f"*.hosted.{domain}"):
            self._records[_wire(name)] = {MX: exchanger}
        self._records[_wire(host)] = {A: _record(_THE_NAME_ASKED, A, socket.inet_aton(address))}

    def ignore(self, domain: str) -> None:
        """Never answer about it, or about a name just below it, such as _mta-sts."""
        self._ignored.add(_wire(domain))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)
        self._later = asyncio.get_running_loop().call_later
        # Thousands of questions may come at once, and a lost one would cost seconds.
        receiver = transport.get_extra_info("socket")
        receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 16 << 20)

    def datagram_received(self, query: bytes, client: Any) -> None:
        self._meters.questions += 1
        name_end = query.index(0, _HEADER_SIZE) + 1
        name = query[_HEADER_SIZE:name_end].lower()
        parent = name[name[0] + 1 :]
        if name in self._ignored or parent in self._ignored:
            return
        kind = int.from_bytes(query[name_end : name_end + 2])
        records = self._records.get(name) or self._records.get(b"\x01*" + parent, {})
        record = records.get(kind)
        flags = _ANSWERED if records else _NO_SUCH_NAME
        header = query[:2] + struct.pack("!5H", flags, 1, bool(record), not record, 0)
        response = header + query[_HEADER_SIZE : name_end + 4] + (record or _SOA)
        now = time.monotonic()
        delay = self._cached_at.setdefault((name, kind), now + self._round_trip) - now
        self._later(max(delay, 0), self._transport.sendto, response, client)
