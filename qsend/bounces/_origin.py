"""Who wrote a message. Beyond the standards only a mail system is believed, since a person or an
auto-reply may quote a bounce."""

import re

from qsend.bounces._mime import Part

_DAEMON = re.compile(r"mail(?:er)?.?daemon|mail delivery (?:sub)?s(?:ystem|ervice)|<>")
_POSTMASTER = re.compile(r"post.?master")
_NO_REPLY = re.compile(r"no.?reply|bounce")
_ANSWER = re.compile(
    r"\W*(?:(?:re|aw|sv|fwd?|wg|tr|auto)\s*:|auto(?:mati\w+)?.?(?:re(?:ply|spon)|antwort)"
    r"|out of (?:the )?office)"
)
_FAILURE = re.compile(
    r"undeliver|not (?:yet )?(?:been |be )?(?:deliver|reach|sen[dt])|n.t (?:be )?deliver"
    r"|(?:unable|n.t able|not able|failed) to (?:deliver|send|reach)|fail(?:ed|ure)"
    r"|returned (?:mail|to sender)|delivery (?:problem|error|status|has been delayed)"
    r"|(?:fatal|permanent|system) error|error (?:has occurred|delivering)|non.?delivery"
    r"|unzustellbar|non remis|(?:^|: )[45]\d\d[ -]\S",
    re.M,
)
_DELAY_IN_SUBJECT = re.compile(r"^(?:warning|(?:delivery )?delayed)|\(delay|notification: delay")
_DELAY = re.compile(
    r"warning message only|(?:has been|is) delayed|not yet been delivered|will be retried"
    r"|not need to re-?send|will (?:continue|keep) (?:to )?(?:re)?try|attempts will continue"
)


class Origin:
    def __init__(self, message: Part) -> None:
        self._message = message
        self._author, self._subject = self._field(b"from"), self._field(b"subject")
        self._is_report = message.kind == "multipart/report"
        self._is_daemon = bool(
            _DAEMON.search(self._author)
            or "delivery-status" in self._field(b"content-type")
            or message.field(b"x-failed-recipients")
        )

    def _field(self, name: bytes) -> str:
        return self._message.field(name)[:1000].decode("latin-1").lower()

    @property
    def _is_postmaster(self) -> bool:
        return bool(_POSTMASTER.search(self._author + self._field(b"return-path")))

    @property
    def _has_no_sender(self) -> bool:
        return bool(_DAEMON.search(self._field(b"return-path")))

    def is_answer(self, text: str) -> bool:
        """A reply, a forward or an auto-reply."""
        if self._is_daemon or self._is_report or not _ANSWER.match(self._subject):
            return False
        return not self._is_bare_error(text)

    def _is_bare_error(self, text: str) -> bool:
        """Some gateways put "Re:" on their bounces, but no person opens a reply like this."""
        return text[:6].lower() == "error:" and self._is_postmaster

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
        in_subject = bool(_FAILURE.search(self._subject) or _DELAY_IN_SUBJECT.search(self._subject))
        in_words = bool(_FAILURE.search(words) or _DELAY.search(words))
        if (
            self._is_daemon
            or (self._is_postmaster and self._has_no_sender)
            or self._is_bare_error(words)
        ):
            is_bounce = in_words or (in_subject and "success" not in self._subject + words)
        elif self._is_postmaster or self._has_no_sender:
            by_hand = self._field(b"user-agent")
            is_bounce = not by_hand and (in_subject or (in_words and returns_copy))
        else:
            is_bounce = in_words and returns_copy and bool(_NO_REPLY.search(self._author))
        if not is_bounce:
            return ""
        return (
            "delayed"
            if _DELAY_IN_SUBJECT.search(self._subject) or _DELAY.search(words)
            else "failed"
        )
