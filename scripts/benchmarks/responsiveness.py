"""The longest hold of the daemon's loop, seen from outside as the wait for the listener's reply."""

import signal
import socket
import time

from benchmarks import tools
from benchmarks.simulation.smtp import Habit, Mood
from benchmarks.simulation.world import DNS_PORT, domain, simulated
from harness.instance import Instance
from harness.waiting import is_listening, wait_for

RECIPIENTS = 100_000
_SERVERS = 20
_VERP_SENDER = "list-@qsend.test-@[]"
_PAUSE_BETWEEN_PROBES = 0.01
_QUIET_SECONDS = 2
_QUIET_SHARE = 0.1  # of a core; answering the probes takes less


def _longest_wait(instance: Instance, port: int) -> tuple[float, float]:
    """Say NOOP again and again, until the daemon and its writer have nothing else to do.

    Returns the longest wait, and the most CPU time that the loop's thread used in any one. On a
    busy machine only the second is the daemon's own doing.
    """
    longest = most_cpu = 0.0
    wait_for(lambda: is_listening(port))
    schedstat = tools.processes(instance)[0] / "schedstat"

    def loop_cpu() -> float:
        return int(schedstat.read_text().split()[0]) / 1e9

    with socket.create_connection(("127.0.0.1", port)) as link, link.makefile("rb") as replies:
        while True:
            cpu_before = sum(tools.cpu_seconds(instance))
            end = time.perf_counter() + _QUIET_SECONDS
            while (asked := time.perf_counter()) < end:
                used = loop_cpu()
                if not replies.readline().startswith(b"2"):  # the first is the greeting
                    raise RuntimeError("the listener did not answer NOOP")
                longest = max(longest, time.perf_counter() - asked)
                most_cpu = max(most_cpu, loop_cpu() - used)
                time.sleep(_PAUSE_BETWEEN_PROBES)
                link.sendall(b"NOOP\r\n")
            if sum(tools.cpu_seconds(instance)) - cpu_before < _QUIET_SECONDS * _QUIET_SHARE:
                return longest, most_cpu


def _life_of_a_list(title: str, domains: list[str], at_the_flush: Mood) -> None:
    addresses = [f"user{n}@{domains[n % len(domains)]}" for n in range(RECIPIENTS)]
    with (
        simulated([Habit.HEALTHY] * _SERVERS, round_trip=0) as meters,
        tools.qsend(DNS_PORT, aliases="list-default: mail/bounces/") as qsend,
    ):

        def measure(step: str) -> None:
            began = time.perf_counter()
            longest, most_cpu = _longest_wait(qsend, port)
            tools.report(
                f"{title}, {step}",
                f"{longest * 1e3:.0f} ms at most ({most_cpu * 1e3:.0f} of CPU),"
                f" in {time.perf_counter() - began:.0f} s; {tools.peak_megabytes(qsend)}",
            )

        port = qsend.listen()
        qsend.start()
        meters.mood = Mood.CLOSED
        tools.send(qsend, addresses, _VERP_SENDER)
        measure("deferred by closed servers")
        meters.mood = at_the_flush
        qsend.signal(signal.SIGALRM)
        measure(f"flushed, with servers {at_the_flush.name.lower()}")
        qsend.stop()
        qsend.start(wait=False)
        measure("restarted")
        meters.mood = Mood.ACCEPTING
        qsend.signal(signal.SIGALRM)
        measure("delivered")
        meters.mood = Mood.REFUSING
        tools.send(qsend, addresses, _VERP_SENDER)
        measure("bounced")
        # Or some step was taken for finished while it was only waiting.
        refusals = RECIPIENTS * (2 if at_the_flush is Mood.DEFERRING else 1)
        if (meters.arrivals, meters.refusals) != (RECIPIENTS, refusals):
            raise RuntimeError(f"{meters.arrivals} arrivals and {meters.refusals} refusals")
        if not (qsend.is_empty() and qsend.files("mail/bounces/new")):
            raise RuntimeError("the bounce did not arrive")


def verp() -> None:
    _life_of_a_list(f"{RECIPIENTS:,} VERP at one domain", [domain(0)], Mood.DEFERRING)
    hosted = [f"h{n}.hosted.{domain(n % _SERVERS)}" for n in range(RECIPIENTS // 5)]
    _life_of_a_list(f"The same at {len(hosted):,} domains", hosted, Mood.CLOSED)
