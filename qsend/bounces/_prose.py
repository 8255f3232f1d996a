"""Bounces in free text: the addresses ahead of the returned copy, and the words beside each."""

import re

from qsend.bounces._mime import Part
from qsend.bounces._report import Finding, best_status, finding
from qsend.model import causes, header

_LOCAL = r"\w.+=&'#%/-"
_ADDRESS = re.compile(rf"(?<![{_LOCAL}])[.'-]*+([{_LOCAL}]++@[\w-]++(?:(?:\.[\w-]++)++|(?=>)))")

_COPY_BEGINS = re.compile(
    r"\n(?i:(?:(?:x-)?received|return-path|dkim-signature|arc-seal|mime-version|message-id):"
    r"|[ |]{0,9}--.{0,50}(?:original (?:message|mail)|copy of|returned message|unsent message"
    r"|below this line|message (?:header|text))"
    r"| {0,9}+(?:below is a copy|(?:original message|message headers?) (?:follow|headers)))"
)
_LINE_START = re.compile(r"""[\s<"'(\[*>-]*""")
_NOTHING_MORE = re.compile(r"[\W_]*")
# What stands before an address that is not a failed recipient's.
_SOMEONE_ELSE = re.compile(
    r"(?i)\b(?:(?<!generated )(?<!expanded )from|sender|contact|assistance|help|questions?"
    r"|reply-to|message-?id|id|subject)\b"
    r"(?!.*\b(?:to|for|recipients?)\b(?<!mail to)(?<!write to))|^\s*(?:to|b?cc|subject):|://\S*$"
)
_HELPER = re.compile(r"(?i)(?:postmaster|mailer-daemon|abuse|support|help\w*)@")
_TRANSCRIPT = re.compile(r"\s*(?:<<<|>>>|[45]\d\d\b)")
_REPLY_CODE = re.compile(r"[45]\d\d[ :,-](?!\d{3})")
_BEFORE_REPLY = tuple("\n:<>'(#")
# A server's reply runs to the end of its paragraph, or of its lines in a transcript.
_PARAGRAPH = re.compile(r".*(?:\n.*\S.*)*")
_TRANSCRIPT_LINES = re.compile(r".*(?:\n<<< .*)*")
_MOST_TEXT = 4000
_NEARBY = 400  # characters; further from an address, words are general advice


def read(words: str, recipients: list[str], action: str) -> list[Finding]:
    texts = beside(words, recipients)
    first = texts[""][-_MOST_TEXT:]
    findings = []
    for recipient in recipients:
        # The reason may come before the addresses, and the text may not name this one at all.
        text = texts.get(recipient.lower()) or first
        reply = _reply(text) or _reply(first)
        found = _finding(recipient, action, reply or text[:_NEARBY], text)
        if found.cause == causes.UNKNOWN and not reply:
            above = _finding(recipient, action, first[-_NEARBY:], text)
            found = found if above.cause == causes.UNKNOWN else above
        findings.append(found)
    return findings


def _finding(recipient: str, action: str, said: str, text: str) -> Finding:
    return finding(recipient, None, action, best_status(said, action), said, text)


def own_words(text: str) -> str:
    return _COPY_BEGINS.split("\n" + text, 1)[0][1:]


def reason(text: str) -> str:
    return _reply(text) or text[:_NEARBY]


def _reply(text: str) -> str:
    """A server's reply is better evidence than the advice around it, which names every cause."""
    text = "\n" + text[:_MOST_TEXT]
    for code in _REPLY_CODE.finditer(text):
        before = text[: code.start()].rstrip(" \t")
        if before.endswith(_BEFORE_REPLY):
            lines = _TRANSCRIPT_LINES if before.endswith("<<<") else _PARAGRAPH
            return next(lines.finditer(text, code.start()))[0]
    return ""


def recipients(words: str, senders: set[str]) -> list[str]:
    """Those listed at the start of a line; else those in a sentence; else those in a reply."""
    listed: dict[int, list[str]] = {}  # by indentation: a deeper line continues the one above
    in_sentences: list[str] = []
    in_replies: list[str] = []
    for line in words.split("\n"):
        first = "@" in line and _ADDRESS.search(line)
        if not first or (line.startswith("> ") and line[2:].strip() != first[1]):  # a quotation
            continue
        if _LINE_START.fullmatch(line, 0, first.start(1)):
            found = [first[1]]
            if line.startswith(" <", first.end()):  # the first was only a display name
                found = _ADDRESS.findall(line)[:2][-1:]
            elif _NOTHING_MORE.fullmatch(_ADDRESS.sub("", line)):
                found = _ADDRESS.findall(line)
            listed.setdefault(len(line) - len(line.lstrip()), []).extend(found)
        else:
            found = in_replies if _TRANSCRIPT.match(line) else in_sentences
            found += _in_sentence(line[:1000], senders)
    lists = [listed[depth] for depth in sorted(listed)]
    others = ([a for a in each if a.lower() not in senders] for each in lists)
    return unique(next(filter(None, [*others, in_sentences, in_replies, *lists]), []))


def _in_sentence(line: str, senders: set[str]) -> list[str]:
    """The first address that the words before it do not give to someone else."""
    start = 0
    for match in _ADDRESS.finditer(line):
        before, start = line[start : match.start()], match.end()
        is_helper = _HELPER.match(match[1]) and "deliver" not in before.lower()
        if not (match[1].lower() in senders or is_helper or _SOMEONE_ELSE.search(before)):
            return [match[1]]
    return []


def only_recipient(copy: Part | None) -> list[str]:
    """The address in a returned message's To and Cc, if there is just one."""
    if copy is None:
        return []
    start = re.search(rb"(?m)^[\w-]+: ", copy.body)
    fields = copy.body[start.start() :].partition(b"\n\n")[0] if start else b""
    found = unique(addresses(b" ".join(header.values(fields, b"(?:to|cc)"))))
    return found if len(found) == 1 else []


def addresses(field: bytes) -> list[str]:
    return _ADDRESS.findall(field.decode(errors="replace"))


def unique(found: list[str]) -> list[str]:
    return list({address.lower(): address for address in found}.values())


def beside(words: str, recipients: list[str]) -> dict[str, str]:
    """The text about each recipient, by its address in lower case, and under "" all before that.

    A line belongs to the recipient it names, or else to the one named last.
    """
    wanted = {recipient.lower() for recipient in recipients}
    pieces: dict[str, list[str]] = {"": []}
    owner, start = "", 0
    words += "\n"
    at = words.find("@")
    while at >= 0 and (not owner or len(wanted) > 1):
        line, end = words.rfind("\n", 0, at) + 1, words.find("\n", at)
        named = [name for name in _ADDRESS.findall(words[line:end].lower()) if name in wanted]
        if named and named[0] != owner:
            pieces.setdefault(owner, []).append(words[start:line])
            owner, start = named[0], line
        at = words.find("@", end)
    pieces.setdefault(owner, []).append(words[start:])
    return {name: "".join(own) for name, own in pieces.items()}
