"""Who a header says wrote a message, and that header with another address in the author's place."""

import re
from typing import NamedTuple

from qsend.errors import Refused
from qsend.model import address, address_list, display_name, header
from qsend.model.encoded_words import decoded
from qsend.model.text import decode, encode, printable

_LONGEST_FIELD = 4096  # bytes of an address field that are read; a real one is far shorter
_LONGEST_NAME = 200
_LINE_WIDTH = 76  # RFC 2047 section 2

# A new From breaks every DKIM signature (RFC 6376 section 5.4), and providers that check From
# check Sender and Return-Path too.
_OUTDATED = rb"from|sender|return-path|dkim-signature"
_SIGNED_NAMES = re.compile(rb"(?:^|[:;])\s*h\s*=([^;]*)")  # RFC 6376 section 3.5


class Author(NamedTuple):
    address: str
    name: str = ""  # as written, so perhaps with encoded words


def read(fields: bytes, wanted: bytes = b"from") -> Author | None:
    """The first mailbox in the first field of that name."""
    values = header.values(fields, wanted)
    return _first_mailbox(values[0]) if values else None


def addresses(fields: bytes, wanted: bytes) -> list[str]:
    """The first address in each field of that name."""
    found = map(_first_mailbox, header.values(fields, wanted))
    return [mailbox.address for mailbox in found if mailbox]


def _first_mailbox(value: bytes) -> Author | None:
    text = decode(value[:_LONGEST_FIELD])
    try:
        found = address_list.parse(text, of_recipients=False)
    except Refused:  # A careless display name must not hide the address.
        bracketed = re.finditer(r"<([^<>]*)>", text)
        found = [address_list.Mailbox(match[1], *match.span(1)) for match in bracketed]
    # Those with an @ come first: "Cron Daemon root@host" lacks its brackets, and reads as three.
    for mailbox in sorted(found, key=lambda each: "@" not in each.address):
        if mailbox.address:
            name = _display_name(text[: mailbox.start], text[mailbox.end :])
            return Author(mailbox.address, name)
    return None


def _display_name(before: str, after: str) -> str:
    """From either `Name <address>` or `address (Name)`."""
    name = before.strip().removesuffix("<").strip()
    comment = re.match(r">?\s*\(((?:[^()\\]|\\.|\([^()]*\))*)\)", after)
    return address.unquote(name) or (comment[1] if comment else "")


def replace(fields: bytes, author: Author, stand_in: str, reply_to: str | None) -> bytes:
    """The header with the stand-in as From. Fields that give way stay, as X-Original-NAME.

    `reply_to` is None to leave Reply-To as it is, and "" to have none.
    """
    name = display_name.phrase(_credit(author))
    mailbox = address.wire_form(stand_in)
    gap = " " if len(f"From: {name} <{mailbox}>") <= _LINE_WIDTH else "\n "
    added = f"From: {name}{gap}<{mailbox}>\n"
    if reply_to:
        added += f"Reply-To: {address.wire_form(reply_to)}\n"
    names = _OUTDATED if reply_to is None else _OUTDATED + b"|reply-to"
    # The line end that is put in front, and cut off again, lets the first field match too.
    kept = re.sub(rb"(?i)\n(?=(?:%s)[ \t]*:)" % names, b"\nX-Original-", b"\n" + fields)[1:]
    old_from = re.search(rb"(?im)^X-Original-From[ \t]*:", kept)
    at = old_from.start() if old_from else len(kept)
    return kept[:at] + encode(added) + kept[at:]


def set_aside(fields: bytes, names: list[bytes]) -> bytes:
    """The header with these fields as X-Original-NAME."""
    return b"".join(
        b"X-Original-" + field if header.name(field) in names else field
        for field in header.fields(fields)
    )


def is_signed(fields: bytes, name: bytes) -> bool:
    """Whether a DKIM signature covers the fields of that name."""
    for signature in header.values(fields, b"dkim-signature"):
        listed = _SIGNED_NAMES.search(signature)
        if listed and name in map(bytes.strip, listed[1].lower().split(b":")):
            return True
    return False


def _credit(author: Author) -> str:
    """The name and the old address. Filters take an @ in a display name for impersonation."""
    mailbox = printable(author.address.replace("@", " at ")[:_LONGEST_NAME])
    # Encoded words mean nothing inside quotes (RFC 2047 section 5).
    name = decoded(author.name).strip()[:_LONGEST_NAME]
    if not name or name == author.address:
        return mailbox
    return f"{display_name.legible(name)} ({mailbox})"
