"""Why a delivery failed: the one classification behind notices, `parse`, `trace` and `stats`.

Calling a good address bad is the worst error, so that verdict comes last: any other reason, any
sign of passing trouble, and any stage but RCPT rule it out. With no evidence the cause is UNKNOWN.

`of_report` gathers the evidence, and `_weigh` decides: by codes, by the phrases of wording.py, and
where those leave it vague, by topics.py. A new cause needs a row in CAUSES, codes here or phrases
in wording.py, its advice in notices/advice.py, and a sample in notices/samples.py.
"""

import functools
import re
from typing import NamedTuple

from qsend.model import speakers, stages, topics, wording
from qsend.model.result import DELAYED, FAILED, Result

UNKNOWN = "unknown"
TOO_LARGE = "too-large"
TLS_POLICY = "tls-policy"
CANCELLED = "cancelled"

SUPPRESSED_BY_HAND = "An administrator has suppressed this address"

_MOST_TEXT = 8000

# An enhanced status code (RFC 3463) that is not a part of an IP address or a version number.
STATUS = re.compile(r"([245])(?<![\d.].)\.(\d{1,3})\.(\d{1,3})(?!\.?\d)", re.ASCII)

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
    CANCELLED: ("other", "ended by an administrator"),
    UNKNOWN: ("other", "some other reason"),
}

# Status codes without their class: RFC 3463, 4954, 7372, 7505 and 8689, and the providers' own.
_SPECIFIC_CODES = {
    "loop": {"4.6", "4.14"},
    "mailbox-full": {"2.2"},
    TOO_LARGE: {"2.3", "3.4"},
    "no-smtputf8": {"6.7", "6.9"},
    TLS_POLICY: {"7.10", "7.11", "7.29", "7.30", "7.321", "7.322", "7.323", "7.324", "7.325"},
    "unauthenticated": {"7.20", "7.21", "7.22", "7.23", "7.24", "7.26", "7.509", "7.515"},
    "host-blocked": {"7.25", "7.507", "7.511", "7.513", "7.708"}
    | {f"7.{detail}" for detail in range(606, 650)},
    "sending-limit": {"1.90", "7.232", "7.233", "7.236"},
    "sender-refused": {"1.7", "1.8", "2.252", "7.27", "7.60"}
    | {"7.501", "7.502", "7.503", "7.705", "7.711", "7.750"},
    "relay-refused": {"7.8", "7.14", "7.57", "7.64", "7.139", "7.367"},
    "rate-limit": {"2.121", "2.122", "7.28"},
    "content-refused": {"6.11", "7.350", "7.512"},
    "policy": {"7.12", "7.124", "7.129", "7.133", "7.134", "7.135", "7.136", "7.520", "7.703"},
}
_BAD_ADDRESS_CODES = {
    "no-mailbox": {"1.1", "1.3"},
    "no-domain": {"1.2", "1.10"},
    "mailbox-disabled": {"1.6"},
}
_RECIPIENTS_CODES = {"1.1", "1.6", "2.1"}
# Large providers whose answer for an unknown recipient looks like a rule: Microsoft, Yandex,
# Trend Micro, ZeroSpam and Proofpoint.
_DISGUISED_NO_MAILBOX = (
    ("4.1", "recipient address rejected: access denied"),
    ("7.1", "no such user!"),
    ("7.1", "recipient address rejected: invalid-recipient"),
    ("7.1", "recipient address rejected: not in recipient list"),
    ("7.1", "user email address is marked as invalid"),
)
# Where no server spoke, these say all: the words beside them are an error text, not a refusal.
_WITHOUT_REPLY = {
    **dict.fromkeys(("4.4.1", "4.4.2", "4.4.3", "4.4.4"), "unreachable"),
    "4.7.5": TLS_POLICY,
}
# Sentences of ours that settle the matter, whatever a server said beside them.
_OUR_VERDICTS = {
    "An administrator has ended the attempts": CANCELLED,
    "An administrator has deleted this recipient": CANCELLED,
    SUPPRESSED_BY_HAND: CANCELLED,
    "Trouble on this host: ": "local-trouble",
    "Cannot sign the message: ": "local-trouble",
    "No mail server listed for ": "no-server",
}
_VAGUE = (UNKNOWN, "try-later", "policy")
_OUR_PROGRAM = re.compile(r"The program (?:for this address ended with|was stopped after) ")
# Before RCPT, a server has seen only this host and then the sender.
_BY_STAGE = {stages.HELLO: "host-blocked", stages.MAIL: "sender-refused"}
# A server cannot object to what it has not seen, and one that turns a host away may feign trouble.
_RULED_OUT = {
    stages.HELLO: ("content-refused", "sender-refused", "try-later"),
    stages.MAIL: ("content-refused",),
    stages.RCPT: ("content-refused",),
}
_IN_TRANSACTION = (stages.MAIL, stages.RCPT, stages.DATA)

