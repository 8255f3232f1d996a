"""qsend stats: totals, delays and the main causes of trouble, from the event log."""

import contextlib
import math
import re
import sys
import time
from array import array
from collections import Counter
from datetime import UTC, datetime
from typing import Any

from qsend.cli.output import complain, parse_span, say, say_json, span, table, with_progress
from qsend.logs.reading import decode_event, event_lines
from qsend.model import address
from qsend.model.dates import iso_time
from qsend.model.result import EXPANDED, PASSED
from qsend.model.wording import without_names
from qsend.spool.home import Home

_COLUMNS = {"success": "delivered", "deferral": "deferred", "failure": "bounced"}
_PERCENTILES = (50, 90, 99, 100)
_STEPS = (60, 300, 900, 3600, 6 * 3600, 86400, 7 * 86400, 365 * 86400)
_MOST_BARS = 24
_BAR_WIDTH = 40
_TOP = 10


def parse_since(text: str) -> float:
    with contextlib.suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    with contextlib.suppress(ValueError):
        return max(time.time() - parse_span(text), 0)
    raise ValueError(f"{text!a} is neither a length of time (4h) nor a date (2026-01-31)")


def stats(home: Home, since: float | None, as_json: bool) -> None:
    home.check_version()
    figures = _gather(home, since)
    if as_json:
        say_json(figures)
        return
    say(f"Results since {figures['since']}" if figures["since"] else "Results in all logs")
    table([(name, figures[name]) for name in _COLUMNS.values()])
    if delays := figures["delay"]:
        shown = (f"{name} {f'{s:.2f}s' if s < 60 else span(s)}" for name, s in delays.items())
        say(f"Delay until delivery: {', '.join(shown)}")
    if rows := figures["failing_destinations"]:
        say("Top failing destinations")
        table([("DOMAIN", "DEFERRED", "BOUNCED"), *(tuple(row.values()) for row in rows)])
    if rows := figures["reasons"]:
        say("Top reasons")
        table([tuple(row.values()) for row in rows])
    if figures["timeline"]:
        _chart(figures["timeline"])


def _gather(home: Home, since: float | None) -> dict[str, Any]:
    first = iso_time(since) if since else None
    by_minute: Counter[tuple[str, str]] = Counter()
    by_domain: dict[str, Counter[str]] = {}
    reasons: Counter[tuple[str, str]] = Counter()
    delays = array("f")
    for line in with_progress(event_lines(home, complain), "log lines read"):
        event = decode_event(line) if b'"result"' in line else None
        if not event or event["event"] != "result" or (first and event["time"] < first[:-1]):
            continue
        if event.get("action") in (PASSED, EXPANDED) and not event["host"]:
            continue  # a forward, whose own results follow
        column = _COLUMNS[event["result"]]
        by_minute[event["time"][:16], column] += 1
        if column == "delivered":
            delays.append(event["delay"])
        else:
            domain = address.domain_key(address.split(event["recipient"])[1])
            by_domain.setdefault(domain, Counter())[column] += 1
            reasons[event["status"], _general(event["reply"] or event["text"])] += 1
    ordered = sorted(delays)
    worst = sorted(by_domain.items(), key=lambda pair: -pair[1].total())[:_TOP]
    timeline = _timeline(by_minute)
    return {
        "since": first,
        **{column: sum(row[column] for row in timeline) for column in _COLUMNS.values()},
        "delay": {
            "max" if p == 100 else f"p{p}": round(ordered[math.ceil(len(ordered) * p / 100) - 1], 3)
            for p in (_PERCENTILES if ordered else ())
        },
        "failing_destinations": [
            {"domain": domain, "deferred": counts["deferred"], "bounced": counts["bounced"]}
            for domain, counts in worst
        ],
        "reasons": [
            {"count": count, "status": status, "reason": reason}
            for (status, reason), count in reasons.most_common(_TOP)
        ],
        "timeline": timeline,
    }


def _general(reason: str) -> str:
    """Without the addresses and queue ids that make every reply unique."""
    lines = reason.split("\n")
    line = lines[-1] if reason.startswith("Not dialled") else lines[0]
    return re.sub(r"\b(?=\w*\d)\w{10,}", "...", without_names(line[:300]))[:120]


def _timeline(by_minute: Counter[tuple[str, str]]) -> list[dict[str, Any]]:
    times = {m: int(datetime.fromisoformat(m + "Z").timestamp()) for m, _ in by_minute}
    if not times:
        return []
    first, last = min(times.values()), max(times.values())
    step = next((s for s in _STEPS if last // s - first // s < _MOST_BARS), _STEPS[-1])
    rows: dict[int, dict[str, Any]] = {
        slot: {"time": iso_time(slot * step), **dict.fromkeys(_COLUMNS.values(), 0)}
        for slot in range(first // step, last // step + 1)
    }
    for (minute, column), count in by_minute.items():
        rows[times[minute] // step][column] += count
    return list(rows.values())


def _chart(timeline: list[dict[str, Any]]) -> None:
    symbols = "█▒░" if sys.stdout.encoding.lower().startswith("utf") else "#+x"
    marks = dict(zip(_COLUMNS.values(), symbols, strict=True))
    say("Over time (UTC): " + "  ".join(f"{mark} {column}" for column, mark in marks.items()))
    totals = [sum(row[column] for column in marks) for row in timeline]
    scale = _BAR_WIDTH / max(totals)
    table(
        [
            (
                row["time"][:16].replace("T", " "),
                total,
                "".join(mark * math.ceil(row[column] * scale) for column, mark in marks.items()),
            )
            for row, total in zip(timeline, totals, strict=True)
        ]
    )
