"""The simulated mail servers.

Whatever arrives together is answered together, one round trip later, TLS records included. So a
client pays for each time that it waits, and not for each reply.
"""

import asyncio
import ctypes
import enum
import socket
import ssl
import time
from typing import NamedTuple, cast

_EXTENSIONS = b"250-PIPELINING\r\n250-8BITMIME\r\n250-ENHANCEDSTATUSCODES\r\n250 DSN\r\n"
_OK = b"250 2.0.0 ok\r\n"
_OUT_OF_ORDER = b"503 5.5.1 not now\r\n"
_END_OF_DATA = b"\r\n.\r\n"


class Habit(enum.Enum):
    HEALTHY = "healthy"
    SILENT_AT_CONNECT = "at connect"
    SILENT_AT_GREETING = "at the greeting"
    SILENT_IN_TRANSACTION = "in mid-transaction"
    SILENT_IN_DNS = "in DNS"


class Mood(enum.IntEnum):
    """How every server answers at present."""

    ACCEPTING = 0
    CLOSED = 1  # 421 in place of the greeting
    THROTTLING = 2  # 421 to MAIL
    DEFERRING = 3  # 452 to RCPT
    REFUSING = 4  # 550 to RCPT


_REFUSALS = {
    Mood.DEFERRING: b"452 4.2.2 mailbox full\r\n",
    Mood.REFUSING: b"550 5.1.1 no such user\r\n",
}


class Meters(ctypes.Structure):
    """Memory that the simulation shares with the benchmark, which sets `mood`."""

    _fields_ = (
        ("questions", ctypes.c_long),
        ("connections", ctypes.c_long),
        ("tls_sessions", ctypes.c_long),  # open at this moment
        ("most_tls_sessions", ctypes.c_long),
        ("arrivals", ctypes.c_long),  # recipients, each counted once
        ("arrivals_by_tls", ctypes.c_long),
        ("repeats", ctypes.c_long),
        ("refusals", ctypes.c_long),  # of recipients
        ("last_arrival", ctypes.c_double),  # by time.perf_counter
        ("cpu_seconds", ctypes.c_double),
        ("mood", ctypes.c_int),
    )


class MailServer(NamedTuple):
    name: bytes
    habit: Habit
    tls: ssl.SSLContext | None
    round_trip: float
    meters: Meters
    served: set[bytes]  # recipients, of which a benchmark must use each only once


class _Tls:
    """TLS in memory, so that its records can be delayed like any other bytes."""

    def __init__(self, context: ssl.SSLContext) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = context.wrap_bio(self._incoming, self._outgoing, server_side=True)

    def decrypt(self, records: bytes) -> bytes:
        self._incoming.write(records)
        text = b""
        try:
            while self._incoming.pending and (piece := self._session.read(1 << 14)):
                text += piece
        except ssl.SSLWantReadError:
            pass
        return text

    def encrypt(self, text: bytes) -> bytes:
        """With whatever the handshake has to say."""
        if text:
            self._session.write(text)
        return self._outgoing.read()


class Session(asyncio.Protocol):
    def __init__(self, server: MailServer) -> None:
        self._server = server
        self._meters = server.meters
        self._later = asyncio.get_running_loop().call_later
        self._unread = b""
        self._tls: _Tls | None = None
        self._recipients: list[bytes] | None = None  # None outside a transaction
        self._in_data = False
        self._is_deaf = server.habit is Habit.SILENT_AT_GREETING

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._socket = transport.get_extra_info("socket")
        self._meters.connections += 1
        if not self._is_deaf:
            self._later(self._server.round_trip, self._greet)  # after SYN and SYN-ACK

    def _greet(self) -> None:
        greeting = b"220 %s ESMTP\r\n" % self._server.name
        if self._meters.mood == Mood.CLOSED:
            greeting = self._hang_up(b"421 4.3.2 not in service\r\n")
        self._later(self._server.round_trip, self._send, greeting)

    def connection_lost(self, error: Exception | None) -> None:
        self._meters.tls_sessions -= bool(self._tls)

    def data_received(self, data: bytes) -> None:
        if self._is_deaf:
            return
        tls = self._tls  # as it is before a STARTTLS, whose reply goes in the clear
        self._unread += tls.decrypt(data) if tls else data
        replies = b""
        while not self._is_deaf and (reply := self._next_reply()):
            replies += reply
        if wire := tls.encrypt(replies) if tls else replies:
            self._later(self._server.round_trip, self._send, wire)
        else:  # a delayed ACK would add 40 ms for a client that uses Nagle's algorithm
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _send(self, wire: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(wire)

    def _next_reply(self) -> bytes:
        unit, end, rest = self._unread.partition(_END_OF_DATA if self._in_data else b"\r\n")
        if not end:
            return b""
        self._unread = rest
        return self._accept() if self._in_data else self._obey(unit)

    def _obey(self, line: bytes) -> bytes:
        match line[:4].upper():
            case b"MAIL" if self._meters.mood == Mood.THROTTLING:
                return self._hang_up(b"421 4.7.0 too much mail, try again later\r\n")
            case b"MAIL" if self._server.habit is Habit.SILENT_IN_TRANSACTION:
                self._is_deaf = True
                return b""
            case b"MAIL" if self._recipients is None:
                self._recipients = []
                return _OK
            case b"RCPT" if self._meters.mood in _REFUSALS:
                self._meters.refusals += 1
                return _REFUSALS[self._meters.mood]
            case b"RCPT" if self._recipients is not None:
                self._recipients.append(line.partition(b">")[0])
                return _OK
            case b"DATA" if self._recipients:
                self._in_data = True
                return b"354 go ahead\r\n"
            case b"RSET":
                self._recipients = None
                return _OK
            case b"EHLO":
                offer = b"250-STARTTLS\r\n" if self._server.tls and not self._tls else b""
                return b"250-%s\r\n%s%s" % (self._server.name, offer, _EXTENSIONS)
            case b"STAR" if self._server.tls and not self._tls:
                self._tls, meters = _Tls(self._server.tls), self._meters
                meters.tls_sessions += 1
                meters.most_tls_sessions = max(meters.most_tls_sessions, meters.tls_sessions)
                return b"220 2.0.0 go ahead\r\n"
            case b"QUIT":
                return self._hang_up(b"221 2.0.0 bye\r\n")
        return _OUT_OF_ORDER

    def _hang_up(self, last_words: bytes) -> bytes:
        self._is_deaf = True
        self._later(self._server.round_trip + 0.005, self._transport.close)  # behind the reply
        return last_words

    def _accept(self) -> bytes:
        meters, served = self._meters, self._server.served
        meters.last_arrival = time.perf_counter()
        for recipient in self._recipients or ():
            if recipient in served:
                meters.repeats += 1
            else:
                served.add(recipient)
                meters.arrivals_by_tls += bool(self._tls)
                meters.arrivals += 1
        self._recipients, self._in_data = None, False
        return b"250 2.0.0 queued\r\n"
