"""The helper process that makes changes durable, in batches.

A thread would do, but it would fight the loop for the interpreter's lock at every system call,
which slows both. The helper shares the spool's lock and ends when the daemon does.
"""

import asyncio
import contextlib
import os
import pickle
import signal
import socket
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, TypeVarTuple

from qsend.errors import explain
from qsend.logs.log import Log
from qsend.spool import durable
from qsend.spool.store import Store

Arguments = TypeVarTuple("Arguments")

STUCK_SECONDS = 10

_LARGEST_BATCH = 100  # each change may hold a descriptor open
_LONGEST_PAUSE = 5
_READ_SIZE = 1 << 18
_HELPER_DIED = 111


class Writer:
    def __init__(self, store: Store, log: Log, spool_lock: int) -> None:
        self._log = log
        self._loop = asyncio.get_running_loop()
        self._futures: dict[int, asyncio.Future[None]] = {}
        self._requests: list[tuple[int, str, tuple[object, ...]]] = []
        self._last_key = 0
        self._last_progress = 0.0
        self._unsent = bytearray()
        self._received = bytearray()
        self._link, theirs = socket.socketpair()
        self._wait_for_helper = start_helper(theirs, store, spool_lock)
        self._link.setblocking(False)
        self._loop.add_reader(self._link.fileno(), self._receive)

    def apply(
        self, change: Callable[[*Arguments], durable.Change], *arguments: *Arguments
    ) -> asyncio.Future[None]:
        """`change` is a method of the store."""
        if not self._requests:
            self._loop.call_soon(self._submit)
            if not self._futures:
                self._last_progress = self._loop.time()
        self._last_key += 1
        self._requests.append((self._last_key, change.__name__, arguments))
        future = self._futures[self._last_key] = self._loop.create_future()
        return future

    async def insist(
        self, change: Callable[[*Arguments], durable.Change], *arguments: *Arguments
    ) -> None:
        """For a change that must not be dropped, since the work behind it would be repeated."""
        pause = 0.0
        while True:
            try:
                return await self.apply(change, *arguments)
            except OSError as error:
                if not pause:
                    self._log.alert(f"cannot update the spool, will keep trying: {explain(error)}")
                pause = min(pause * 2 or 0.1, _LONGEST_PAUSE)
                await asyncio.sleep(pause)

    def stuck_seconds(self) -> int:
        """How long the helper has had work and finished none, or 0 if that is not yet long."""
        silence = int(self._loop.time() - self._last_progress) if self._futures else 0
        return silence if silence >= STUCK_SECONDS else 0

    async def close(self) -> None:
        while self._futures:
            await asyncio.sleep(0.001)
        self._loop.remove_reader(self._link.fileno())
        self._link.close()
        self._wait_for_helper()

    def _submit(self) -> None:
        self._log.flush()  # a result is in the log before its message can leave the spool
        backed_up = bool(self._unsent)
        self._unsent += _frame(self._requests)
        self._requests = []
        if not backed_up:
            self._send()
            if self._unsent:
                self._loop.add_writer(self._link.fileno(), self._send_more)

    def _send(self) -> None:
        with contextlib.suppress(BlockingIOError):
            del self._unsent[: self._link.send(self._unsent)]

    def _send_more(self) -> None:
        self._send()
        if not self._unsent:
            self._loop.remove_writer(self._link.fileno())

    def _receive(self) -> None:
        try:
            data = self._link.recv(65536)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:  # nobody knows which changes were made; recovery at the next start will
            self._log.alert("the spool writer has died; exiting")
            self._log.flush()
            os._exit(_HELPER_DIED)
        self._received += data
        self._last_progress = self._loop.time()
        for key, error in _unframe(self._received):
            future = self._futures.pop(key)
            if not future.cancelled():
                future.set_exception(error) if error else future.set_result(None)


def start_helper(link: socket.socket, store: Store, spool_lock: int) -> Callable[[], object]:
    """Call before any thread is started. Returns a function that waits for the helper's end."""
    if pid := os.fork():
        link.close()
        return lambda: os.waitpid(pid, 0)
    try:
        signal.set_wakeup_fd(-1)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGALRM):
            signal.signal(number, signal.SIG_IGN)
        for descriptor in map(int, os.listdir("/dev/fd")):
            if descriptor > 2 and descriptor not in (link.fileno(), spool_lock):
                with contextlib.suppress(OSError):
                    os.close(descriptor)
        serve(link, store)
    finally:
        os._exit(0)


def serve(link: socket.socket, store: Store) -> None:
    batch, received = durable.Batch(), bytearray()
    waiting: deque[tuple[int, durable.Change]] = deque()
    while True:
        with contextlib.suppress(BlockingIOError):
            if not (data := link.recv(_READ_SIZE, socket.MSG_DONTWAIT if batch or waiting else 0)):
                return
            received += data
            for key, name, arguments in _unframe(received):
                waiting.append((key, getattr(store, name)(*arguments)))
        for _ in range(min(len(waiting), _LARGEST_BATCH - len(batch))):
            batch.add(*waiting.popleft())
        if ended := batch.step():
            link.sendall(_frame(ended))


def _frame(items: list[Any]) -> bytes:
    data = pickle.dumps(items)
    return len(data).to_bytes(4) + data


def _unframe(buffer: bytearray) -> Iterator[Any]:
    while len(buffer) >= (end := 4 + int.from_bytes(buffer[:4])):
        yield from pickle.loads(buffer[4:end])
        del buffer[:end]
