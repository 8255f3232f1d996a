"""Reading events.jsonl back, across rotated and compressed files."""

import bz2
import gzip
import json
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from qsend.errors import explain
from qsend.logs.files import EVENTS
from qsend.spool.home import Home

Event = dict[str, Any]
Complain = Callable[[str], None]

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


def event_lines(home: Home, complain: Complain) -> Iterator[bytes]:
    """Oldest first. Files are ordered by their first line, whatever rotated them."""
    readers = []
    for name in os.listdir(home.log) if os.path.isdir(home.log) else ():
        if name.startswith(EVENTS):
            lines = _lines(f"{home.log}/{name}", complain)
            if first := next(lines, None):
                age = name.removeprefix(f"{EVENTS}.").partition(".")[0]
                stamp = first.partition(b",")[0]
                readers.append((stamp, -int(age) if age.isdecimal() else 0, first, lines))
    seen = set()
    for _, _, first, lines in sorted(readers, key=lambda reader: reader[:2]):
        if first not in seen:  # a file that is being compressed is there twice
            seen.add(first)
            yield first
            yield from lines


def decode_event(line: bytes) -> Event | None:
    """None for a line that a crash tore."""
    try:
        event = json.loads(line)
    except ValueError:
        return None
    return event if isinstance(event, dict) and "event" in event and "time" in event else None


def _lines(path: str, complain: Complain) -> Iterator[bytes]:
    try:
        with _OPENERS.get(os.path.splitext(path)[1], open)(path, "rb") as file:
            yield from file
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        complain(f"cannot read all of {path}: {explain(error)}")
