"""The qmail-send bounce message format. Deployed parsers match its opening and its break line."""

from collections.abc import Iterator
from itertools import chain

from qsend.model import address
from qsend.notices.notice import Notice, survey

BREAK = "--- Below this line is "
HEADER_ONLY = "The copy is shortened to its header: the whole was refused for its size.\n"

_FAILED = """\
Your message could not be delivered to the addresses below, and no further
attempts will be made. Check each reason before you send it again.
"""
_BOUNCE_FAILED = """\
A bounce, or other mail with no return address, could not be delivered to
the addresses below. It comes to you, the postmaster, so that it is not lost.
"""


def write(notice: Notice) -> Iterator[bytes]:
    original = notice.original
    double = notice.is_double_bounce
    opening = f"Hi. This is the qmail-send program at {notice.settings.host}.\n"
    paragraphs = [
        opening + (_BOUNCE_FAILED if double else _FAILED),
        *(f"<{who.address}>:\n{state.result.reason()}\n" for who, state in notice.items),
        BREAK + ("the original bounce.\n" if double else "a copy of the message.\n"),
        f"Return-Path: <{address.quote(address.bounce_address(original.envelope.sender))}>\n",
    ]
    if notice.is_over_cap:
        paragraphs[-2] += (
            f"The copy is shortened to at most {notice.settings.max_bytes}"
            f" of its {original.size} bytes.\n"
        )
    text = "\n".join(paragraphs).encode()
    charset, encoding = survey(chain([text], notice.capped(original.chunks())))
    yield (
        notice.common_header("failure notice")
        + f"Content-Type: text/plain; charset={charset}\nContent-Transfer-Encoding: {encoding}\n\n"
    ).encode() + text
    yield from notice.capped(original.chunks())
