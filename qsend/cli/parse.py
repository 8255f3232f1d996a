"""qsend parse: bounces from standard input, files, mboxes and Maildirs."""

import os
import re
from collections.abc import Iterator
from typing import BinaryIO

from qsend.bounces import read_bounce
from qsend.cli.output import complain, say, say_json
from qsend.errors import explain

_MBOX_SEPARATOR = re.compile(rb"From (?:\S* +\w{3},? .{3,20}\d\d:\d\d|\S*\s*$)")


def parse(paths: list[str], as_json: bool) -> int:
    """Exit status: 0 if all were bounces, 1 if one was not, 2 if a file could not be read."""
    status = 0
    for path in _files(paths or ["-"]):
        try:
            with open(0 if path == "-" else path, "rb", closefd=path != "-") as file:
                for number, message in enumerate(_messages(file), 1):
                    name = "standard input" if path == "-" else path
                    source = name if number == 1 else f"{name} (message {number})"
                    status = max(status, _print_reports(message, source, as_json))
        except BrokenPipeError:
            raise
        except OSError as error:
            complain(explain(error))
            status = 2
    return status


def _print_reports(message: bytes, source: str, as_json: bool) -> int:
    if not (reports := read_bounce(message)):
        complain(f"{source}: not a bounce (neither QSBMF nor a delivery status notification)")
    for report in reports:
        if as_json:
            fields = report._asdict()
            fields["class"] = fields.pop("category")
            say_json(fields | {"source": source})
        else:
            verdict = f"{report.action:<9} {report.status:<7} {report.category:<11}"
            say(f"{verdict} {report.recipient}  {report.diagnostic}".rstrip())
    return 0 if reports else 1


def _files(paths: list[str]) -> Iterator[str]:
    for path in paths:
        if not os.path.isdir(path):
            yield path
            continue
        maildir = [d for d in (f"{path}/cur", f"{path}/new") if os.path.isdir(d)]
        for directory in maildir or [path]:
            files = (f for f in os.scandir(directory) if f.is_file() and not f.name.startswith("."))
            yield from sorted(file.path for file in files)


def _messages(file: BinaryIO) -> Iterator[bytes]:
    first = file.readline().removeprefix(b"\xef\xbb\xbf")
    while first.isspace():
        first = file.readline()
    if not first.startswith(b"From "):
        yield first + file.read()
        return
    lines: list[bytes] = []
    for line in file:
        if _MBOX_SEPARATOR.match(line):
            yield b"".join(lines)
            lines = []
        else:
            lines.append(line)
    yield b"".join(lines)
