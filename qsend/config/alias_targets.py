"""What an alias may lead to, as control/aliases and :include: files write it.

A target is kept as text, and its first or last characters tell its kind.
"""

import os
import re
import stat
from collections.abc import Iterator

from qsend.errors import ConfigError, Refused
from qsend.model import address, address_list
from qsend.model.text import decode, excerpt

DISCARD = "/dev/null"
INCLUDE = ":include:"
MAILBOX = "\\"  # sendmail's mark for a user's own mailbox, whatever the aliases say
NOT_TEXT = "a control character, or not UTF-8; save the file as UTF-8"

QUOTED = r'"(?:[^"\\]|\\.)*"'
# A command runs to the end of the line unless it is quoted, since it may hold commas.
_TARGET = re.compile(rf'\s*(\|{QUOTED}\s*(?=,|$)|\|.*|(?>{QUOTED}|\([^()"]*\)|[^,"])*+)(,|$)')
_COMMENT = re.compile(rf"{QUOTED}?|((?:^\s*#|\s#(?:\s|$)).*)")  # a quote may close on a later line


def is_program(target: str) -> bool:
    return target.startswith("|")


def is_maildir(target: str) -> bool:
    return target.endswith("/") and not target.startswith(("|", ":"))


def is_delivery(target: str) -> bool:
    """Whether mail ends there, rather than going on to other targets."""
    return is_program(target) or is_maildir(target) or target == DISCARD


def without_comment(line: str) -> str:
    """A # after other text needs a blank on both sides, since commands use the sign too."""
    comment = next((match for match in _COMMENT.finditer(line) if match[1]), None)
    return line[: comment.start() if comment else None].strip()


def parse(text: str) -> Iterator[str]:
    """The targets on one line. Raises ValueError or Refused."""
    if not text.replace("\t", " ").isprintable():
        raise ValueError(NOT_TEXT)
    position = 0
    while position < len(text):
        if not (match := _TARGET.match(text, position)):
            raise ValueError('a " is not paired')
        position = match.end()
        if target := match[1].strip():
            yield _target(target)


def _target(text: str) -> str:
    plain = address.unquote(text) if re.fullmatch(QUOTED, text) else text
    if is_program(plain):
        return "|" + _command(plain[1:])
    if plain.lower().startswith(INCLUDE):
        if not (path := address.unquote(plain[len(INCLUDE) :].strip())):
            raise ValueError(f"{INCLUDE} names no file")
        return INCLUDE + path
    if plain.startswith(("~", ":")):
        raise ValueError(f"{excerpt(text)}: ~, :fail: and the like are not supported")
    if is_delivery(plain):
        return plain
    if plain.startswith(("/", "./")):
        raise ValueError(f"{excerpt(text)}: files are not supported; a Maildir ends with a slash")
    if text.startswith(MAILBOX) and "@" not in text:
        if not re.fullmatch(r"\w[\w.+$-]*", text[1:]):
            raise ValueError(f"{excerpt(text)} is not a user's name")
        return text.lower()
    found = [each.address for each in address_list.parse(text.lstrip("&" + MAILBOX))]
    if len(found) != 1 or is_delivery(found[0]) or found[0].startswith((":", MAILBOX)):
        raise ValueError(f"{excerpt(text)} is not one address")
    return address.check_recipient(found[0])


def _command(text: str) -> str:
    """In |"command argument" the quotes are the file's, unless they guard a program's path."""
    plain = address.unquote(text) if re.fullmatch(QUOTED, text) else text
    if not plain.strip():
        raise ValueError("a | has no command")
    return text if os.path.isfile(plain) else plain


def read_include(path: str) -> list[str]:
    """The targets in an :include: file. Raises ConfigError.

    Users may keep such files. They may then name only addresses, and the file may be no link, or
    it could have the daemon run their commands or read out its secrets.
    """
    try:
        trusted = _only_we_can_change(os.stat(os.path.dirname(path)))
        flags = os.O_RDONLY | os.O_NONBLOCK | (0 if trusted else os.O_NOFOLLOW)
        with open(path, "rb", opener=lambda name, _: os.open(name, flags)) as file:
            status = os.fstat(file.fileno())
            if not stat.S_ISREG(status.st_mode):
                raise ConfigError(f"{path}: not a regular file")
            text = decode(file.read()).removeprefix("\ufeff")
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    trusted = trusted and _only_we_can_change(status)
    targets = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            for target in parse(without_comment(line)):
                if not trusted and (is_delivery(target) or target.startswith((INCLUDE, MAILBOX))):
                    raise ValueError("others can change this file, so it may hold only addresses")
                targets.append(target)
        except (ValueError, Refused) as error:
            raise ConfigError(f"{path}:{number}: {error}") from None
    return targets


def _only_we_can_change(status: os.stat_result) -> bool:
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & 0o022
