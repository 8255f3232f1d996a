"""control/aliases: local names and their targets."""

import pwd
import re
from collections.abc import Iterator
from typing import NamedTuple

from qsend.config import alias_targets
from qsend.config.alias_targets import MAILBOX, QUOTED, without_comment
from qsend.config.files import Control, mail_domain
from qsend.errors import Refused
from qsend.model import address
from qsend.model.text import excerpt

POSTMASTER_MAILDIR = "mail/postmaster/"
BUILT_IN = {
    "postmaster": (POSTMASTER_MAILDIR,),
    "mailer-daemon": ("postmaster",),
    "root": (POSTMASTER_MAILDIR,),  # only if it cannot follow postmaster; see local/expansion.py
}

_NAME = re.compile(rf'({QUOTED}|[^\s:,"|<\[]+)\s*:')

Aliases = dict[str, tuple[str, ...]]


class Match(NamedTuple):
    key: str
    targets: tuple[str, ...]
    default: str = ""  # the part of the name that "default" stood for


def is_unnamed_root(match: Match) -> bool:
    return match.targets is BUILT_IN["root"]


def read(control: Control) -> Aliases:
    found: dict[str, list[str]] = {}
    open_list: list[str] | None = None  # of an entry whose last line ended in a comma
    for number, text in _joined_lines(control.text("aliases") or ""):
        named, targets, open_list = _NAME.match(text), open_list, None
        try:
            if named:
                if (key := _key(address.unquote(named[1]))) in found:
                    raise ValueError(f"{excerpt(key)} is already defined")
                targets = found[key] = []
            if targets is None:
                raise ValueError("expected name: target, ...")
            open_list = targets if text.endswith(",") else None
            targets += alias_targets.parse(text[named.end() :] if named else text)
            if not targets:
                raise ValueError("the name has no target")
        except (ValueError, Refused) as error:
            control.errors.append(f"control/aliases:{number}: {error}")
    return BUILT_IN | {key: _with_own_mailbox(key, targets) for key, targets in found.items()}


def _with_own_mailbox(name: str, targets: list[str]) -> tuple[str, ...]:
    r"""As in sendmail, `ann: ann, other` means `ann: \ann, other` if ann is a user of this host."""
    if len(targets) > 1 and name in map(str.lower, targets) and _is_user(name):
        return tuple(MAILBOX + name if each.lower() == name else each for each in targets)
    return tuple(targets)


def _is_user(name: str) -> bool:
    try:
        return bool(pwd.getpwnam(name))
    except KeyError:
        return False


def _joined_lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line with those that continue it, and the number of the last. A comma ends a line."""
    last, held = 0, ""
    for number, raw in enumerate(text.split("\n"), 1):
        if not (line := without_comment(raw)):
            continue
        indented = raw[0].isspace() and not _NAME.match(line)
        if held.endswith("\\") or (held and indented and not held.endswith(",")):
            held = held.removesuffix("\\").rstrip()
            in_quotes = (held.count('"') - held.count('\\"')) % 2
            line = without_comment(f"{held} {raw.strip()}") if in_quotes else f"{held} {line}"
        elif held:
            yield last, held
        last, held = number, line
    if held:
        yield last, held


def _key(name: str) -> str:
    local, domain = address.split(name)
    if local in ("", "*"):
        raise ValueError("the catch-all is called default, or default@domain")
    if not name.isprintable():
        raise ValueError(alias_targets.NOT_TEXT)
    return local.lower() + (domain and "@" + mail_domain(domain))


def mailboxes(aliases: Aliases, user: str) -> list[str]:
    r"""What \user means: the Maildirs in the user's own entry, or else one in mail/."""
    return list(filter(alias_targets.is_maildir, aliases.get(user, ()))) or [f"mail/{user}/"]


def maildirs(aliases: Aliases) -> set[str]:
    """Every Maildir that the entries name."""
    targets = {target for entry in aliases.values() for target in entry}
    users = [target[1:] for target in targets if target.startswith(MAILBOX)]
    return set(filter(alias_targets.is_maildir, targets)).union(
        *(mailboxes(aliases, user) for user in users)
    )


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
