"""Concurrent submitters, unreliable servers and repeated SIGKILL. Then every recipient is counted.

The seed fixes the messages, the faults and the pauses between kills, but not the timing.
"""

import argparse
import os
import random
import re
import signal
import smtplib
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness.instance import Instance
from harness.waiting import wait_for
from qsend.bounces import read_bounce
from qsend.demo.servers import DnsStub, SmtpStub
from qsend.intake.submission import submit
from qsend.model.envelope import Envelope, Recipient

SENDER = "sender@home.test"
DOMAINS = [f"d{n}.test" for n in range(6)]
SLOTS = 20
SUBMITTERS = 4
LAST_LINE = b"the end\n"


class World:
    def __init__(self, seed: int, home: Path) -> None:
        self.seed = seed
        self.faults: Counter[str] = Counter()
        self._chance = random.Random(seed)
        dns = DnsStub()
        self.back = SmtpStub("127.0.0.1", 0)
        self.onward = [
            SmtpStub(f"127.0.1.{n + 1}", self.back.port, self._misbehave)
            for n in range(len(DOMAINS))
        ]
        for domain, server in zip(["home.test", *DOMAINS], [self.back, *self.onward], strict=True):
            dns.records[domain, "A"] = [server.ip]
        self.qsend = Instance(
            home,
            dns.port,
            remoteport=self.back.port,
            retrybase=1,
            timeoutremote=1,
            concurrencyremote=SLOTS,
        )
        self.port = self.qsend.listen()
        self.accepted: list[str] = []

    def _misbehave(self, stage: str, argument: str) -> str | None:
        """Never after the dot: a lost final reply repeats mail without any kill."""
        if stage == "RCPT" and argument.startswith("<no"):
            self.faults["refused"] += 1
            return "550 5.1.1 no such user"
        roll = self._chance.random()
        if roll < 0.02:
            self.faults["deferred"] += 1
            return "451 4.3.0 later"
        if roll < 0.025 and stage != "DOT":
            self.faults["stalled" if roll < 0.0203 else "hung up"] += 1
            time.sleep(2 if roll < 0.0203 else 0)
            return ""
        return None

    def send(self, number: int) -> None:
        chance = random.Random(f"{self.seed} {number}")
        to = [
            f"{'no' if chance.random() < 0.1 else 'ok'}{number}.{n}@{chance.choice(DOMAINS)}"
            for n in range(chance.choice([1, 1, 1, 2, 4]))
        ]
        content = b"Subject: soak\n\n" + b"words\n" * chance.choice([9] * 50 + [20_000]) + LAST_LINE
        way = chance.random()
        if way < 0.02:
            self.qsend.run("qsend-sendmail", "-f", SENDER, *to, input=content, check=True)
        elif way < 0.6:
            submit(
                self.qsend.home, 0, Envelope(SENDER, [Recipient(each) for each in to]), [content]
            )
        else:
            try:
                client = wait_for(self._connect, 60)
                assert client
                with client:
                    client.sendmail(SENDER, to, content.decode())
                    self.accepted += to
            except OSError:
                pass  # the daemon died before it answered, so it promised nothing
            return
        self.accepted += to

    def _connect(self) -> smtplib.SMTP | None:
        try:
            return smtplib.SMTP("127.0.0.1", self.port, "soak.test", timeout=30)
        except OSError:
            return None

    def kill_until(self, done: threading.Event) -> int:
        chance, kills = random.Random(self.seed), 0
        while True:
            self.qsend.start(process_group=0)
            if done.wait(chance.uniform(0.1, 1.5)):
                return kills
            assert self.qsend.daemon
            if kills % 2:  # the writer too, not only the daemon
                os.killpg(self.qsend.daemon.pid, signal.SIGKILL)
            self.qsend.stop(signal.SIGKILL)
            kills += 1

    def tally(self) -> dict[str, int]:
        mails = [mail for server in self.onward for mail in server.inbox]
        delivered: Counter[str] = Counter()
        repeats = 0
        for mail in mails:
            repeats += any(delivered[recipient] for recipient in mail.recipients)
            delivered.update(mail.recipients)
        notices: dict[str, set[bytes]] = {}
        copies: Counter[bytes] = Counter()
        for mail in self.back.inbox:
            message_id = re.findall(rb"Message-ID: (.*)", mail.data)[0]
            copies[message_id] += 1
            for report in read_bounce(mail.data):
                notices.setdefault(report.recipient, set()).add(message_id)
        repeats += copies.total() - len(copies)
        return {
            "lost": sum(
                r not in (notices if r.startswith("no") else delivered) for r in self.accepted
            ),
            "wrongly bounced": sum(not recipient.startswith("no") for recipient in notices),
            "notices made twice": sum(len(ids) > 1 for ids in notices.values()),
            "truncated": sum(not m.data.endswith(LAST_LINE) for m in mails + self.back.inbox),
            "set aside as damaged": len(self.qsend.files("queue/corrupt")),
            "internal errors": sum(
                f.read_bytes().count(b"internal error") for f in self.qsend.files("log")
            ),
            "duplicated": repeats,
        }


def main() -> int:
    parser = argparse.ArgumentParser("scripts/soak", description=__doc__)
    parser.add_argument("--messages", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    began = time.monotonic()
    with tempfile.TemporaryDirectory(prefix="qsend-soak-") as directory:
        world, done = World(options.seed, Path(directory)), threading.Event()
        with world.qsend, ThreadPoolExecutor(SUBMITTERS + 1) as pool:
            killer = pool.submit(world.kill_until, done)
            try:
                list(pool.map(world.send, range(options.messages)))
                wait_for(
                    lambda: len(os.listdir(world.qsend.home.mess)) < 50 or killer.done(), 900, 0.5
                )
            finally:
                done.set()
            kills = killer.result()
            wait_for(world.qsend.is_empty, 900, 0.5)
            counts = world.tally()
    print(f"seed {options.seed}: {options.messages} messages in {time.monotonic() - began:.0f} s")
    print(
        f"{len(world.accepted)} recipients accepted, {kills} kills, servers: {dict(world.faults)}"
    )
    for name, count in counts.items():
        print(f"{name}: {count}")
    print(f"in flight at the kills: at most {kills * SLOTS}")
    return int(counts.pop("duplicated") > kills * SLOTS or any(counts.values()) or not kills)


if __name__ == "__main__":
    sys.exit(main())
