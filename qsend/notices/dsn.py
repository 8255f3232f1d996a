"""Delivery status notifications: RFC 3464 inside RFC 6522, with RFC 6533 where needed."""

from collections.abc import Iterator

from qsend.model import address, dsn_request
from qsend.model.dates import mail_date
from qsend.model.envelope import Recipient
from qsend.model.result import DELAYED, DELIVERED, EXPANDED, FAILED, RELAYED, Progress
from qsend.model.text import printable
from qsend.notices.notice import Notice, survey

COPY_MARK = "Content-Description: Returned message\n\n"
WHOLE = "The message is attached.\n"
HEADER_ONLY = "Only the header of the message is attached.\n"
SHORTENED = "The attached copy is shortened to its header, because of its size.\n"

_EXPLANATIONS = {
    FAILED: "Your message could not be delivered to these addresses, and no further\n"
    "attempts will be made. Check each reason before you send it again.\n",
    DELAYED: "Your message has not yet reached these addresses. You need not send it\n"
    "again: attempts will go on until {until}.\n",
    DELIVERED: "Your message was delivered to these addresses. You need do nothing.\n",
    RELAYED: "Your message was handed to a server that does not confirm delivery, for\n"
    "these addresses. You need do nothing, and will hear more only if it fails.\n",
    EXPANDED: "Your message reached these addresses, each of which passes it on to several\n"
    "others. You need do nothing.\n",
}
_TO_POSTMASTER = """\
A bounce, or other mail with no return address, could not be delivered to
these addresses. It comes to you, the postmaster, so that it is not lost.
"""


def returns_body(notice: Notice) -> bool:
    """A cut message would be broken MIME, so one over the cap returns as its header."""
    return _body_wanted(notice) and not notice.is_over_cap


def _body_wanted(notice: Notice) -> bool:
    """RFC 3461 section 4.3. The postmaster holds the last copy, whatever RET says."""
    failed = any(state.result.action == FAILED for _, state in notice.items)
    return failed and (notice.is_double_bounce or notice.original.envelope.ret.upper() != "HDRS")


def copy_type(header: bytes, whole: bool) -> str:
    if survey([header])[0] == "utf-8":
        return "message/global" if whole else "message/global-headers"
    return "message/rfc822" if whole else "text/rfc822-headers"


def write(notice: Notice) -> Iterator[bytes]:
    original, whole = notice.original, returns_body(notice)

    def copy() -> Iterator[bytes]:
        chunks = original.chunks() if whole else notice.capped([original.header])
        return (chunk.replace(b"\0", b"?") for chunk in chunks)  # no MIME part may hold a NUL

    def part(kind: str, encoding: str) -> str:
        return (
            f"\n--{notice.boundary}\nContent-Type: {kind}\nContent-Transfer-Encoding: {encoding}\n"
        )

    words, fields = _for_people(notice), _for_programs(notice)
    charset, words_encoding = survey([words.encode()])
    fields_encoding, copy_encoding = survey([fields.encode()])[1], survey(copy())[1]
    report_type = "delivery-status" if fields.isascii() else "global-delivery-status"
    actions = {state.result.action for _, state in notice.items}
    topic = "Failure" if FAILED in actions else "Delay" if DELAYED in actions else "Success"
    yield (
        f"{notice.common_header(f'Delivery Status Notification ({topic})')}"
        f"Content-Type: multipart/report; report-type={report_type};\n"
        f' boundary="{notice.boundary}"\n'
        f"Content-Transfer-Encoding: {max(words_encoding, fields_encoding, copy_encoding)}\n"
        f"{part(f'text/plain; charset={charset}', words_encoding)}\n{words}"
        f"{part(f'message/{report_type}', fields_encoding)}\n{fields}"
        f"{part(copy_type(original.header, whole), copy_encoding)}{COPY_MARK}"
    ).encode()
    yield from copy()
    yield f"\n--{notice.boundary}--\n".encode()


def _retry_until(notice: Notice) -> str:
    return mail_date(notice.original.born + notice.settings.schedule.lifetime, "+0000")


def _for_people(notice: Notice) -> str:
    paragraphs = [f"This is the mail system at {notice.settings.host}.\n"]
    for action, explanation in _EXPLANATIONS.items():
        named = [
            f"<{who.address}>:\n{state.result.reason()}\n"
            for who, state in notice.items
            if state.result.action == action
        ]
        if named:
            explanation = _TO_POSTMASTER if notice.is_double_bounce else explanation
            paragraphs += [explanation.format(until=_retry_until(notice)), *named]
    attached = WHOLE if returns_body(notice) else SHORTENED if _body_wanted(notice) else HEADER_ONLY
    return "\n".join([*paragraphs, attached])


def _for_programs(notice: Notice) -> str:
    envelope, me = notice.original.envelope, notice.settings.me
    per_message = {
        "Original-Envelope-Id": dsn_request.xtext_decode(envelope.envid),
        "Reporting-MTA": f"{'dns' if '.' in me else 'x-local-hostname'}; {me}",
        "Received-From-MTA": envelope.client and f"dns; {envelope.client}",
        "Arrival-Date": mail_date(notice.original.born, "+0000"),
    }
    groups = [per_message, *(_recipient_fields(notice, *item) for item in notice.items)]
    return "\n".join(
        "".join(f"{name}: {value}\n" for name, value in group.items() if value) for group in groups
    )


def _recipient_fields(notice: Notice, recipient: Recipient, state: Progress) -> dict[str, str]:
    result = state.result
    original = dsn_request.original_recipient(recipient.orcpt) if recipient.orcpt else None
    return {
        "Original-Recipient": _typed(*original) if original else "",
        "Final-Recipient": _typed("rfc822", address.wire_form(recipient.address)),
        "Action": result.action,
        "Status": result.status,
        "Remote-MTA": result.host and f"dns; {result.host}",
        "Diagnostic-Code": _diagnostic(state),
        "Last-Attempt-Date": mail_date(state.time, "+0000"),
        "Final-Log-ID": str(notice.original.id),
        "Will-Retry-Until": _retry_until(notice) if result.action == DELAYED else "",
    }


def _typed(kind: str, mailbox: str) -> str:
    return f"{kind if mailbox.isascii() else 'utf-8'}; {mailbox}"


def _diagnostic(state: Progress) -> str:
    """Every line of a reply, each after the first on a continuation (RFC 3461 section 9.2)."""
    result = state.result
    if result.host and result.reply:
        kind, text = "smtp", result.reply
    elif result.outcome != "success":
        kind, text = "x-qsend", f"{result.text}\n{result.reply}"
    else:
        return ""
    lines = filter(None, (printable(line).strip() for line in text.split("\n")))
    return f"{kind}; " + "\n ".join(lines).encode("ascii", "replace").decode()
