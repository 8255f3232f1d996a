"""Opening a session with aiosmtplib: connect, greeting, EHLO, STARTTLS, AUTH."""

import asyncio
import functools
import os
import socket
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

import aiosmtplib

from qsend.config.settings import Settings
from qsend.model.destination import Destination, Host
from qsend.model.result import DELAYED, Result
from qsend.remote import login
from qsend.remote.connection import Connection

_LONGEST_OPENING_WAIT = 300  # RFC 5321 section 4.5.3.2.1

# Bounce parsers match the wording of the first two.
_GREETING = "4.4.2", "greeting failed"
_HELLO = "4.4.2", "my name was rejected"
_TLS = "4.7.5", "TLS failed"
_LOGIN = "4.7.8", "the login failed"


@dataclass(slots=True)
class Session:
    connection: Connection
    host: Host
    extensions: dict[str, str]  # by lower-case keyword
    tls: str
    policy: str = ""
    lmtp: bool = False
    fell_back: bool = False  # to clear text, after TLS failed
    opened: float = field(default_factory=time.monotonic)
    transactions: int = 0
    needs_reset: bool = False

    def result(
        self, action: str, status: str, text: str, reply: str = "", closing: str = ""
    ) -> Result:
        return Result(action, status, text, reply, closing, self.host.name, self.host.ip, self.tls)


class NoSession(Exception):
    def __init__(self, host: Host, status: str, text: str, reply: str = "") -> None:
        self.result = Result(DELAYED, status, text, reply, host=host.name, ip=host.ip)

    @property
    def is_about_terms(self) -> bool:
        """The server is there, but cannot meet this host's terms. Other mail may get through."""
        return self.result.status in (_TLS[0], _LOGIN[0])

    @property
    def is_login(self) -> bool:
        return self.result.status == _LOGIN[0]


class Dialer:
    def __init__(self, settings: Settings, warn: Callable[[str], None]) -> None:
        self._settings = settings
        self._warn = warn

    async def open(self, host: Host, destination: Destination) -> Session:
        try:
            return await self._open(host, destination, destination.tls)
        except NoSession as failure:
            optional = destination.tls == "may" and not destination.implicit_tls
            if not (optional and failure.result.status == _TLS[0]):
                raise
            self._warn(f"{host.name}: {failure.result.text} Trying again in the clear.")
            return await self._open(host, destination, "none")

    @functools.cached_property
    def _verifying_context(self) -> ssl.SSLContext:
        return ssl.create_default_context(cafile=self._settings.tlscafile or None)

    @functools.cached_property
    def _trusting_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
        return context

    async def _open(self, host: Host, destination: Destination, policy: str) -> Session:
        context = self._verifying_context if policy == "verify" else self._trusting_context
        client = aiosmtplib.SMTP(
            sock=await self._connect(host, destination.port),
            hostname=host.name.strip("[]").removeprefix("ipv6:"),  # for SNI and the certificate
            local_hostname=self._settings.helohost,
            use_tls=destination.implicit_tls,
            start_tls=False,
            tls_context=context,
            timeout=min(self._settings.timeoutremote, _LONGEST_OPENING_WAIT),
        )
        stage = _GREETING
        try:
            await client.connect()
            stage = _HELLO
            await _hello(client)
            if policy != "none" and not destination.implicit_tls:
                stage = _TLS
                await _start_tls(client, policy)
            if destination.login:
                stage = _LOGIN
                await login.log_in(client, destination.login)
            if not client.is_connected:
                raise aiosmtplib.SMTPServerDisconnected("closed by the server")
        except BaseException as error:
            if client.transport:
                cast(asyncio.Transport, client.transport).abort()
            if not isinstance(error, aiosmtplib.SMTPException | OSError | UnicodeError):
                raise
            raise _failure(host, stage, error) from None
        transport = cast(asyncio.Transport, client.transport)
        secured = transport.get_extra_info("ssl_object")
        return Session(
            Connection(transport, self._settings.timeoutremote),
            host,
            client.esmtp_extensions,
            secured.version() + " verified" * (policy == "verify") if secured else "",
        )

    async def _connect(self, host: Host, port: int) -> socket.socket:
        sock = None
        try:
            sock = socket.socket(socket.AF_INET6 if ":" in host.ip else socket.AF_INET)
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._settings.outgoingip:
                sock.bind((self._settings.outgoingip, 0))
            async with asyncio.timeout(self._settings.timeoutconnect):
                await asyncio.get_running_loop().sock_connect(sock, (host.ip, port))
        except BaseException as error:
            if sock:
                sock.close()
            if not isinstance(error, OSError):
                raise
            cause = os.strerror(error.errno) if error.errno else "timed out"
            text = f"Cannot connect to {host.name} ({host.ip} port {port}): {cause}."
            raise NoSession(host, "4.4.1", text) from None
        return sock


async def _hello(client: aiosmtplib.SMTP) -> None:
    try:
        await client.ehlo()
    except aiosmtplib.SMTPHeloError as refusal:
        if refusal.code < 500:
            raise
        await client.helo()  # RFC 5321 section 3.2


async def _start_tls(client: aiosmtplib.SMTP, policy: str) -> None:
    if not client.supports_extension("starttls"):
        if policy == "may":
            return
        raise aiosmtplib.SMTPException(f"STARTTLS is not offered, and the policy is {policy}")
    await client.starttls()
    await _hello(client)


def _failure(host: Host, stage: tuple[str, str], error: Exception) -> NoSession:
    cause = error.__cause__ if isinstance(error.__cause__, ssl.SSLError) else error
    status, what = _TLS if isinstance(cause, ssl.SSLError) else stage
    text = f"Connected to {host.ip} but {what}."
    if isinstance(cause, aiosmtplib.SMTPResponseException) and cause.code > 0:
        *lines, last = cause.message.split("\n")
        reply = "".join(f"{cause.code}-{line}\n" for line in lines) + f"{cause.code} {last}"
        return NoSession(host, status, text, reply)
    # The library's connect errors wrap the one that says what happened.
    cause = cause.__cause__ if type(cause) is aiosmtplib.SMTPConnectError else cause  # type: ignore[assignment]
    detail = getattr(cause, "verify_message", "") or getattr(cause, "message", "") or str(cause)
    return NoSession(host, status, f"{text} ({detail[:300] or type(cause).__name__})")