_REPLY_CLASS = re.compile(r"[:<] ?([45])\d\d\b(?!\.\d)")
# "<bob@host> does not exist" must keep a subject when the names are taken out.
_AFTER_ADDRESS = re.compile(r"@[\w.>:-]++ (?=does not exist|(?:was )?not found|(?:is )?unknown$)")
# qmail ends a reason with its own status, such as (#5.1.1).
_REPORTERS_CODE = re.compile(r"\(#[\d.]+\)$")
# What reporters and multi-line replies put between and after a server's words.
_FRAMING = re.compile(
    r" (?:Remote host said:|The program said:|Giving up on \S+|\(in reply to .{0,20} command\)"
    r"|SMTP error from remote (?:mail )?server|<<<|[45]\d\d-|[45]\d\d\b)(?: ?[45]\.\d+\.\d+)?"
)


def label(cause: str) -> str:
    """Its name for people. A cause from a later version's log stands for itself."""
    if cause not in CAUSES:
        return cause
    _, name = CAUSES[cause]
    return name


def category(cause: str) -> str:
    its_category, _ = CAUSES[cause]
    return its_category


def of_result(result: Result) -> str | None:
    """None for a success."""
    return _of_failure(result) if result.action in (DELAYED, FAILED) else None


@functools.lru_cache(maxsize=64)
def _of_failure(result: Result) -> str:
    cause = of_report(result.status, result.reason())
    return UNKNOWN if _may_mean_our_account(result, cause) else cause


def _may_mean_our_account(result: Result, cause: str) -> bool:
    """A relay that has suspended this site may say "account disabled" to every recipient."""
    if result.speaker != speakers.RELAY or category(cause) != "bad-address":
        return False
    has_recipients_code = not _codes_in(result.reply).isdisjoint(_RECIPIENTS_CODES)
    if has_recipients_code or wording.NAMES_RECIPIENT.search(result.reply):
        return False
    return cause == "mailbox-disabled" or "account" in result.reply.lower()


def for_display(result: Result) -> str:
    """The reason, without qmail's "Giving up on" a host, which misleads while retries remain."""
    if result.action == DELAYED and result.closing.startswith("Giving up"):
        result = result._replace(closing="")
    return result.reason()


@functools.lru_cache(maxsize=64)
def doubts_address(result: Result) -> bool:
    """Whether a server spoke of a bad address, but not in a way that proves it.

    That is so if the reply is temporary, has the code of a rule, or answers the message itself,
    which all its recipients share.
    """
    stage, _ = stages.by_our_words(result.text)
    if stage not in (stages.RCPT, stages.DATA) or of_result(result) not in _VAGUE:
        return False
    words = _bare_words(" ".join(result.reply.split()))
    if wording.REFUSALS.cause(words) or wording.ABOUT_SOMETHING_ELSE.search(words):
        return False
    by_code = _by_code(_BAD_ADDRESS_CODES, _codes_in(result.reply))
    return bool(by_code or wording.BAD_ADDRESSES.cause(words))


def is_about_recipient(result: Result) -> bool:
    """Whether RCPT got the code of an address or a mailbox (RFC 3463 sections 3.2 and 3.3)."""
    stage, _ = stages.by_our_words(result.text)
    codes = _codes_in(result.reply)
    return stage == stages.RCPT and any(code.startswith(("1.", "2.")) for code in codes)


def of_words(reply: str) -> str:
    """What a reply's words alone suggest, as if it were final."""
    without_reply_codes = re.sub(r"(?m)^\d{3}", "", reply)
    return of_report("5.0.0", STATUS.sub("", without_reply_codes))


