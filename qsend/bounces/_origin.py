"""Who wrote a message. Beyond the standards only a mail system is believed, since a person or an
auto-reply may quote a bounce."""

import re

from qsend.bounces._mime import Part

_DAEMON = re.compile(r"m(?:ail(?:er)?)?.?daemon|mail delivery (?:sub)?s(?:ystem|ervice)|<>")
_POSTMASTER = re.compile(r"post.?master")
_ROBOT = re.compile(r"no.?reply|bounce|admin|smtp|gateway")  # shops write from such names too
_ABOUT_MAIL = re.compile(r"following (?:recipient|user|address)|failed recipient")
_ANSWER = re.compile(
    r"(?:=\?[\w-]+\?q\?)?\W*"  # perhaps in an encoded word
    r"(?:(?:re|aw|sv|fwd?|wg|tr|auto)\s*(?::|=3a)|auto(?:mati\w+)?.?(?:re(?:ply|spon)|antwort)"
    r"|out.of.(?:the.)?office)"
)
_FAILURE = re.compile(
    r"undeliver|not (?:yet )?(?:been |be )?(?:deliver|reach|sen[dt])|n.t (?:be )?deliver"
    r"|able to deliver|unable to send|failed|failure|returned (?:mail|to sender)|non.?delivery"
    r"|delivery (?:problem|error|status|has been delayed)|error (?:has occurred|delivering|sending)"
    r"|fatal error|permanent error|system error|was rejected|automatically rejected"
    r"|no such user|user unknown|unzustellbar|non remis|\n[45]\d\d[ -]\S|: [45]\d\d[ -]\S"
)
_DELAY_IN_SUBJECT = re.compile(r"^(?:warning|(?:delivery )?delayed)|\(delay|notification: delay")
_DELAY = (
    "warning message only", "been delayed", "is delayed", "been postponed", "will be retried",
    "not yet been delivered", "not need to resend", "not need to re-send", "will continue",
    "will keep trying",
)  # fmt: skip
_ABSENCE = ("out of office", "out of the office", "on vacation", "on holiday", "on leave")


def is_answer(message: Part, text: str) -> bool:
    """A reply, a forward or an auto-reply."""
    if not _ANSWER.match(_field(message, b"subject")):
        return False
    return not Origin(message).is_surely_system(text)


def _field(message: Part, name: bytes) -> str:
    return message.field(name)[:1000].decode("latin-1").lower()


class Origin:
    def __init__(self, message: Part) -> None:
        self._message = message
        self._author, self._subject = _field(message, b"from"), _field(message, b"subject")
        self._is_report = message.kind == "multipart/report"
        self._is_daemon = bool(
            _DAEMON.search(self._author)
            or "delivery-status" in _field(message, b"content-type")
            or message.field(b"x-failed-recipients")
        )

    def is_surely_system(self, text: str) -> bool:
        """Some gateways put "Re:" on their bounces, but no postmaster opens a reply like this."""
        return self._is_daemon or (text[:6].lower() == "error:" and self._is_postmaster)

    @property
    def _is_postmaster(self) -> bool:
        return bool(_POSTMASTER.search(self._author + _field(self._message, b"return-path")))

    @property
    def _has_no_sender(self) -> bool:
        return bool(_DAEMON.search(_field(self._message, b"return-path")))

    @property
    def may_be_system(self) -> bool:
        """Enough for text that has the form of a report."""
        return self._is_daemon or self._is_report or self._is_postmaster or self._has_no_sender

    @property
    def may_be_qmail(self) -> bool:
        """Enough for text with qmail's greeting, whose From a site can change."""
        return self.may_be_system or not self._author or bool(_FAILURE.search(self._subject))

    def action(self, words: str, returns_copy: bool) -> str:
        """What free text reports: "failed", "delayed", or nothing if it is no bounce."""
        words = words[:4000].lower()
        warning = bool(_DELAY_IN_SUBJECT.search(self._subject))
        postponed = any(phrase in words for phrase in _DELAY)
        in_subject = warning or bool(_FAILURE.search(self._subject))
        if not in_subject and any(phrase in words for phrase in _ABSENCE):
            return ""
        in_words = postponed or bool(_FAILURE.search("\n" + words))
        if self.is_surely_system(words) or (self._is_postmaster and self._has_no_sender):
            is_bounce = in_words or (in_subject and "success" not in self._subject + words)
        elif self._is_postmaster or self._has_no_sender:
            by_hand = _field(self._message, b"user-agent")
            is_bounce = not by_hand and (in_subject or (in_words and returns_copy))
        else:
            about_mail = returns_copy or (in_subject and bool(_ABOUT_MAIL.search(words)))
            is_bounce = in_words and about_mail and bool(_ROBOT.search(self._author))
        return ("delayed" if warning or postponed else "failed") if is_bounce else ""
