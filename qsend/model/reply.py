"""SMTP replies from other servers: reading them strictly, and their status codes."""

import contextlib
import functools
import re
from typing import NamedTuple

from qsend.model import causes
from qsend.model.text import decode, excerpt

_LONGEST_REPLY = 32_768
_SHORT = 200
_CODES = {b"%d" % code: code for code in range(200, 600)}
_STATUS = re.compile(r"\d{3}[ -]#?([245])\.(\d{1,3})\.(\d{1,3})(?!\S)", re.A)
_QMAIL_STATUS = re.compile(r"\(#([245])\.(\d{1,3})\.(\d{1,3})\)$", re.A)

# The best fit (RFC 3463 section 3) for a reply that has no usable code of its own. A bare 550
# has none: servers say it both for "no such user" and when they distrust the sender.
_BY_CLASS = {"policy": "7.1", "full": "2.2", "too-big": "3.4"}
_BY_STAGE_AND_CODE = {
    ("RCPT", 450): "2.0",
    ("RCPT", 452): "2.2",
    ("RCPT", 501): "1.3",
    ("RCPT", 551): "1.6",
    ("RCPT", 552): "2.2",
    ("RCPT", 553): "1.3",
    ("MAIL", 501): "1.7",
    ("MAIL", 550): "1.0",
    ("MAIL", 553): "1.7",
}
_BY_CODE = {
    421: "3.2", 451: "3.0", 452: "3.1", 500: "5.2", 501: "5.4", 502: "5.1", 503: "5.1",
    504: "5.4", 521: "3.2", 530: "7.0", 552: "3.4", 555: "5.4", 556: "1.10",
}  # fmt: skip


class Junk(Exception):
    """Bytes that are not an SMTP reply."""


class Reply(NamedTuple):
    code: int
    text: str  # every line with its code, joined by LF

    @property
    def own_status(self) -> str:
        """The server's enhanced code, if it is well formed and agrees with the reply's class."""
        match = _STATUS.match(self.text) or _QMAIL_STATUS.search(self.text)
        if not match or int(match[1]) != self.code // 100:
            return ""
        return f"{match[1]}.{int(match[2])}.{int(match[3])}"

    def status(self, stage: str) -> str:
        if own := self.own_status:
            return own
        category = causes.category(causes.of_words(self.text))
        detail = (
            "1.1"
            if (stage, category) == ("RCPT", "bad-address")
            else _BY_CLASS.get(category) or _BY_STAGE_AND_CODE.get((stage, self.code))
        )
        return f"{self.code // 100}.{detail or _BY_CODE.get(self.code, '0.0')}"


@functools.lru_cache(64)
def _one_line_reply(line: bytes) -> Reply | None:
    """A server gives the same few over and over."""
    code = _CODES.get(line[:3]) if line[3:4] == b" " else None
    return Reply(code, decode(line.removesuffix(b"\r"))) if code else None


class ReplyReader:
    """Collects whole replies (RFC 5321 section 4.2) in `replies`, within a bound on each."""

    def __init__(self) -> None:
        self.replies: list[Reply] = []
        self._lines: list[bytes] = []
        self._size = 0
        self._rest = b""

    def feed(self, data: bytes) -> None:
        *lines, self._rest = (self._rest + data).split(b"\n")
        for line in lines:
            if not self._lines and len(line) < _SHORT and (reply := _one_line_reply(line)):
                self.replies.append(reply)
                continue
            line = line.removesuffix(b"\r")
            code, mark = _CODES.get(line[:3]), line[3:4]
            mixed = self._lines and self._lines[0][:3] != line[:3]
            if code is None or mark not in b" -" or mixed:
                raise Junk(f"malformed reply {excerpt(decode(line))}")
            self._lines.append(line)
            self._size += len(line)
            if self._size > _LONGEST_REPLY:
                break
            if mark != b"-":
                self.replies.append(Reply(code, decode(b"\n".join(self._lines))))
                self._lines, self._size = [], 0
        if self._size + len(self._rest) > _LONGEST_REPLY:
            raise Junk("endless reply")

    def finish(self) -> None:
        """The connection has ended. A refusal that it cut short still counts; a success cannot."""
        with contextlib.suppress(Junk):
            if self._rest[:1] in (b"4", b"5"):
                self.feed(b"\n")
        if self._lines and (code := _CODES[self._lines[0][:3]]) >= 400:
            self.replies.append(Reply(code, decode(b"\n".join(self._lines))))
        self._lines, self._size, self._rest = [], 0, b""
