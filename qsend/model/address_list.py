"""RFC 5322 section 3.4 address lists, read as leniently as qmail-inject reads them.

The standard library's parser drops addresses without a word and differs between patch releases.
"""

import re
from collections.abc import Iterator

from qsend.errors import BadAddress, Refused
from qsend.model import limits
from qsend.model.address import unquote
from qsend.model.text import excerpt

_TOKEN = re.compile(
    r'[ \t\n]*+("(?>[^"\\]|\\.)*+"|\[[^][\\]*+\]|[^][ \t\n"()<>@,;:.]++|.|\Z)', re.S
)
_WORD = "word"
_PLACEHOLDER = r"(?i)\W*(undisclosed|unlisted)\W*recipients?\W*"
_MOST_WORDS = 5 * limits.RECIPIENTS

_Token = tuple[str, str, int, int]  # kind (_WORD or the special itself), text, start, end


class Mailbox:
    """One address and where it stands, so that a rewrite can leave the rest untouched."""

    __slots__ = ("address", "comma_at", "end", "routed", "start")

    def __init__(self, address: str, start: int, end: int, routed: bool = False) -> None:
        self.address = address
        self.start = start
        self.end = end
        self.routed = routed  # start..end includes a source route
        self.comma_at: int | None = None  # where a comma is missing before this mailbox


def parse(text: str, of_recipients: bool = True) -> list[Mailbox]:
    """Every mailbox in the list, with groups flattened. `<>` and its like give an empty one."""
    found: list[Mailbox] = []
    words: list[_Token] = []
    previous_end: int | None = None

    def add(mailbox: Mailbox, end: int) -> None:
        nonlocal previous_end
        mailbox.comma_at, previous_end = previous_end, end
        found.append(mailbox)
        if len(found) > limits.RECIPIENTS:
            raise Refused(f"over {limits.RECIPIENTS} recipients")

    tokens = _tokens(text)
    for token in tokens:
        kind = token[0]
        if kind == "<":
            mailbox = _angle_address(tokens, token[3])
            for run in _addresses_in_name(words, mailbox) if of_recipients else ():
                add(_mailbox(run), run[-1][3])
            add(mailbox, text.index(">", mailbox.end) + 1)
        elif kind in ",;":
            for run in () if _is_placeholder(words) else _runs(words):
                add(_mailbox(run), run[-1][3])
            previous_end = None
        elif kind == ":":
            if _has_address(words):
                raise BadAddress("a colon follows an address")
        elif kind == ">":
            raise BadAddress("a > has no <")
        else:
            words.append(token)
            if len(words) > _MOST_WORDS:
                raise Refused("an address list is too long to read without commas")
            continue
        words = []
    return found


def _tokens(text: str) -> Iterator[_Token]:
    """Words and specials, without comments, and a closing comma."""
    position = 0
    while (match := _TOKEN.match(text, position)) and (token := match[1]):
        start, position = match.span(1)
        if token == "(":
            position = _comment_end(text, position)
        elif token in ('"', "[", "]", ")"):
            raise BadAddress(f"a {token} is not paired")
        else:
            special = len(token) == 1 and token in "<>@,;:."
            yield (token if special else _WORD), token, start, position
    yield ",", ",", len(text), len(text)


def _comment_end(text: str, position: int) -> int:
    depth = 1
    while position < len(text):
        character = text[position]
        position += 2 if character == "\\" else 1
        depth += (character == "(") - (character == ")")
        if not depth:
            return position
        if depth > limits.COMMENT_DEPTH:
            raise BadAddress(f"comments are nested over {limits.COMMENT_DEPTH} deep")
    raise BadAddress("a ( is not paired")


def _has_at(tokens: list[_Token]) -> bool:
    return any(token[0] == "@" for token in tokens)


def _has_address(tokens: list[_Token]) -> bool:
    """Whether an @ touches what is on both sides. The one in "Events @ The Hall" does not."""
    if tokens and tokens[0][1].startswith("=?") and tokens[-1][1].endswith("?="):
        return False  # an encoded word is never an address (RFC 2047 section 5)
    return any(
        at[0] == "@" and before[3] == at[2] and at[3] == after[2]
        for before, at, after in zip(tokens, tokens[1:], tokens[2:], strict=False)
    )


def _is_placeholder(tokens: list[_Token]) -> bool:
    """What programs write for "nobody is shown": an empty group, or its usual name alone."""
    if not tokens or _has_at(tokens):
        return False
    text = "".join(token[1] for token in tokens)
    return text.endswith(":;") or (
        "recipient" in text.lower() and bool(re.fullmatch(_PLACEHOLDER, text))
    )


def _runs(tokens: list[_Token]) -> list[list[_Token]]:
    """Split where one address must end and the next begin."""
    runs: list[list[_Token]] = []
    in_domain = False
    for token in tokens:
        last = runs[-1][-1] if runs else None
        # "a@b. c@d" is two addresses; "a @ b . c" is one, in the obsolete syntax.
        final_dot = in_domain and last and last[0] == "." and runs[-1][-2][3] == last[2]
        after_final_dot = final_dot and last and last[3] < token[2]
        if not last or (token[0] == _WORD and (last[0] == _WORD or after_final_dot)):
            runs.append([])
            in_domain = False
        runs[-1].append(token)
        in_domain = in_domain or token[0] == "@"
    return runs


def _addresses_in_name(words: list[_Token], following: Mailbox) -> list[list[_Token]]:
    """Addresses that lack their comma, and would otherwise pass for part of a display name."""
    runs = _runs(words)
    if runs and _has_address(runs[-1]) and not _repeats(runs[-1], following):
        name = _mailbox(runs[-1]).address
        raise BadAddress(f"put a comma after {excerpt(name)}, or quote it if it is a name")
    while runs and (not _has_address(runs[-1]) or _repeats(runs[-1], following)):
        runs.pop()
    return runs


def _repeats(run: list[_Token], mailbox: Mailbox) -> bool:
    """Whether the words are the address again, perhaps in single quotes as Outlook has it."""
    name = "".join(unquote(token[1]) for token in run)
    return name.lower().strip("'`\u2018\u2019\u201c\u201d.") == mailbox.address.lower().strip("'.")


def _mailbox(run: list[_Token]) -> Mailbox:
    address = "".join(unquote(token[1].replace("\n", "")) for token in run)
    if run[0][0] == "@" or sum(token[0] == "@" for token in run) > 1:
        if not address.endswith("@[]"):  # qmail's VERP form has two
            raise BadAddress(f"{excerpt(address)} is not an address")
    elif "@" in address and not _has_at(run):
        address += "@"  # keeps a quoted @ in the local part; completion adds the host
    return Mailbox(address, run[0][2], run[-1][3])


def _angle_address(tokens: Iterator[_Token], start: int) -> Mailbox:
    inside: list[_Token] = []
    routed = False
    for token in tokens:
        if token[0] == ">":
            break
        if token[0] == ":" and inside and inside[0][0] == "@":
            inside, routed = [], True
        else:
            inside.append(token)
    else:
        raise BadAddress("a < has no >")
    if not inside or _is_placeholder(inside):
        return Mailbox("", start, token[2], routed)
    if len(_runs(inside)) > 1 or any(kind in ("<", ",", ";", ":") for kind, *_ in inside):
        raise BadAddress("the text between < and > is not one address")
    return Mailbox(_mailbox(inside).address, start, token[2], routed)
