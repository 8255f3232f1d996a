"""Why a delivery failed: the one classification behind notices, `parse`, `trace` and `stats`.

Calling a good address bad is the worst error, so that verdict comes last: any other reason, any
sign of passing trouble, and any stage but RCPT rule it out. With no evidence the cause is UNKNOWN.
"""

import functools
import re

from qsend.model import stages, wording
from qsend.model.result import DELAYED, FAILED, Result

UNKNOWN = "unknown"
TOO_LARGE = "too-large"
TLS_POLICY = "tls-policy"

_MOST_TEXT = 8000

STATUS = re.compile(r"([245])(?<![\d.].)\.(\d{1,3})\.(\d{1,3})(?!\.?\d)", re.A)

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

# Status codes without their class: RFC 3463, RFC 7372, RFC 8689, and Microsoft's own.
_SPECIFIC_CODES = {
    "loop": {"4.6", "4.14"},
    "mailbox-full": {"2.2"},
    TOO_LARGE: {"2.3", "3.4"},
    "no-smtputf8": {"6.7", "6.9"},
    TLS_POLICY: {"7.10", "7.30"},
    "unauthenticated": {"7.20", "7.21", "7.22", "7.23", "7.24", "7.26", "7.509", "7.515"},
    "host-blocked": {"7.25", "7.511", "7.606", "7.708"},
    "sending-limit": {"1.90", "7.232", "7.233"},
    "sender-refused": {"1.7", "1.8"},
}
_BAD_ADDRESS_CODES = {
    "no-mailbox": {"1.1", "1.3"},
    "no-domain": {"1.2", "1.10"},
    "mailbox-disabled": {"1.6"},
}
# Large providers whose answer for an unknown recipient looks like a rule: Microsoft, Yandex.
_NO_MAILBOX = (("4.1", "recipient address rejected: access denied"), ("7.1", "no such user!"))
# Where no server spoke, these say all: the words beside them are an error text, not a refusal.
_WITHOUT_REPLY = {
    **dict.fromkeys(("4.4.1", "4.4.2", "4.4.3", "4.4.4"), "unreachable"),
    "4.7.5": TLS_POLICY,
}
# Sentences of ours that settle the matter, whatever a server said beside them.
_OUR_VERDICTS = {
    "An administrator has ended the attempts": "cancelled",
    "An administrator has deleted this recipient": "cancelled",
    "Trouble on this host: ": "local-trouble",
    "Cannot sign the message: ": "local-trouble",
    "No mail server listed for ": "no-server",
}
# Before RCPT, a server has seen only this host and then the sender.
_BY_STAGE = {stages.HELLO: "host-blocked", stages.MAIL: "sender-refused"}

_REPLY_CODE = re.compile(r"[:<] ?([45])\d\d\b(?!\.\d)")
# "<bob@host> does not exist" must keep a subject when the names are taken out.
_AFTER_ADDRESS = re.compile(r"@[\w.>:-]++ (?=does not exist|(?:was )?not found|(?:is )?unknown$)")
_REPORTERS_CODE = re.compile(r"\(#[\d.]+\)$")
# What reporters and multi-line replies put between and after a server's words.
_FRAMING = re.compile(
    r" (?:Remote host said:|The program said:|Giving up on \S+|\(in reply to .{0,20} command\)"
    r"|SMTP error from remote (?:mail )?server|<<<|[45]\d\d-|[45]\d\d\b)(?: ?[45]\.\d+\.\d+)?"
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
    said = " ".join(said[:_MOST_TEXT].split())
    story = " ".join(beside[:_MOST_TEXT].split()) or said
    for sentence, verdict in _OUR_VERDICTS.items():
        if sentence in story:
            return verdict
    stage, after = stages.ours(story)
    said = _REPORTERS_CODE.sub("", after or said)
    reply = _REPLY_CODE.search(":" + said)
    codes = frozenset([f"{subject}.{detail}" for _, subject, detail in STATUS.findall(said)])
    words = wording.without_names(_FRAMING.sub(" ", " " + _AFTER_ADDRESS.sub("@ address ", said)))
    words = words.lower()  # only now: a host name is in lower case, and Error.Mailbox.Full is not
    return _weigh(status, stage or stages.theirs(story), reply[1] if reply else "", codes, words)


@functools.lru_cache(maxsize=256)  # without names, the replies to a long list are all alike
def _weigh(status: str, stage: str, reply_class: str, quoted: frozenset[str], words: str) -> str:
    if not reply_class and status in _WITHOUT_REPLY:
        return _WITHOUT_REPLY[status]
    if stage in (stages.TLS, stages.LOGIN) and status != "4.4.2":  # 4.4.2: it was closing down
        return TLS_POLICY if stage == stages.TLS else "relay-refused"
    # Reporters make up a status for a reply that has none, so only the server's own is trusted.
    every = quoted | {status[2:]}
    trusted = quoted if reply_class else every
    is_final = "4" not in (status[:1], reply_class) and "4.7" not in every
    # X.2.X says the mailbox exists (RFC 3463 section 3.3). Filters send it with "user unknown".
    is_doubtful = "user unknown" in words and any(code.startswith("2.") for code in quoted)
    about_recipient = is_final and (stage == stages.RCPT or not (stage or is_doubtful))
    if about_recipient and any(code in quoted and text in words for code, text in _NO_MAILBOX):
        return "no-mailbox"
    refusal = wording.REFUSALS.cause(words)
    if refusal == "sending-limit":  # some providers give it the code for a full mailbox
        return refusal
    return (
        _by_code(_SPECIFIC_CODES, trusted)
        or refusal
        or (reply_class == "5" and _BY_STAGE.get(stage))
        or (is_final and any(code.startswith("7.") for code in every) and "policy")
        or wording.PASSING_TROUBLE.cause(words)
        or _by_code(_SPECIFIC_CODES, every)
        or (about_recipient and wording.BAD_ADDRESSES.cause(words))
        or (about_recipient and _by_code(_BAD_ADDRESS_CODES, trusted))
        or (UNKNOWN if is_final else "try-later")
    )


def _by_code(table: dict[str, set[str]], codes: frozenset[str]) -> str:
    for cause, own in table.items():
        if not own.isdisjoint(codes):
            return cause
    return ""
