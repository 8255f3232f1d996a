"""control/aliases: local names and their targets."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from qsend.config.files import Control, mail_domain
from qsend.model import address, address_list
from qsend.model.text import excerpt

POSTMASTER_MAILDIR = "mail/postmaster/"
BUILT_IN = {"postmaster": (POSTMASTER_MAILDIR,), "mailer-daemon": ("postmaster",)}

_NAME = re.compile(r'([^\s:,"|<\[]+)\s*:')
# A command runs to the end of the line unless it is quoted, since it may hold commas.
_TARGET = re.compile(r'\s*("\|(?:[^"\\]|\\.)*"\s*(?=,|$)|\|.*|(?:"(?:[^"\\]|\\.)*"|[^,"])*)(,|$)')

Aliases = dict[str, tuple[str, ...]]


class Match(NamedTuple):
    key: str
    targets: tuple[str, ...]
    default: str = ""  # the part of the name that "default" stood for


def is_program(target: str) -> bool:
    return target.startswith("|")


def is_maildir(target: str) -> bool:
    return target.endswith("/") and not is_program(target)


def read(control: Control) -> Aliases:
    found: dict[str, list[str]] = {}
    open_list: list[str] | None = None  # of an entry whose last line ended in a comma

    def parse_line(text: str) -> None:
        nonlocal open_list
        named, targets, open_list = _NAME.match(text), open_list, None
        if named:
            if (key := _key(named[1])) in found:
                raise ValueError(f"{excerpt(key)} is already defined")
            targets = found[key] = []
        if targets is None:
            raise ValueError("expected name: target, ...")
        open_list = targets if text.endswith(",") else None
        targets += _targets(text[named.end() :] if named else text)
        if not targets:
            raise ValueError("the name has no target")

    control.entries("aliases", parse_line, [])
    return BUILT_IN | {key: tuple(targets) for key, targets in found.items()}


def _key(name: str) -> str:
    local, domain = address.split(name)
    if local in ("", "*"):
        raise ValueError("the catch-all is called default, or default@domain")
    return local.lower() + (domain and "@" + mail_domain(domain))


def _targets(text: str) -> Iterator[str]:
    position = 0
    while position < len(text):
        if not (match := _TARGET.match(text, position)):
            raise ValueError('a " is not paired')
        position = match.end()
        if target := match[1].strip():
            yield _target(target)


def _target(text: str) -> str:
    plain = address.unquote(text)
    if is_program(plain) and not plain[1:].strip():
        raise ValueError("a | has no command")
    if plain.startswith(("~", ":")):
        raise ValueError(f"{excerpt(text)}: ~, :include: and the like are not supported")
    if is_program(plain) or is_maildir(plain):
        return plain
    if plain.startswith(("/", "./")):
        raise ValueError(f"{excerpt(text)}: files are not supported; a Maildir ends with a slash")
    mailboxes = address_list.parse(text.removeprefix("&"))
    if len(mailboxes) != 1 or is_program(mailboxes[0].address) or is_maildir(mailboxes[0].address):
        raise ValueError(f"{excerpt(text)} is not one address")
    return address.check_recipient(mailboxes[0].address)


def find(aliases: Aliases, local_address: str) -> Match | None:
    """The entry for a-b-c@host: a-b-c, a-b-default, a-default, default; each @host first."""
    local, domain = address.split(local_address)
    domain = address.domain_key(domain)
    cuts = [at + 1 for at in reversed(range(len(local))) if local[at] == "-"]
    names = [(local, ""), *((local[:cut] + "default", local[cut:]) for cut in [*cuts, 0])]
    for name, default in names:
        for key in (f"{name.lower()}@{domain}", name.lower()):
            if key in aliases:
                return Match(key, aliases[key], default)
    return None
