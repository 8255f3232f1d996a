"""The simulation as a whole, in a process of its own. It needs harness.namespace."""

import asyncio
import contextlib
import functools
import multiprocessing
import resource
import socket
import ssl
import time
from collections.abc import Iterator
from multiprocessing.synchronize import Event

import trustme
import uvloop

from benchmarks.simulation.names import NameServer
from benchmarks.simulation.smtp import Habit, MailServer, Meters, Session
from harness.waiting import wait_for

ROUND_TRIP = 0.08
DNS_PORT = 53


def domain(number: int) -> str:
    return f"d{number}.test"


def _address(number: int) -> str:
    return f"127.1.{number // 250}.{number % 250 + 1}"


@contextlib.contextmanager
def simulated(
    habits: list[Habit], tls: bool = False, round_trip: float = ROUND_TRIP
) -> Iterator[Meters]:
    """`domain(n)` has an MX name and an address of its own, and behaves as `habits[n]` says."""
    processes = multiprocessing.get_context("spawn")
    meters, ready = processes.RawValue(Meters), processes.Event()
    process = processes.Process(target=_run, args=(habits, tls, round_trip, meters, ready))
    process.start()
    try:
        wait_for(lambda: ready.is_set() or not process.is_alive())
        if not ready.is_set():
            raise RuntimeError("the simulated internet did not start")
        yield meters
        if not process.is_alive():
            raise RuntimeError("the simulated internet ended early")
        if meters.repeats:
            raise RuntimeError(f"{meters.repeats} recipients got their message again")
    finally:
        process.kill()
        process.join()


def _run(habits: list[Habit], tls: bool, round_trip: float, meters: Meters, ready: Event) -> None:
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    uvloop.run(_serve(habits, _tls_context() if tls else None, round_trip, meters, ready))


async def _serve(
    habits: list[Habit], tls: ssl.SSLContext | None, round_trip: float, meters: Meters, ready: Event
) -> None:
    loop = asyncio.get_running_loop()
    names = NameServer(round_trip, meters)
    await loop.create_datagram_endpoint(lambda: names, ("127.0.0.1", DNS_PORT))
    kept_open: list[object] = []
    for number, habit in enumerate(habits):
        name, endpoint = f"mx.{domain(number)}", (_address(number), 25)
        if habit is Habit.SILENT_IN_DNS:
            names.ignore(domain(number))
            continue
        names.publish(domain(number), name, endpoint[0])
        if habit is Habit.SILENT_AT_CONNECT:
            # Linux drops a SYN while the listener's queue is full, as a firewall would.
            kept_open.append(socket.create_server(endpoint, backlog=0))
            kept_open.append(socket.create_connection(endpoint))
        else:
            server = MailServer(name.encode(), habit, tls, round_trip, meters, set())
            new_session = functools.partial(Session, server)
            kept_open.append(await loop.create_server(new_session, *endpoint, backlog=1000))
    ready.set()
    cpu_at_start = time.process_time()
    while True:
        await asyncio.sleep(0.1)
        meters.cpu_seconds = time.process_time() - cpu_at_start


def _tls_context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    trustme.CA().issue_cert("mx.test").configure_cert(context)
    context.num_tickets = 1  # as Postfix's server sends
    return context
