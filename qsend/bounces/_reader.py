"""QSBMF and delivery status notifications, from any MTA."""

import contextlib
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from qsend.bounces import _mime
from qsend.errors import Refused
from qsend.model import address, causes, dsn_request

_GREETING = "Hi. This is the"
_REPORT_TYPES = ("message/delivery-status", "message/global-delivery-status")
_FIELD = re.compile(r"([A-Za-z][A-Za-z0-9-]*+)[ \t]*+:(.*)")
_FAILURE_LINE = re.compile(r"<(.*)>:(?:\s+(.*))?")
_OUR_CODE = re.compile(r"\(#([45]\.\d{1,3}\.\d{1,3})\)", re.A)
_REPLY_CODE = re.compile(r"(?:^|said: )([45])\d\d\b", re.M)
_FROM_A_MAIL_SYSTEM = re.compile(rb"(?i)mailer.?daemon|postmaster|<>")
_COPY_BEGINS = re.compile(
    r"(?im)^(?:content-type: *(?:message/rfc822|text/rfc822-headers)|received:|return-path:)"
)
_ACTIONS = {
    **{action: action for action in ("failed", "delayed", "delivered", "relayed", "expanded")},
    "failure": "failed",  # the 1995 draft
    "expired": "failed",
}
_ACTION_BY_CLASS = {"2": "delivered", "4": "delayed", "5": "failed"}
_CLASS_BY_ACTION = {"failed": "5", "delayed": "4"}


class Report(NamedTuple):
    """What a bounce says about one recipient."""

    recipient: str
    original_recipient: str | None
    action: str
    status: str
    diagnostic: str
    category: str


def read_bounce(message: bytes) -> list[Report]:
    """A report for each recipient in one message; none if it is not a bounce."""
    if message.startswith((b"\xff\xfe", b"\xfe\xff")):
        message = message.decode("utf-16", "replace").encode()
    message = message.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n")
    if message.count(b"\r") > message.count(b"\n"):
        message = message.replace(b"\r", b"\n")
    message = message.lstrip(b"\n")
    top = _mime.split(b"\n" * message.startswith(_GREETING.encode()) + message)  # a bare body
    parts = list(_mime.own_parts(top))
    for part in parts:
        if part.kind in _REPORT_TYPES and (reports := list(_read_dsn(part.text()))):
            return reports
    texts = [part.text() for part in parts if part.kind.startswith(("text/plain", "multipart/"))]
    first = texts[0].lstrip() if texts else ""
    if first.startswith(_GREETING):
        return list(_read_qsbmf(first))
    # Beyond the standards, only a mail system is believed: a person may be quoting a bounce.
    origin = top.field(b"from") + top.field(b"return-path")
    if top.kind != "multipart/report" and not _FROM_A_MAIL_SYSTEM.search(origin):
        return []
    own_words = _COPY_BEGINS.split("\n".join(texts), 1)[0]
    return list(_read_dsn(own_words)) or list(_read_qsbmf(own_words.lstrip()))


def _report(recipient: str, original: str | None, action: str, status: str, text: str) -> Report:
    category = "temporary" if action == "delayed" else "success"
    if action == "failed":
        category = causes.category(causes.of_report(status, text))
    return Report(recipient, original, action, status, text, category)


def _read_qsbmf(text: str) -> Iterator[Report]:
    failures: list[tuple[str, list[str]]] = []
    reason: list[str] | None = None
    for line in map(str.rstrip, text.split("\n")):
        if not line:
            reason = None
        elif reason is not None and not line.startswith("--- Below this line"):
            reason.append(line)
        elif line.startswith("-"):
            break
        elif match := _FAILURE_LINE.fullmatch(line):
            reason = [match[2]] if match[2] else []
            failures.append((match[1], reason))
    for recipient, lines in failures:
        words = "\n".join(lines)
        ours, theirs = _OUR_CODE.findall(words), _REPLY_CODE.search(words)
        status = ours[-1] if ours else _status(words) or f"{theirs[1] if theirs else 5}.0.0"
        yield _report(recipient, None, "failed", status, " ".join(words.split()))


def _read_dsn(text: str) -> Iterator[Report]:
    for group in _groups(text):
        word = "".join(re.findall("^[a-z]+", group.get("action", "").lower()))
        is_draft = word == "failure"
        original = _address(group.get("original-recipient", ""), is_draft)
        recipient = _address(group.get("final-recipient", ""), is_draft) or original
        diagnostic = re.sub(r"^[\w-]+ ?; ?", "", group.get("diagnostic-code", ""))
        status = _status(group.get("status", "")) or _status(diagnostic)
        action = _ACTIONS.get(word) or _ACTION_BY_CLASS.get(status[:1], "")
        if recipient and action:
            status = status or f"{_CLASS_BY_ACTION.get(action, '2')}.0.0"
            yield _report(recipient, original or None, action, status, diagnostic)


def _groups(text: str) -> Iterator[dict[str, str]]:
    """Some reporters omit the blank line between groups, and some put one inside a group."""
    group: dict[str, list[str]] = {}
    value: list[str] = []
    for line, following in pairwise([*text.split("\n"), "", ""]):
        field = _FIELD.match(line)
        name = field[1].lower() if field else ""
        has_verdict = not group.keys().isdisjoint(("action", "status"))
        next_begins = (
            name == "original-recipient"
            and "final-recipient" in group
            and following.lower().startswith("final-recipient")
        )
        complete = has_verdict and (next_begins or not line.strip())
        if complete or (name in group and name.endswith(("-recipient", "action"))):
            yield {key: " ".join(" ".join(lines).split()) for key, lines in group.items()}
            group, value = {}, []
        if field:
            value = [field[2]]
            group.setdefault(name, value)
        elif line.strip():  # a continuation, indented or not
            value.append(line)
        else:
            value = []


def _status(text: str) -> str:
    match = causes.STATUS.search(text)
    return ".".join(str(int(number)) for number in match.groups()) if match else ""


def _address(value: str, is_draft: bool) -> str:
    kind, semicolon, rest = value.partition(";")
    text = (rest if semicolon and "@" not in kind else value).strip()
    if not text.startswith('"'):
        bracketed = re.search(r"<([^<>]*)>", text)
        text = bracketed[1] if bracketed else text.partition(" (")[0]
    if kind.strip().lower() == "utf-8":
        text = dsn_request.unescape_unicode(text)
    # The draft used xtext. Elsewhere it takes proof, since a+20@b is a fine address.
    if is_draft or ("+40" in text and "@" not in text):
        with contextlib.suppress(Refused):
            text = dsn_request.xtext_decode(text)
    local, domain = address.split(text)
    return f"{address.unquote(local)}@{domain}" if domain else text
