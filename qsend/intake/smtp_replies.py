"""The replies that our SMTP server builds: its offers, and its words for an error."""

import errno

from qsend.config.files import SubmitSettings
from qsend.errors import BadAddress, Refused, TooBig, explain
from qsend.intake.smtp_command import UnknownParameter

_EXTENSIONS = ("PIPELINING", "8BITMIME", "SMTPUTF8", "ENHANCEDSTATUSCODES", "DSN")


def to_ehlo(settings: SubmitSettings, offers_requiretls: bool) -> str:
    lines = [settings.me, *_EXTENSIONS] + ["REQUIRETLS"] * offers_requiretls
    return "250-" + "\r\n250-".join(lines) + f"\r\n250 SIZE {settings.databytes}"


def to_bad_command(verb: str, error: Refused) -> str:
    if isinstance(error, BadAddress):
        return f"501 5.1.{7 if verb == 'MAIL' else 3} {error}"
    return f"{555 if isinstance(error, UnknownParameter) else 501} 5.5.4 {error}"


def to_unqueued_message(error: Exception) -> str:
    if isinstance(error, Refused):
        return f"552 5.3.4 {error}" if isinstance(error, TooBig) else f"554 5.4.6 {error}"
    if not isinstance(error, OSError):
        return f"451 4.3.0 cannot queue the message: {explain(error)}"
    code = "452 4.3.1" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "451 4.3.0"
    return f"{code} cannot queue the message: {error.strerror or error}"
