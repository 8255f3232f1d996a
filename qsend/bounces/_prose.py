"""Bounces in free text: the addresses ahead of the returned copy, and the words beside each."""

import re

from qsend.bounces._mime import Part
from qsend.bounces._report import Finding, best_status, finding
from qsend.model import causes, header

_LOCAL = r"\w.+=&'#%/-"
_ADDRESS = re.compile(rf"(?<![{_LOCAL}])[.'-]*+([{_LOCAL}]++@[\w-]++(?:\.[\w-]++)++)")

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
    r"(?i)\b(?:from|sender|contact|assistance|help|questions?|reply-to|message-?id|id|subject)\b"
    r"(?!.*\b(?:to|for|recipients?)\b(?<!mail to)(?<!write to))|^\s*(?:to|b?cc|subject):|://\S*$"
)
_ROBOT = re.compile(r"(?i)(?:postmaster|mailer-daemon|abuse|support|help\w*)@")
_TRANSCRIPT = re.compile(r"\s*(?:<<<|[45]\d\d\b)")
# A server's reply runs to the end of its paragraph, or of its lines in a transcript.
_REPLY = re.compile(
    r"(?m)<<< ([45]\d\d\b.*(?:\n<<< .*)*)"
    r"|(?:^[ \t]{0,20}|[:>] {0,3}|['(#])([45]\d\d[ :-](?!\d{3}).*(?:\n.*\S.*)*)"
)


def read(words: str, recipients: list[str], action: str) -> list[Finding]:
    texts = beside(words, recipients)
    first = texts[""][-2000:]
    reply_first = _REPLY.search(first)
    findings = []
    for recipient in recipients:
        text = texts.get(recipient.lower(), "")
        found = _finding(recipient, action, text)
        # The reason may come first, or the text may not name the recipient at all.
        if (found.cause == causes.UNKNOWN or reply_first) and not _REPLY.search(text):
            earlier = _finding(recipient, action, f"{first}\n\n{text}")
            found = found if earlier.cause == causes.UNKNOWN and text else earlier
        findings.append(found)
    return findings


def _finding(recipient: str, action: str, text: str) -> Finding:
    said = reason(text)
    return finding(recipient, None, action, best_status(said, action), said, text)


def own_words(text: str) -> str:
    return _COPY_BEGINS.split("\n" + text, 1)[0][1:]


def reason(text: str) -> str:
    """The server's reply if there is one: the advice around it names every possible cause."""
    reply = _REPLY.search(text[:8000])
    return (reply[1] or reply[2] if reply else text)[:2000]


def recipients(words: str, senders: set[str]) -> list[str]:
    """Those listed at the start of a line; else those in a sentence; else those in a reply."""
    listed: dict[int, list[str]] = {}  # by indentation: a deeper line continues the one above
    in_sentences: list[str] = []
    in_replies: list[str] = []
    for line in words.split("\n"):
        first = "@" in line and not line.startswith("> ") and _ADDRESS.search(line)
        if not first:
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
        if not (
            match[1].lower() in senders or _ROBOT.match(match[1]) or _SOMEONE_ELSE.search(before)
        ):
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
    lines: dict[str, list[str]] = {"": []}
    owner = ""
    for line in words.split("\n"):
        if "@" in line and (not owner or len(wanted) > 1):
            owner = next((name for name in _ADDRESS.findall(line.lower()) if name in wanted), owner)
        lines.setdefault(owner, []).append(line)
    return {name: "\n".join(own) for name, own in lines.items()}
