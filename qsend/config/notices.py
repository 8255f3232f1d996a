"""The control files that shape notices."""

from qsend.config.files import Control, host_name, number
from qsend.model import address
from qsend.model.retry import Schedule
from qsend.model.text import excerpt
from qsend.notices.policy import NoticeSettings


def read(control: Control, me: str, schedule: Schedule) -> NoticeSettings:
    value = control.value
    bouncehost = value("bouncehost", host_name, me)
    doublebouncehost = value("doublebouncehost", host_name, me)
    return NoticeSettings(
        me=me,
        host=bouncehost,
        author=_at(value("bouncefrom", _mailbox, "MAILER-DAEMON"), bouncehost),
        postmaster=_at(value("doublebounceto", _mailbox, "postmaster"), doublebouncehost),
        always_dsn=value("bounceformat", _always_dsn, False),
        max_bytes=value("bouncemaxbytes", number, 0),
        schedule=schedule,
    )


def _always_dsn(text: str) -> bool:
    if text.lower() not in ("auto", "dsn"):
        raise ValueError(f"{excerpt(text)} is neither auto nor dsn")
    return text.lower() == "dsn"


def _mailbox(text: str) -> str:
    if address.quote(address.check(text)) != text:
        raise ValueError(f"{excerpt(text)} is not one plain name or address")
    return text


def _at(mailbox: str, host: str) -> str:
    return mailbox if "@" in mailbox else f"{mailbox}@{host}"
