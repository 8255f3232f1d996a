"""qsend status: the daemon and the queue at a glance."""

import os
import time
from typing import Any

from qsend.cli import daemon_link
from qsend.cli.listing import short_reason
from qsend.cli.output import complain, counted, say, say_json, span, table
from qsend.cli.selection import Selection
from qsend.errors import QsendError
from qsend.model import address
from qsend.spool.home import Home

DAEMON_DOWN = 3  # what init scripts return for "not running"

_ANSWER_SECONDS = 5
_MOST_DESTINATIONS = 10
_METRICS = {
    "messages": "Messages in the queue.",
    "bytes": "Their total size.",
    "recipients_waiting": "Recipients not yet tried.",
    "recipients_deferred": "Recipients that will be tried again.",
    "held": "Messages on hold.",
    "corrupt": "Damaged entries in queue/corrupt.",
    "dead": "Triple bounces in queue/dead.",
    "oldest_age_seconds": "Age of the oldest message.",
}


def status(home: Home, form: str) -> int:
    facts = _survey(home)
    try:
        answer = daemon_link.ask(home, {"order": "status"}, _ANSWER_SECONDS)
    except QsendError as error:
        complain(str(error))
        answer = None
    facts = {"running": bool(answer), "pid": answer and answer["pid"], **facts}
    {"json": say_json, "prometheus": _print_metrics, "text": _print_text}[form](facts)
    return 0 if answer else DAEMON_DOWN


def _survey(home: Home) -> dict[str, Any]:
    facts: dict[str, Any] = dict.fromkeys(_METRICS, 0) | {"oldest_id": None}
    stuck: dict[str, dict[str, Any]] = {}
    latest: dict[str, float] = {}
    now = time.time()
    for message in Selection().messages(home):
        entry = message.entry
        age = round(max(now - entry.born, 0))
        facts["messages"] += 1
        facts["bytes"] += entry.size
        facts["held"] += message.held
        if facts["oldest_id"] is None or age > facts["oldest_age_seconds"]:
            facts.update(oldest_id=entry.id, oldest_age_seconds=age)
        for index in message.pending():
            progress = message.progress[index]
            facts["recipients_deferred" if progress else "recipients_waiting"] += 1
            if progress:
                domain = address.domain_key(
                    address.split(entry.envelope.recipients[index].address)[1]
                )
                row = stuck.setdefault(domain, {"domain": domain, "recipients": 0, "age": 0})
                row.update(recipients=row["recipients"] + 1, age=max(row["age"], age))
                if progress.time >= latest.get(domain, 0):
                    latest[domain], row["reason"] = progress.time, short_reason(progress.result)
    for name, directory in (("corrupt", home.corrupt), ("dead", home.dead)):
        files = os.listdir(directory) if os.path.isdir(directory) else []
        facts[name] = sum(not file.endswith(".journal") for file in files)
    facts["stuck"] = sorted(stuck.values(), key=lambda row: -row["recipients"])[:_MOST_DESTINATIONS]
    return facts


def _print_text(facts: dict[str, Any]) -> None:
    say(
        f"Daemon:     running, pid {facts['pid']}"
        if facts["running"]
        else "Daemon:     NOT RUNNING"
    )
    say(f"Queue:      {counted(facts['messages'], 'message')}, {facts['bytes']} bytes")
    say("Recipients: {recipients_waiting} waiting, {recipients_deferred} deferred".format(**facts))
    say(f"Set aside:  {facts['held']} held, {facts['corrupt']} corrupt, {facts['dead']} dead")
    if facts["oldest_id"]:
        say(f"Oldest:     {facts['oldest_id']}, {span(facts['oldest_age_seconds'])} old")
    if facts["stuck"]:
        say("Stuck destinations:")
        rows = [
            (r["domain"], r["recipients"], span(r["age"]), r["reason"][:200])
            for r in facts["stuck"]
        ]
        table([("DOMAIN", "RECIPIENTS", "OLDEST", "LAST REASON"), *rows])


def _print_metrics(facts: dict[str, Any]) -> None:
    def gauge(name: str, meaning: str, samples: dict[str, int]) -> None:
        say(f"# HELP qsend_{name} {meaning}")
        say(f"# TYPE qsend_{name} gauge")
        for labels, value in samples.items():
            say(f"qsend_{name}{labels} {value}")

    gauge("up", "Whether the daemon answers.", {"": int(facts["running"])})
    for name, meaning in _METRICS.items():
        gauge(f"queue_{name}", meaning, {"": facts[name]})
    # address.check allows no quote or backslash in a domain, so labels need no escaping.
    by_domain = {f'{{domain="{row["domain"]}"}}': row["recipients"] for row in facts["stuck"]}
    gauge("stuck_recipients", "Deferred recipients of the most affected domains.", by_domain)
