"""qsend at its defaults when the simulated internet is silent, crowded or throttling."""

import contextlib
import time

from benchmarks import tools
from benchmarks.simulation.smtp import Habit, Meters, Mood
from benchmarks.simulation.world import DNS_PORT, domain, simulated
from harness.instance import Instance
from harness.waiting import wait_for

_TIME_LIMIT = 60
_UNTIL_IDLE_CONNECTIONS_CLOSE = 6


def _arrival(meters: Meters, count: int, since: float) -> float:
    """Seconds until there have been that many arrivals; infinite if time runs out."""
    with contextlib.suppress(TimeoutError):
        wait_for(lambda: meters.arrivals >= count, _TIME_LIMIT)
        return float(meters.last_arrival - since)
    return float("inf")


def _probe(instance: Instance, meters: Meters) -> float:
    """Seconds from commit to arrival, for a message to the first domain."""
    number = meters.arrivals + 1
    return _arrival(meters, number, tools.send(instance, [f"probe{number}@{domain(0)}"]))


def silence() -> None:
    count = 2000
    for habit in (habit for habit in Habit if habit is not Habit.HEALTHY):
        with simulated([Habit.HEALTHY, *[habit] * count]) as meters, tools.qsend(DNS_PORT) as qsend:
            qsend.start()
            undisturbed = _probe(qsend, meters)
            time.sleep(_UNTIL_IDLE_CONNECTIONS_CLOSE)
            for number in range(1, count + 1):
                tools.send(qsend, [f"user@{domain(number)}"])
            in_the_rush = _probe(qsend, meters)
            time.sleep(_UNTIL_IDLE_CONNECTIONS_CLOSE)
            later = _probe(qsend, meters)
            tools.report(
                f"Healthy mail behind {count:,} silent {habit.value}",
                f"{in_the_rush:.2f} s, later {later:.2f} s (before them {undisturbed:.2f} s),"
                f" {tools.peak_megabytes(qsend)}",
            )


def sessions() -> None:
    """The round trip is long, so that the limit on connections is reached before the CPU's."""
    count, servers = 10_000, 100
    with (
        simulated([Habit.HEALTHY] * servers, tls=True, round_trip=0.3) as meters,
        tools.qsend(DNS_PORT) as qsend,
    ):
        tools.fill(qsend, ([f"user{n}@{domain(n % servers)}"] for n in range(count)))
        qsend.start()
        wait_for(lambda: meters.arrivals_by_tls == count, tools.PATIENCE)
        tools.report(
            f"With {meters.most_tls_sessions} TLS sessions open", tools.peak_megabytes(qsend)
        )


def throttle() -> None:
    count, seconds = 2000, 6
    with simulated([Habit.HEALTHY]) as meters, tools.qsend(DNS_PORT) as qsend:
        meters.mood = Mood.THROTTLING
        tools.fill(qsend, ([f"user{n}@{domain(0)}"] for n in range(count)))
        qsend.start()
        time.sleep(seconds)
        tools.report(f"Connections drawn by {seconds} s of 421 to MAIL", str(meters.connections))
        meters.mood, lifted = Mood.ACCEPTING, time.perf_counter()
        first = _arrival(meters, 1, lifted)
        last = _arrival(meters, count, lifted)
        tools.report(
            "Once the throttle is lifted",
            f"the first message in {first:.1f} s,"
            f" {meters.arrivals:,} of {count:,} in {min(last, _TIME_LIMIT):.1f} s",
        )