def of_report(status: str, said: str, beside: str = "") -> str:
    """The cause, given a reporter's status, the reason, and other prose about the recipient."""
    said = " ".join(said[:_MOST_TEXT].split())
    prose = " ".join(beside[:_MOST_TEXT].split()) or said
    for sentence, cause in _OUR_VERDICTS.items():
        if sentence in prose:
            return cause
    stage, after_our_sentence = stages.by_our_words(prose)
    said = _REPORTERS_CODE.sub("", after_our_sentence or said)
    reply_class = _REPLY_CLASS.search(":" + said)
    words = _bare_words(said)
    evidence = _Evidence(
        status,
        stage or stages.by_their_words(prose),
        reply_class[1] if reply_class else "",
        _codes_in(said),
        words,
        _reply_words(said, reply_class.start(), words) if reply_class else "",
    )
    cause = _weigh(evidence)
    if _OUR_PROGRAM.search(prose) and not evidence.is_final and cause != "mailbox-full":
        return "local-trouble"  # Its output, such as "Permission denied", is no server's refusal.
    return cause


def forget_answers() -> None:
    """For benchmarks, which would otherwise time only the cache."""
    _of_failure.cache_clear()
    doubts_address.cache_clear()
    _weigh.cache_clear()


def _codes_in(said: str) -> frozenset[str]:
    return frozenset([f"{subject}.{detail}" for _, subject, detail in STATUS.findall(said)])


def _bare_words(said: str) -> str:
    """A server's own words, without codes, names and what a reporter put around them."""
    said = _AFTER_ADDRESS.sub("@ address ", said)
    words = wording.without_names(wording.with_hints(_FRAMING.sub(" ", " " + said)))
    # The case is dropped last, because it tells a host name from a word like Error.Mailbox.Full.
    return words.lower()


def _reply_words(said: str, reply_at: int, all_words: str) -> str:
    """Mostly nothing stands before the reply, which saves reading it twice."""
    if said[:reply_at].strip() in ("", "Remote host said:"):
        return all_words
    return _bare_words(said[reply_at:])


class _Evidence(NamedTuple):
    """What a report says about one failure. A code here is a status without its class: 1.1."""

    status: str  # the reporter's
    stage: str  # one of stages.py, or empty if it is not known
    reply_class: str  # "4" or "5", or empty if no server's reply is quoted
    quoted_codes: frozenset[str]  # those in the reason itself
    words: str
    reply_words: str  # without what a reporter wrote before the reply

    @property
    def all_codes(self) -> frozenset[str]:
        return self.quoted_codes | {self.status[2:]}

    @property
    def trusted_codes(self) -> frozenset[str]:
        """Reporters make up a status for a reply that has none, so only the server's own counts."""
        return self.quoted_codes if self.reply_class else self.all_codes

    @property
    def is_final(self) -> bool:
        """Neither temporary nor expired (X.4.7), which is a temporary failure that lasted."""
        is_temporary = self.status.startswith("4") or self.reply_class == "4"
        return not is_temporary and "4.7" not in self.all_codes

    @property
    def may_condemn_address(self) -> bool:
        """Whether it could show that the address is bad."""
        if not self.is_final:
            return False
        if self.stage:
            return self.stage == stages.RCPT
        # X.2.X says the mailbox exists (RFC 3463 section 3.3). Filters send it with "user unknown".
        mailbox_exists = any(code.startswith("2.") for code in self.quoted_codes)
        return not (mailbox_exists and "user unknown" in self.words)


@functools.lru_cache(maxsize=256)  # Without names, the replies to a long list are all alike.
def _weigh(evidence: _Evidence) -> str:
    cause = _by_codes_and_phrases(evidence)
    if cause not in _VAGUE or _is_best_left_vague(evidence):
        return cause
    return _by_topics(evidence) or cause


def _by_codes_and_phrases(evidence: _Evidence) -> str:
    """The first test that names a cause decides. Each gives an empty string if it names none."""
    return (
        _before_any_mail(evidence)
        or _disguised_no_mailbox(evidence)
        or _stated_refusal(evidence)
        or _implied_refusal(evidence)
        or _passing_trouble(evidence)
        or _by_reporters_code(evidence)
        or _bad_address(evidence)
        or _bad_content(evidence)
        or (UNKNOWN if evidence.is_final else "try-later")
    )


