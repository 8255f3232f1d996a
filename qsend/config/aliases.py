"""control/aliases: local names and their targets."""

import re
from typing import NamedTuple

from qsend.config.files import mail_domain
from qsend.model import address, address_list
from qsend.model.text import excerpt

POSTMASTER_MAILDIR = "mail/postmaster/"
BUILT_IN = {"postmaster": (POSTMASTER_MAILDIR,), "mailer-daemon": ("postmaster",)}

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


def parse_line(text: str) -> tuple[str, tuple[str, ...]]:
    name, colon, rest = (part.strip() for part in text.partition(":"))
    if not colon or len(name.split()) != 1:
        raise ValueError("expected name: target, ...")
    targets = []
    position = 0
    while position < len(rest):
        match = _TARGET.match(rest, position)
        if not match:
            raise ValueError('a " is not paired')
        position = match.end()
        if target := match[1].strip():
            targets.append(_target(target))
    if not targets:
        raise ValueError(f"{excerpt(name)} has no target")
    local, domain = address.split(name)
    return local.lower() + (domain and "@" + mail_domain(domain)), tuple(targets)


def _target(text: str) -> str:
    plain = address.unquote(text)
    if is_program(plain) and not plain[1:].strip():
        raise ValueError("a | has no command")
    if is_program(plain) or is_maildir(plain):
        return plain
    if plain.startswith(("/", "./", ":include:")):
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


def owner(aliases: Aliases, local_address: str) -> str:
    """The address owner-NAME, if such an entry makes NAME a list."""
    local, domain = address.split(local_address)
    name = f"owner-{local.lower()}"
    listed = name in aliases or f"{name}@{address.domain_key(domain)}" in aliases
    return f"{name}@{domain}" if listed else ""
