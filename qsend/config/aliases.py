"""control/aliases: local names and their targets."""

import pwd
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from qsend.config import alias_targets
from qsend.config.alias_targets import MAILBOX, QUOTED, without_comment
from qsend.config.files import Control, check_printable, mail_domain
from qsend.errors import Refused
from qsend.model import address
from qsend.model.text import excerpt

POSTMASTER_MAILDIR = "mail/postmaster/"
BUILT_IN = {
    "postmaster": (POSTMASTER_MAILDIR,),
    "mailer-daemon": ("postmaster",),
    # root follows postmaster if it can, and only otherwise comes here; see local/expansion.py.
    "root": (POSTMASTER_MAILDIR,),
}
BUILT_IN_TEXT = f"postmaster: {POSTMASTER_MAILDIR}\nmailer-daemon: postmaster\nroot: postmaster"

_NAME = re.compile(rf'({QUOTED}|[^\s:,"|<\[]+)\s*:')
_LINK = re.compile(r"(?i)mailto:[^\s@]+@")

Aliases = dict[str, tuple[str, ...]]


class AliasMatch(NamedTuple):
    key: str
    targets: tuple[str, ...]
    default: str = ""  # the part of the name that "default" stood for
    is_account: bool = False  # The name has no entry, but is an account of this host.


def is_unnamed_root(match: AliasMatch) -> bool:
    """Whether this is the built-in entry for root, since control/aliases has none."""
    return match.targets is BUILT_IN["root"]


def read(control: Control) -> Aliases:
    found: dict[str, list[str]] = {}
    open_list: list[str] | None = None  # The targets of an entry whose last line ended in a comma.
    for number, text in _joined_lines(control.text("aliases") or ""):
        named = _name(text, may_go_on=open_list is not None)
        if named and _LINK.match(text):
            control.doubt_line("aliases", number, "mailto is taken as a name; indent a member")
        targets = open_list
        open_list = None
        try:
            if named:
                key = key_of_line(text)
                if key in found:
                    raise ValueError(f"{excerpt(key)} is already defined")
                targets = []
                found[key] = targets
            if targets is None:
                raise ValueError("expected name: target, ...")
            if text.endswith(","):
                open_list = targets
            targets += alias_targets.parse(text[named.end() :] if named else text)
            if not targets:
                raise ValueError("the name has no target")
        except (ValueError, Refused) as error:
            control.note_error(f"control/aliases:{number}: {error}")
    return BUILT_IN | {key: _with_own_mailbox(key, targets) for key, targets in found.items()}


def starts_entry(line: str, is_indented: bool, previous: str) -> bool:
    """Whether a line starts an entry, given the last line before it that says something."""
    may_go_on = is_indented or previous.endswith(",")
    return bool(_name(line, may_go_on)) and not previous.endswith("\\")


def _name(line: str, may_go_on: bool) -> re.Match[str] | None:
    """Where an entry may go on, a pasted link, mailto:ann@example.org, is a target and no name."""
    if may_go_on and _LINK.match(line):
        return None
    return _NAME.match(line)


def key_of_line(line: str) -> str:
    named = _NAME.match(line)
    if not named:
        raise ValueError("expected name: target, ...")
    return _key(address.unquote(named[1]))


def _with_own_mailbox(name: str, targets: list[str]) -> tuple[str, ...]:
    r"""As in sendmail, `ann: ann, other` means `ann: \ann, other` if ann is a user of this host."""
    if len(targets) > 1 and name in map(str.lower, targets) and is_account(name):
        return tuple(MAILBOX + name if each.lower() == name else each for each in targets)
    return tuple(targets)


def is_account(name: str) -> bool:
    try:
        return bool(pwd.getpwnam(name))
    except (KeyError, ValueError):
        return False


def _joined_lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line with those that continue it, and the number of the last of them."""
    held = ""
    held_number = 0
    for number, raw in enumerate(text.split("\n"), 1):
        line = without_comment(raw)
        if not line:
            continue
        is_indented = raw[0].isspace() and not _name(line, may_go_on=True)
        if held and _is_continued(held, is_indented):
            line = _join(held, raw)
        elif held:
            yield held_number, held
        held = line
        held_number = number
    if held:
        yield held_number, held


def _is_continued(line: str, next_is_indented: bool) -> bool:
    """A line that ends in a comma is not: `read` adds the next line's targets to its entry."""
    if line.endswith("\\"):
        return True
    return next_is_indented and not line.endswith(",")


def _join(start: str, raw: str) -> str:
    start = start.removesuffix("\\").rstrip()
    quotes = start.count('"') - start.count('\\"')
    if quotes % 2:  # A quoted string is open, and a # inside it starts no comment.
        return without_comment(f"{start} {raw.strip()}")
    return f"{start} {without_comment(raw)}"


def _key(name: str) -> str:
    local, domain = address.split(name)
    if local in ("", "*"):
        raise ValueError("the catch-all is called default, or default@domain")
    check_printable(name)
    if "\t" in name:
        raise ValueError("a name has a tab in it")
    return local.lower() + (domain and "@" + mail_domain(domain))


def mailboxes(aliases: Aliases, user: str) -> list[str]:
    r"""What \user means: the Maildirs in the user's own entry, or else one in mail/."""
    return list(filter(alias_targets.is_maildir, aliases.get(user, ()))) or [f"mail/{user}/"]


def maildirs(aliases: Aliases) -> set[str]:
    """Every Maildir that the entries name."""
    targets = {target for entry in aliases.values() for target in entry}
    users = [target[1:] for target in targets if target.startswith(MAILBOX)]
    found = set(filter(alias_targets.is_maildir, targets))
    for user in users:
        found.update(mailboxes(aliases, user))
    return found


def _names_to_try(local: str) -> Iterator[tuple[str, str]]:
    """Each name, most exact first, with the part of `local` that its "default" stands for."""
    yield local, ""
    for at in reversed(range(len(local))):
        if local[at] == "-":
            yield local[: at + 1] + "default", local[at + 1 :]
    yield "default", local


def find(aliases: Aliases, local_address: str) -> AliasMatch | None:
    """The entry for a-b-c@host: a-b-c, a-b-default, a-default, default; each @host first."""
    local, domain = address.split(local_address)
    domain = address.domain_key(domain)
    for name, default in _names_to_try(local):
        for key in (f"{name.lower()}@{domain}", name.lower()):
            if key in aliases:
                return AliasMatch(key, aliases[key], default)
    return None


def targets_behind(aliases: Aliases, start: str, is_local: Callable[[str], object]) -> set[str]:
    """The local targets that a name leads to, in any number of steps. No :include: file is read."""
    found: set[str] = set()
    waiting = [start]
    while waiting:
        match = find(aliases, waiting.pop())
        if not match:
            continue
        for target in ("postmaster",) if is_unnamed_root(match) else match.targets:
            if target not in found and is_local(target):
                found.add(target)
                waiting.append(target)
    return found