def _before_any_mail(evidence: _Evidence) -> str:
    """No server answered, or TLS or the login failed."""
    if not evidence.reply_class and evidence.status in _WITHOUT_REPLY:
        return _WITHOUT_REPLY[evidence.status]
    if evidence.status == "4.4.2":
        return ""  # The server was closing down, and the stage is mere chance.
    if evidence.stage == stages.TLS:
        return TLS_POLICY
    return "relay-refused" if evidence.stage == stages.LOGIN else ""


def _disguised_no_mailbox(evidence: _Evidence) -> str:
    for code, phrase in _DISGUISED_NO_MAILBOX:
        if code in evidence.quoted_codes and phrase in evidence.words:
            return "no-mailbox" if evidence.may_condemn_address else ""
    return ""


def _stated_refusal(evidence: _Evidence) -> str:
    """By words that leave no doubt, or else by the server's code, or else by its other words."""
    by_code = _by_code(_SPECIFIC_CODES, evidence.trusted_codes)
    cause = (
        wording.EXACT_REFUSALS.cause(evidence.words)
        or by_code
        or wording.REFUSALS.cause(evidence.words)
    )
    if cause != by_code:
        is_before_message = evidence.stage in (stages.MAIL, stages.RCPT)
        cause = topics.correction(cause, evidence.reply_words, is_before_message) or cause
    if cause == "policy":
        return _by_stage(evidence) or cause  # The stage tells what the rule is about.
    if cause in ("content-refused", "sender-refused") and evidence.stage == stages.HELLO:
        return "host-blocked"  # The server has seen nothing else.
    return cause


def _implied_refusal(evidence: _Evidence) -> str:
    """By its stage, or by a code of the subject X.7.X, which is security or policy."""
    is_rule = evidence.is_final and any(code.startswith("7.") for code in evidence.all_codes)
    return _by_stage(evidence) or ("policy" if is_rule else "")


def _by_stage(evidence: _Evidence) -> str:
    """A refusal for good before RCPT is about what the server has seen, unless it says more."""
    if evidence.reply_class != "5" or evidence.stage not in _BY_STAGE:
        return ""
    return _by_topics(evidence) or _BY_STAGE[evidence.stage]


def _by_topics(evidence: _Evidence) -> str:
    cause = topics.cause(evidence.reply_words)
    if cause == "content-refused" and evidence.reply_class == "4":
        return ""  # A server that puts a message off has more likely failed to examine it.
    return "" if cause in _RULED_OUT.get(evidence.stage, ()) else cause


def _is_best_left_vague(evidence: _Evidence) -> bool:
    """The recipient's own rule has no better name, and talk of a bad address has its own advice."""
    if _by_code(_SPECIFIC_CODES, evidence.trusted_codes):
        return True
    is_about_something_else = wording.ABOUT_SOMETHING_ELSE.search(evidence.words)
    return bool(wording.BAD_ADDRESSES.cause(evidence.words)) and not is_about_something_else


def _passing_trouble(evidence: _Evidence) -> str:
    """A server that answers with "timed out" has been reached, whatever it could not reach."""
    cause = wording.PASSING_TROUBLE.cause(evidence.words)
    was_reached = evidence.reply_class and evidence.stage in _IN_TRANSACTION
    return "try-later" if cause and was_reached else cause


def _by_reporters_code(evidence: _Evidence) -> str:
    """That is a guess from the reply's three digits, so the reply's words count for more."""
    cause = _by_code(_SPECIFIC_CODES, evidence.all_codes)
    if not cause or (wording.BAD_ADDRESSES.cause(evidence.words) and evidence.stage == stages.DATA):
        return ""
    return _by_topics(evidence) or cause


def _bad_address(evidence: _Evidence) -> str:
    if not evidence.may_condemn_address or wording.ABOUT_SOMETHING_ELSE.search(evidence.words):
        return ""
    by_words = wording.BAD_ADDRESSES.cause(evidence.words)
    if wording.QUOTES_A_PROBE.search(evidence.words):
        return by_words
    return by_words or _by_code(_BAD_ADDRESS_CODES, evidence.trusted_codes)


def _bad_content(evidence: _Evidence) -> str:
    """X.6.X is about the message's content (RFC 3463 section 3.7)."""
    is_about_content = any(code.startswith("6.") for code in evidence.trusted_codes)
    return "content-refused" if evidence.is_final and is_about_content else ""


def _by_code(table: dict[str, set[str]], codes: frozenset[str]) -> str:
    for cause, its_codes in table.items():
        if not its_codes.isdisjoint(codes):
            return cause
    return ""
