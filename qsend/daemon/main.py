"""qsend run: start-up, signals, housekeeping and shutdown."""

import asyncio
import contextlib
import gc
import json
import os
import resource
import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import uvloop

from qsend.config import aliases
from qsend.config.settings import load_settings
from qsend.daemon.listener import Listener, bind_unix
from qsend.daemon.service import Service
from qsend.errors import QsendError, SpoolError, explain
from qsend.local.courier import LocalCourier
from qsend.logs.log import Log
from qsend.model.text import printable
from qsend.remote.courier import RemoteCourier
from qsend.spool import durable, lock, recovery
from qsend.spool.home import CONTROL_SOCKET, Home

CANNOT_START = 111

_HOUSEKEEPING_SECONDS = 1500
_MOST_THREADS = 256  # each running program has one; they are started only as needed


def run(home: Home, once: bool, to_stdout: bool) -> int:
    os.umask(0o027)
    with contextlib.suppress(ValueError, OSError):
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    gc.freeze()
    return uvloop.run(_main(home, once, to_stdout))


async def _main(home: Home, once: bool, to_stdout: bool) -> int:
    daemon = _Daemon(home, Log(home, to_stdout))
    may_log = to_stdout
    try:
        home.take_over()
        may_log = True
        await daemon.start(once)
    except (QsendError, OSError) as error:
        if may_log:
            daemon.log.alert(f"cannot start: {explain(error)}")
            daemon.log.flush()
        print(f"qsend: cannot start: {printable(explain(error))}", file=sys.stderr)
        return CANNOT_START
    await daemon.serve(once)
    return 0


class _Daemon:
    def __init__(self, home: Home, log: Log) -> None:
        self.log = log
        self._home = home
        self._signals: asyncio.Queue[int] = asyncio.Queue()
        self._loop = loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(_MOST_THREADS))
        loop.set_exception_handler(
            lambda _, what: log.alert(
                f"internal error: {what['message']}: {what.get('exception')!r}"
            )
        )
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGALRM):
            loop.add_signal_handler(number, self._signals.put_nowait, number)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [number])

    async def start(self, once: bool) -> None:
        home, log = self._home, self.log
        os.chdir(home.path)
        if lock.attempt(home, lock.DAEMON) is None:
            raise SpoolError(f"another qsend is already running in {home.path}")
        self._once, self._settings_read = once, time.time()
        self._reload_refused: str | None = None
        settings = load_settings(home.path)
        self._service = service = Service(home, settings, log, lock.wait_for(home, lock.WRITER))
        self._listener = Listener(service.store, service.arrivals, service.tasks, log)
        if not once:
            await self._listener.configure(settings)
        self._socket_path = f"{home.run}/{CONTROL_SOCKET}"
        self._orders = await asyncio.start_unix_server(
            lambda reader, writer: service.tasks.spawn(self._serve_order(reader, writer)),
            sock=bind_unix(self._socket_path, 0o600),
        )
        service.pickup.watch()
        log.daemon("start", os.getpid())
        service.scheduler.start(LocalCourier(home, settings), RemoteCourier(settings, log.warning))
        self._keep_house()
        _tell_systemd("READY=1")

    async def serve(self, once: bool) -> None:
        service = self._service
        watcher = asyncio.create_task(self._stop_when_idle()) if once else None
        while (number := await self._signals.get()) not in (signal.SIGTERM, signal.SIGINT):
            if number == signal.SIGALRM:
                service.scheduler.flush()
            else:
                await self._reload()
            service.tasks.spawn(service.pickup.sweep())
        _tell_systemd("STOPPING=1")
        if watcher:
            watcher.cancel()
        self._housekeeping.cancel()
        self._orders.close()
        durable.discard(self._socket_path)
        self._listener.close()
        service.scheduler.stop()
        await service.close()
        service.scheduler.forgive()  # says QUIT on the idle connections
        self.log.daemon("stop", os.getpid())
        self.log.flush()

    async def _stop_when_idle(self) -> None:
        while self._service.tasks or self._service.scheduler.is_busy:
            await asyncio.sleep(0.005)
        self._signals.put_nowait(signal.SIGTERM)

    async def _serve_order(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        """One line of JSON each way."""
        try:
            if request := await reader.readline():
                writer.write(json.dumps(await self._answer(json.loads(request))).encode() + b"\n")
        finally:
            writer.close()

    async def _answer(self, request: dict[str, Any]) -> dict[str, Any]:
        if request["order"] == "status":
            return {
                "pid": os.getpid(),
                "settings_read": self._settings_read,
                "reload_refused": self._reload_refused,
                "writer_stuck_seconds": self._service.writer.stuck_seconds(),
            }
        if request["order"] == "reload":
            await self._reload()
            self.log.flush()
            return {"pid": os.getpid(), "problem": self._reload_refused}
        return await self._service.orders.answer(request)

    async def _reload(self) -> None:
        self.log.reopen()
        began = time.time()
        try:
            settings = load_settings(self._home.path)
            if not self._once:
                await self._listener.configure(settings)
        except Exception as error:
            self._reload_refused = explain(error)
            self.log.alert(f"keeping the old settings: {explain(error)}")
        else:
            self._settings_read, self._reload_refused = began, None
            self._service.configure(settings)
            self.log.daemon("reload", os.getpid())

    def _keep_house(self) -> None:
        self._service.tasks.spawn(self._service.pickup.sweep())
        self._service.tasks.spawn(self._sweep_debris())
        self._housekeeping = self._loop.call_later(_HOUSEKEEPING_SECONDS, self._keep_house)

    async def _sweep_debris(self) -> None:
        settings = self._service.settings
        maildirs = {
            os.path.join(self._home.path, target)
            for targets in settings.router.aliases.values()
            for target in filter(aliases.is_maildir, targets)
        }
        try:
            await asyncio.to_thread(
                recovery.sweep,
                self._service.store,
                maildirs,
                time.time(),
                settings.schedule.lifetime,
            )
        except OSError as error:
            self.log.warning(f"cannot clear away old files: {explain(error)}")


def _tell_systemd(state: str) -> None:
    """sd_notify(3)."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(state.encode(), "\0" + path[1:] if path.startswith("@") else path)
