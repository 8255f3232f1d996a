"""qsend and Postfix on a simulated internet, each at its default limits."""

import bisect
import contextlib
import itertools
import os
import random
import smtplib
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks import tools
from benchmarks.simulation.smtp import Habit
from benchmarks.simulation.world import DNS_PORT, domain, simulated
from harness.postfix import Postfix
from harness.waiting import wait_for

TIME_LIMIT = 60
_LOADERS = 10


class Scene(NamedTuple):
    title: str
    messages: int
    habits: list[Habit]
    tls: bool = False


_HEALTHY = [Habit.HEALTHY]
SCENES = {
    "one": Scene("2,000 messages to one server", 2000, _HEALTHY),
    "many": Scene("4,000 over 400 domains", 4000, _HEALTHY * 400),
    "silent": Scene(
        "The same, and every tenth never greets",
        4000,
        [*_HEALTHY * 9, Habit.SILENT_AT_GREETING] * 40,
    ),
    "tls": Scene("4,000 over 400 domains, with STARTTLS", 4000, _HEALTHY * 400, tls=True),
}


class Running(NamedTuple):
    """A contender that has just been started on a full queue."""

    since: float
    queued: Callable[[], int]


@contextlib.contextmanager
def _qsend(recipients: list[str], tls: bool) -> Iterator[Running]:
    with tools.qsend(DNS_PORT) as instance:
        tools.fill(instance, ([each] for each in recipients))
        os.sync()
        since = time.perf_counter()
        instance.start(wait=False)
        yield Running(since, lambda: len(instance.files("queue/mess")))


@contextlib.contextmanager
def _postfix(recipients: list[str], tls: bool) -> Iterator[Running]:
    settings = {"default_transport": "smtp", "smtp_dns_support_level": "enabled"}
    if tls:
        settings["smtp_tls_security_level"] = "may"
    with Postfix(Path(tempfile.mkdtemp(dir=tools.scratch()))) as postfix:

        def load(share: int) -> None:
            with smtplib.SMTP("127.0.0.1", postfix.port, "source.test") as client:
                for recipient in recipients[share::_LOADERS]:
                    client.sendmail(tools.SENDER, recipient, tools.MESSAGE.decode())

        postfix.start(settings, deliver=False)
        with ThreadPoolExecutor(_LOADERS) as loaders:
            list(loaders.map(load, range(_LOADERS)))
        postfix.stop()
        os.sync()
        postfix.start(settings)
        yield Running(postfix.started, postfix.queued)


CONTENDERS = {"Postfix": _postfix, "qsend": _qsend}


def _by_zipfs_law(messages: int, domains: int) -> list[int]:
    """A domain for each message, in a fixed random order. The nth gets 1/n of the first's share."""
    bounds = list(itertools.accumulate(1 / rank for rank in range(1, domains + 1)))
    chosen = [bisect.bisect(bounds, (n + 0.5) / messages * bounds[-1]) for n in range(messages)]
    random.Random(0).shuffle(chosen)
    return chosen


def _round(scene: Scene, contender: str) -> float:
    """Messages a second, from the start until all deliverable mail has arrived or time is up."""
    chosen = _by_zipfs_law(scene.messages, len(scene.habits))
    recipients = [f"user{n}@{domain(number)}" for n, number in enumerate(chosen)]
    deliverable = sum(scene.habits[number] is Habit.HEALTHY for number in chosen)
    with (
        simulated(scene.habits, scene.tls) as meters,
        CONTENDERS[contender](recipients, scene.tls) as running,
    ):
        deadline = running.since + TIME_LIMIT
        while meters.arrivals < deliverable and time.perf_counter() < deadline:
            time.sleep(0.02)
        arrived, seconds = int(meters.arrivals), float(TIME_LIMIT)
        if arrived == deliverable:
            seconds = meters.last_arrival - running.since
            wait_for(lambda: running.queued() == scene.messages - deliverable)
            if scene.tls and meters.arrivals_by_tls != arrived:
                raise RuntimeError(f"only {meters.arrivals_by_tls} of {arrived} came by TLS")
        tools.report(
            f"  {contender}: {arrived:,} of {deliverable:,} in {seconds:.2f} s",
            f"{meters.connections:,} connections, {meters.questions:,} DNS questions,"
            f" {meters.cpu_seconds:.1f} s of CPU to simulate",
        )
    return arrived / seconds


def internet(scenes: Sequence[str], contenders: Sequence[str], rounds: int) -> None:
    for scene in (SCENES[name] for name in scenes):
        rates: dict[str, list[float]] = {contender: [] for contender in contenders}
        for contender in [*contenders] * rounds:
            rates[contender].append(_round(scene, contender))
        figure = ", ".join(f"{name} {tools.spread(each)}" for name, each in rates.items())
        if len(rates) == len(CONTENDERS):
            ratio = statistics.median(rates["qsend"]) / statistics.median(rates["Postfix"])
            figure += f": {ratio:.2f}x"
        tools.report(scene.title, figure)
