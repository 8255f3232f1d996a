"""Which format a message is in. The standards come first, and free text last."""

from qsend.bounces import _complaint, _dsn, _mime, _prose, _qsbmf
from qsend.bounces._origin import Origin, is_answer
from qsend.bounces._report import Finding, Report
from qsend.model import causes

_REPORT_TYPES = ("message/delivery-status", "message/global-delivery-status")


def read_bounce(message: bytes, *, complaints: bool = False) -> list[Report]:
    """A report for each recipient in one message; none if it is not a bounce.

    With `complaints`, an abuse report (RFC 5965) gives reports too, with the action "complaint".
    """
    return [found.report for found in findings(message, complaints)]


def findings(message: bytes, complaints: bool) -> list[Finding]:
    top = _normalised(message)
    parts, returned = _mime.own_parts(top)
    if feedback := next((part for part in parts if part.kind == "message/feedback-report"), None):
        return _complaint.read(feedback, returned) if complaints else []
    text = _mime.plain_text(parts)
    if top.kind != "multipart/report" and is_answer(top, text):
        return []
    for part in parts:
        if part.kind in _REPORT_TYPES and (found := _dsn.read(part.text(), text)):
            return _with_addresses(found, top)
    if text.startswith("{") and (found := _dsn.read_json(text)):
        return found
    origin = Origin(top)
    if text.startswith(_qsbmf.GREETING) and origin.may_be_qmail and (found := _qsbmf.read(text)):
        return found
    if origin.may_be_system and (found := _dsn.read_inline(text)):
        return found
    return _read_free_text(top, origin, text, returned)


def _normalised(message: bytes) -> _mime.Part:
    if message.startswith((b"\xff\xfe", b"\xfe\xff")):
        message = message.decode("utf-16", "replace").encode()
    message = message.removeprefix(b"\xef\xbb\xbf")
    if b"\r" in message:
        message = message.replace(b"\r\n", b"\n")
        if b"\r" in message and message.count(b"\r") > message.count(b"\n"):
            message = message.replace(b"\r", b"\n")
    message = message.lstrip(b"\n")
    is_bare_body = message.startswith(_qsbmf.GREETING.encode())
    return _mime.Part((b"\n\n" if is_bare_body else b"\n") + message)


def _with_addresses(found: list[Finding], top: _mime.Part) -> list[Finding]:
    """Exim names a failed pipe or file as the recipient, and its address only in the header."""
    if not any(each.report.recipient.startswith(("|", "/")) for each in found):
        return found
    named = _prose.addresses(top.field(b"x-failed-recipients"))
    if len(named) != len(found):
        return found
    return [
        each._replace(report=each.report._replace(recipient=recipient))
        if each.report.recipient.startswith(("|", "/"))
        else each
        for each, recipient in zip(found, named, strict=True)
    ]


def _read_free_text(
    top: _mime.Part, origin: Origin, text: str, returned: _mime.Part | None
) -> list[Finding]:
    words = _prose.own_words(text)
    if named := _prose.addresses(top.field(b"x-failed-recipients")):
        return _prose.read(words, _prose.unique(named), "failed")
    action = origin.action(words, returns_copy=returned is not None)
    if origin.may_be_system and (found := _qsbmf.read(words, action or "failed")):
        return found
    if not action:
        return []
    senders = {sender.lower() for sender in _prose.addresses(top.field(b"to"))}
    if named := _prose.recipients(words, senders):
        return _prose.read(words, named, action)
    copy = returned or _mime.Part(b"\n\n" + text[len(words) :].encode(errors="replace"))
    named = [only for only in _prose.only_recipient(copy) if only.lower() not in senders]
    return [_unsure(found) for found in _prose.read(words, named, action)]


def _unsure(found: Finding) -> Finding:
    """The returned header's To need not be the address that failed, so it is never called bad."""
    if found.report.category != "bad-address":
        return found
    return Finding(found.report._replace(category="other"), causes.UNKNOWN)
