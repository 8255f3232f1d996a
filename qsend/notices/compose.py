"""A notice as a message: its envelope and its bytes."""

import re
from collections.abc import Iterator
from itertools import chain

from qsend.model import header, lines
from qsend.model.envelope import DOUBLE_BOUNCE, NOTICE, Envelope, Recipient
from qsend.notices import dsn, qsbmf
from qsend.notices.notice import Notice

# Foreign text never starts a line above the copy, so the first match is ours.
_COPY_START = re.compile(rf"\n(?:({qsbmf.BREAK}.*\n)(?:.+\n)*\n|{dsn.COPY_MARK})".encode())
_LAST_PART = re.compile(rb"(?s)(.*\n(--\S+)\nContent-Type: )\S+(\n.*)")


def is_dsn(notice: Notice) -> bool:
    return notice.settings.always_dsn or notice.original.envelope.asks_for_dsn


def compose(notice: Notice) -> tuple[Envelope, Iterator[bytes]]:
    as_dsn = is_dsn(notice)
    envelope = Envelope(
        "",
        [Recipient(notice.to)],
        kind=DOUBLE_BOUNCE if notice.is_double_bounce else NOTICE,
        full_copy=not as_dsn or dsn.returns_body(notice),
    )
    return envelope, lines.fit(dsn.write(notice) if as_dsn else qsbmf.write(notice))


def shorten(content: Iterator[bytes]) -> bytes:
    """One of our notices, with its returned copy cut down to the header."""
    start = b""
    for chunk in content:
        start += chunk
        if match := _COPY_START.search(start, max(len(start) - len(chunk) - 1000, 0)):
            break
    else:
        raise ValueError("not one of our notices")
    returned = header.read(chain([start[match.end() :]], content))
    if match[1]:
        return start[: match.end(1)] + qsbmf.HEADER_ONLY.encode() + b"\n" + returned
    above = start[: match.end()].replace(f"\n{dsn.WHOLE}".encode(), f"\n{dsn.SHORTENED}".encode())
    part = _LAST_PART.match(above)
    assert part
    kind = dsn.copy_type(returned, whole=False).encode()
    return part[1] + kind + part[3] + returned + b"\n" + part[2] + b"--\n"
