"""Just enough MIME to find a report, tolerant of the ways real bounces are broken."""

import binascii
import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple

from qsend.model import header

_DEEPEST = 10
_BOUNDARY = re.compile(rb'(?i)boundary\s*=\s*(?:"([^"]+)"|([^\s;"]+))')
_CHARSET = re.compile(r'(?i)charset\s*=\s*"?([\w.-]+)')
_RETURNED = ("message/rfc822", "message/global", "message/global-headers", "text/rfc822-headers")


class Part(NamedTuple):
    fields: bytes
    body: bytes

    def field(self, name: bytes) -> bytes:
        return next(iter(header.values(self.fields, name)), b"")

    @property
    def kind(self) -> str:
        named = self.field(b"content-type").partition(b";")[0].split()
        return named[0].decode("latin-1").lower() if named else "text/plain"

    def text(self) -> str:
        body, encoding = self.body, self.field(b"content-transfer-encoding").lower()
        with contextlib.suppress(binascii.Error):
            if encoding == b"base64":
                body = binascii.a2b_base64(body + b"==")
            elif encoding == b"quoted-printable":
                body = binascii.a2b_qp(body)
        body = body.replace(b"\r\n", b"\n")
        declared = _CHARSET.search(self.field(b"content-type").decode("latin-1"))
        for charset in ("utf-8", declared[1] if declared else "cp1252"):
            with contextlib.suppress(LookupError, ValueError):
                return body.decode(charset)
        return body.decode("utf-8", "replace")


def split(data: bytes) -> Part:
    fields, _, body = (b"\n" + data).partition(b"\n\n")
    return Part(fields, body)


def own_parts(message: Part) -> Iterator[Part]:
    """The leaves that come before the returned message."""
    for part in _leaves(message, 0):
        if part.kind in _RETURNED:
            return
        yield part


def _leaves(part: Part, depth: int) -> Iterator[Part]:
    # An unfolded boundary parameter is common enough to look for anywhere in the header.
    named = part.kind.startswith("multipart/") and _BOUNDARY.search(part.fields)
    pieces = []
    if named and depth < _DEEPEST:
        delimiter = rb"\n[ \t]{0,8}--%s(?:--)?[ \t]*(?=\n|\Z)" % re.escape(named[1] or named[2])
        pieces = re.split(delimiter, b"\n" + part.body)[1:]
    if not pieces:
        yield part
    for piece in pieces:
        yield from _leaves(split(piece[1:]), depth + 1)
