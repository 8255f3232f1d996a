"""An open SMTP connection: pipelined commands, a streamed body, and deadlines on progress."""

import asyncio
import fcntl
import termios
from collections.abc import Iterator

from qsend.model.reply import Junk, Reply, ReplyReader

_CHECKS_PER_TIMEOUT = 4


class Connection(asyncio.Protocol):
    def __init__(self, transport: asyncio.Transport, timeout: float) -> None:
        self.broken = ""  # why it can no longer be used
        self.sent_end_mark = False
        self._transport = transport
        self._previous = transport.get_protocol()
        self._loop = asyncio.get_running_loop()
        self._timeout = timeout
        self._reader = ReplyReader()
        self._expected = 0
        self._waiter: asyncio.Future[None] | None = None
        self._paused = False
        self._steps = 0  # bytes of an unfinished reply do not count, or a trickle would
        self._last_seen = (0, b"", 0)
        self._quiet_checks = 0
        self._watchdog = self._loop.call_later(timeout / _CHECKS_PER_TIMEOUT, self._check)
        transport.set_protocol(self)

    async def ask(self, commands: bytes, count: int = 1) -> list[Reply]:
        """The replies to that many commands, or those that came before the connection broke."""
        if self.broken:
            return []
        self._expected = count
        self._transport.write(commands)
        replies = self._reader.replies
        while len(replies) < count and not self.broken:
            await self._wait()
        self._expected = 0
        answered = replies[:count]
        del replies[:count]
        return answered

    async def send_data(self, blocks: Iterator[bytes], prefix: bytes) -> Reply | None:
        """The reply to the message, or a refusal that interrupted it."""
        self.sent_end_mark = False
        held = prefix + next(blocks, b"")
        for block in blocks:
            if self.broken:
                break
            self._transport.write(held)
            held = block
            await asyncio.sleep(0)
            while self._paused and not self.broken:
                await self._wait()
        if self.broken:
            replies = self._reader.replies
        else:
            self.sent_end_mark = True
            replies = await self.ask(held + b".\r\n")
            if not self.broken and self._transport.get_write_buffer_size():
                self.sent_end_mark = False
                self.abort("a reply before the end of the message")
        return replies[0] if replies and (self.sent_end_mark or replies[0].code >= 400) else None

    def quit(self) -> None:
        """The reply to QUIT changes nothing, so nobody waits for it."""
        if not self.broken:
            self._transport.write(b"QUIT\r\n")
            self._loop.call_later(1, self.abort, "closed")
            self.broken = "closed"

    def abort(self, why: str) -> None:
        """Unlike close, this drops unsent data, which could otherwise complete a message."""
        self.broken = self.broken or why
        self._watchdog.cancel()
        self._transport.abort()
        self._wake()

    def data_received(self, data: bytes) -> None:
        replies = self._reader.replies
        before = len(replies)
        try:
            self._reader.feed(data)
        except Junk as junk:
            self.abort(str(junk))
        if len(replies) > before:
            self._steps += 1
            if replies[-1].code == 421:  # RFC 5321 section 3.8
                self.abort("closed by the server")
            elif len(replies) > self._expected:
                self.abort("a reply out of turn")
            elif len(replies) == self._expected:
                self._wake()

    def connection_lost(self, error: Exception | None) -> None:
        self.broken = self.broken or getattr(error, "strerror", "") or "closed by the server"
        self._watchdog.cancel()
        self._wake()
        self._previous.connection_lost(error)

    def pause_writing(self) -> None:
        self._paused = True

    def resume_writing(self) -> None:
        self._paused = False
        self._wake()

    def _wait(self) -> asyncio.Future[None]:
        self._steps += 1
        self._waiter = self._loop.create_future()
        return self._waiter

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def _check(self) -> None:
        """Time out only when neither a reply nor the upload has moved."""
        seen = self._steps, self._unsent_in_kernel(), self._transport.get_write_buffer_size()
        stalled = seen == self._last_seen and self._waiter and not self._waiter.done()
        self._quiet_checks = self._quiet_checks + 1 if stalled else 0
        self._last_seen = seen
        if self._quiet_checks >= _CHECKS_PER_TIMEOUT:
            self.abort(f"no progress for {self._timeout} seconds")
        else:
            self._watchdog = self._loop.call_later(self._timeout / _CHECKS_PER_TIMEOUT, self._check)

    def _unsent_in_kernel(self) -> bytes:
        """The socket's buffer can hold megabytes of a slow upload."""
        try:
            descriptor = self._transport.get_extra_info("socket").fileno()
            return fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4))
        except (OSError, ValueError, AttributeError):
            return b""
