"""Why a delivery failed: the one classification behind notices, `parse`, `trace` and `stats`.

Calling a good address bad is the worst error, so that verdict comes last: any other reason, any
sign of passing trouble, and any stage but RCPT rule it out. With no evidence the cause is UNKNOWN.
"""

import functools
import re

from qsend.model import wording
from qsend.model.result import DELAYED, FAILED, Result

UNKNOWN = "unknown"
TOO_LARGE = "too-large"
TLS_POLICY = "tls-policy"

STATUS = re.compile(r"(?<![\d.])([245])\.(\d{1,3})\.(\d{1,3})(?!\.?\d)", re.A)

# Each cause, with the coarser class that `parse` gives it and its name for people.
CAUSES = {
    "no-mailbox": ("bad-address", "no such mailbox"),
    "mailbox-disabled": ("bad-address", "mailbox disabled"),
    "no-domain": ("bad-address", "no such domain"),
    "mailbox-full": ("full", "mailbox full"),
    TOO_LARGE: ("too-big", "message too large"),
    "unauthenticated": ("policy", "sender not authenticated"),
    "sender-refused": ("policy", "sender refused"),
    "host-blocked": ("policy", "host blocked"),
    "content-refused": ("policy", "content refused"),
    "sending-limit": ("policy", "sending limit reached"),
    "greylisted": ("policy", "greylisted"),
    "rate-limit": ("policy", "too much mail at once"),
    "relay-refused": ("policy", "relaying or login refused"),
    TLS_POLICY: ("policy", "TLS policy not met"),
    "policy": ("policy", "refused by a rule"),
    "unreachable": ("temporary", "server unreachable"),
    "try-later": ("temporary", "asked to try later"),
    "local-trouble": ("temporary", "trouble on this host"),
    "loop": ("other", "mail loop"),
    "no-server": ("other", "no working mail server"),
    "no-smtputf8": ("other", "international mail not supported"),
    "cancelled": ("other", "ended by an administrator"),
    UNKNOWN: ("other", "no clear reason"),
}

# Status codes without their class: RFC 3463, RFC 7372, RFC 8689, and Microsoft's and Google's own.
_SPECIFIC_CODES = {
    "loop": "4.6 4.14",
    "mailbox-full": "2.2",
    TOO_LARGE: "2.3 3.4",
    "no-smtputf8": "6.7 6.9",
    TLS_POLICY: "7.10 7.30",
    "unauthenticated": "7.20 7.21 7.22 7.23 7.24 7.26 7.509 7.515",
    "host-blocked": "7.25 7.511 7.606 7.708",
    "sending-limit": "1.90 7.232 7.233",
    "sender-refused": "1.7 1.8",
}
_BAD_ADDRESS_CODES = {"no-mailbox": "1.1 1.3", "no-domain": "1.2 1.10", "mailbox-disabled": "1.6"}

# Where no server spoke, these say all: the words beside them are an error text, not a refusal.
_WITHOUT_REPLY = {
    **dict.fromkeys(("4.4.1", "4.4.2", "4.4.3", "4.4.4"), "unreachable"),
    "4.7.5": TLS_POLICY,
}

# Sentences of ours that settle the matter, whatever a server said beside them.
_OUR_VERDICTS = {
    "cancelled": r"an administrator has ended the attempts",
    "local-trouble": r"trouble on this host: |cannot sign the message: ",
    "no-server": r"no mail server listed for ",
}
# qmail's sentences and ours. Each comes before the reply, and after the lines about other hosts.
_OUR_SENTENCE = re.compile(
    r"but (?:(?P<hello>greeting failed|my name was rejected)|(?P<tls>tls failed)"
    r"|(?P<login>the login failed)|(?P<mail>sender was rejected))\."
    r"|(?P<rcpt>does not like recipient)\."
    r"|(?P<data>failed on data command|failed after i sent the message)\."
)
# How other systems name the command that was refused.
_AFTER = r"(?:reply to|after|for|>>>) (?:pipelined |sending )?"
_STAGES = {
    "rcpt": rf"{_AFTER}rcpt|\[rcpt_to\]",
    "hello": rf"{_AFTER}(?:helo|ehlo|initial connection)|refused to talk to me",
    "mail": rf"{_AFTER}mail(?: from| command)|\[mail_from\]",
    # Sendmail shows a pipelined DATA above a refused RCPT too, but then ends in another way.
    "data": r"(?:reply to|after|for) (?:pipelined )?(?:end of )?(?:data|text command)\b"
    r"|\[(?:body|data)\]|>>> data .{0,500}554 5\.0\.0 service unavailable",
}
_REPLY_CODE = re.compile(r"(?:^|[:<] ?)([45])\d\d\b(?!\.\d)")
# What reporters and multi-line replies put between and after a server's words.
_FRAMING = re.compile(
    r"(?:remote host|the program) said:|giving up on \S+|\(#[\d.]+\)|\(in reply to .*? command\)"
    r"|smtp error from remote (?:mail )?server|\b[45]\d\d[ -](?!#)(?:[45]\.\d+\.\d+ )?"
)


