"""Control files of key:value lines: how their keys are spelled, and which key a name matches.

A key is a domain, a .suffix, or empty for all the rest. Some tables also take an address. Of equal
keys the last wins. A key that can be read but would never match is left to qsend check to name.

No complaint quotes a key, since in a garbled route it may be the password.
"""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import TypeVar

from qsend.config.files import Control, mail_domain
from qsend.errors import Refused
from qsend.model import address

T = TypeVar("T")

NULL_SENDER_KEY = "<>"

KeyParser = Callable[[str], str]  # from a key as it is written to the one that is looked up

_WORDS_FOR_ALL = ("default", "all", "any", "relayhost", "smarthost")


def domain_key(written: str) -> str:
    """In lower case and ASCII. Other servers' tables write @domain, which can mean nothing else."""
    if not written:
        return ""
    local, domain = _split(written)
    if local not in ("", "*"):
        raise ValueError("the key must be a domain, not an address")
    return domain


def recipient_key(written: str) -> str:
    """A domain or an address. Here @domain is not read as the domain, which would make it local."""
    if "@" not in written:
        return domain_key(written)
    local, domain = _split(written)
    return f"{local}@{domain}"


def sender_key(written: str) -> str:
    """A domain, an address, a bare name such as root, or <> for the null sender."""
    if written == NULL_SENDER_KEY:
        return written
    local, at, _ = written.rpartition("@")
    if at and local in ("", "*"):
        return domain_key(written)
    return recipient_key(written)


def _split(written: str) -> tuple[str, str]:
    """The local part, which may be empty, and the domain or .suffix."""
    local, _, domain = written.rpartition("@")
    dot = "." if domain.startswith(".") else ""
    try:
        return address.unquote(local).lower(), dot + mail_domain(domain.removeprefix("."))
    except (ValueError, Refused):
        hint = "; .suffix and the empty key take the place of *" if "*" in domain else ""
        raise ValueError(
            f"what stands before the colon is not a domain or a .suffix{hint}"
        ) from None


def split_entry(line: str) -> tuple[str, str]:
    """The key, as it is written, and the value."""
    # A key that is an IPv6 literal has colons of its own.
    after_literal = line.find("]") + 1 if line.startswith("[") else 0
    colon = line.find(":", after_literal)
    if colon < 0:
        raise ValueError("a colon is missing")
    return line[:colon].strip(), line[colon + 1 :].strip()


def key_of_line(parse_key: KeyParser, line: str) -> str:
    return parse_key(split_entry(line)[0])


class TableKeys:
    """Reads the keys of one file in order, and doubts those that will not do what they say."""

    def __init__(self, control: Control, parse_key: KeyParser) -> None:
        self._control = control
        self._parse_key = parse_key
        self._seen: set[str] = set()

    def read(self, written: str) -> str:
        key = self._parse_key(written)
        if key in self._seen:
            self._control.doubt("an earlier line has the same key, and so has no effect")
        elif flaw := _flaw(written, key):
            self._control.doubt(flaw)
        self._seen.add(key)
        return key


def _flaw(written: str, key: str) -> str:
    """Why a key is unlikely ever to match, or ""."""
    if key in _WORDS_FOR_ALL:
        return f"{key} is taken as a name; the key for all the rest is empty, as in :VALUE"
    local, at, domain = key.rpartition("@")
    if not at:
        return ""
    if local in ("", "*"):
        return "the key never matches; write a domain without the @"
    is_several_words = address.quote(key) != key and not written.startswith('"')
    is_pattern = "*" in local or local.startswith(("/", "^", "%")) or domain.startswith(".")
    if is_several_words or is_pattern:
        return "the key is taken as one address, letter for letter, and not as a pattern or a list"
    return ""


def read_table(
    control: Control, name: str, parse: Callable[[str], T], parse_key: KeyParser = domain_key
) -> dict[str, T]:
    keys = TableKeys(control, parse_key)

    def parse_line(line: str) -> tuple[str, T]:
        written, value = split_entry(line)
        return keys.read(written), parse(value)

    return dict(control.entries(name, parse_line, [], partial(key_of_line, parse_key)))


def lookup(table: Mapping[str, T], domain: str, default: T) -> T:
    """qmail's matching: a.b.c, then .b.c, then .c."""
    key = matching_key(table, domain)
    return default if key is None else table[key]


def matching_key(keys: Collection[str], domain: str) -> str | None:
    """The narrowest key for a domain. The empty key is left to the caller."""
    if not keys:  # Most tables are empty, and a long list asks each of them about every domain.
        return None
    suffixes = [domain[at:] for at, character in enumerate(domain) if character == "."]
    for key in (domain, f"[{domain}]", *suffixes):
        if key in keys:
            return key
    return None


def matching_sender_key(
    keys: Collection[str], sender: str, own_domains: Collection[str]
) -> str | None:
    """The narrowest key for an envelope sender. A bare name matches only at `own_domains`."""
    if not sender:
        return NULL_SENDER_KEY if NULL_SENDER_KEY in keys else None
    local, domain = address.split(address.bounce_address(sender).lower())
    domain = address.domain_key(domain)
    if f"{local}@{domain}" in keys:
        return f"{local}@{domain}"
    is_own = not domain or domain in own_domains
    if local and is_own and local in keys:
        return local
    return matching_key(keys, domain) or ("" if "" in keys else None)