def label(cause: str) -> str:
    return CAUSES[cause][1] if cause in CAUSES else cause


def category(cause: str) -> str:
    return CAUSES[cause][0]


def of_result(result: Result) -> str | None:
    """None for a success."""
    return _of_failure(result) if result.action in (DELAYED, FAILED) else None


@functools.lru_cache(maxsize=64)
def _of_failure(result: Result) -> str:
    return of_report(result.status, result.reason())


def for_display(result: Result) -> str:
    """The reason, without qmail's "Giving up on" a host, which misleads while retries remain."""
    if result.action == DELAYED and result.closing.startswith("Giving up"):
        result = result._replace(closing="")
    return result.reason()


def of_words(reply: str) -> str:
    """What a reply's words alone suggest, as if it were final."""
    return of_report("5.0.0", STATUS.sub("", re.sub(r"(?m)^\d{3}", "", reply)))


def of_report(status: str, said: str, beside: str = "") -> str:
    """The cause, given a reporter's status, the reason, and other prose about the recipient."""
    said = " ".join(said[:8000].lower().split())
    story = " ".join(beside[:8000].lower().split()) or said
    if verdict := wording.first(_OUR_VERDICTS, story):
        return verdict
    ours = list(_OUR_SENTENCE.finditer(story))
    stage = (ours[-1].lastgroup or "") if ours else wording.first(_STAGES, story)
    if ours:
        said = story[ours[-1].end() :]
    reply = _REPLY_CODE.search(said)
    codes = frozenset(f"{b}.{c}" for _, b, c in STATUS.findall(re.sub(r"\(#[\d.]+\)$", "", said)))
    words = wording.without_names(_FRAMING.sub("", said))
    return _weigh(status, stage, reply[1] if reply else "", codes, words)


@functools.lru_cache(maxsize=256)  # without names, the replies to a long list are all alike
def _weigh(status: str, stage: str, reply_class: str, quoted: frozenset[str], words: str) -> str:
    # Reporters make up a status for a reply that has none, so only the server's own is trusted.
    every = quoted | {status[2:]}
    trusted = quoted if reply_class else every
    if not reply_class and status in _WITHOUT_REPLY:
        return _WITHOUT_REPLY[status]
    if stage in ("tls", "login") and status != "4.4.2":  # 4.4.2: the server was closing down
        return TLS_POLICY if stage == "tls" else "relay-refused"
    is_final = "4" not in (status[:1], reply_class) and "4.7" not in every
    about_recipient = is_final and stage in ("", "rcpt")
    if about_recipient and "4.1" in quoted and "recipient address rejected: access denied" in words:
        return "no-mailbox"  # Microsoft's answer for a recipient that is not in its directory
    return (
        wording.first(wording.SENDERS_LIMIT, words)
        or _by_code(_SPECIFIC_CODES, trusted)
        or wording.first(wording.REFUSALS, words)
        or _by_stage(stage, reply_class)
        or ("policy" if is_final and any(code.startswith("7.") for code in every) else "")
        or wording.first(wording.PASSING_TROUBLE, words)
        or _by_code(_SPECIFIC_CODES, every)
        or (about_recipient and _bad_address(words, trusted))
        or (UNKNOWN if is_final else "try-later")
    )


def _bad_address(words: str, codes: frozenset[str]) -> str:
    return wording.first(wording.BAD_ADDRESSES, words) or _by_code(_BAD_ADDRESS_CODES, codes)


def _by_code(table: dict[str, str], codes: frozenset[str]) -> str:
    return next((cause for cause, own in table.items() if not codes.isdisjoint(own.split())), "")


def _by_stage(stage: str, reply_class: str) -> str:
    """Before RCPT, the server has seen only this host and then the sender."""
    if reply_class != "5":
        return ""
    return {"hello": "host-blocked", "mail": "sender-refused"}.get(stage, "")
