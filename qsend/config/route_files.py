"""The grammar of control/smtproutes and control/senderroutes.

    key:relay [user password]     a route; with no relay, the key is exempt from a wider one
    else relay [user password]    a fallback for the route above

No complaint quotes a line, since it may hold a password.
"""

import re
from functools import partial
from typing import NamedTuple

from qsend.config import network, passwords
from qsend.config.files import Control, check_printable, content_of_line, mail_domain
from qsend.config.tables import KeyParser, TableKeys, key_of_line, sender_key, split_entry
from qsend.errors import Refused
from qsend.model import address
from qsend.model.destination import Login

NAMES = ("smtproutes", "senderroutes")
IMPLICIT_TLS_PORT = 465  # RFC 8314 section 3.3
PORTS = {"smtps": IMPLICIT_TLS_PORT, "lmtp": 24}

_SOCKET_PREFIX = "lmtp:/"
_LONGEST_SOCKET_PATH = 107
_TOKEN_PREFIX = "xoauth2:"
_EXPECTED = "expected domain:relay[:port] [user password]"
_EXPECTED_FALLBACK = "expected else relay[:port] [user password]"
# "else :relay" is a route for a host named else, as it always was. "else ::1" is a fallback.
_ELSE = re.compile(r"(?i)else(?:$|\s+(?!\s|:(?!:)))")
_REMARK = re.compile(r"\w+:(?:\s|$|//)")  # such as "backup: the old provider", or a link
_USUAL_PORTS = ("25", "465", "587", "2525")


class RelayRoute(NamedTuple):
    """What one line says."""

    relay: str  # a name, an address, or the path of a socket
    port: int | None
    login: Login | None
    scheme: str = ""  # smtps or lmtp
    is_absolute: bool = False  # The name was written with a final dot (RFC 1034 section 3.1).


class RouteFile:
    """`routes` and their `fallbacks`, by key. A route of None is an exemption."""

    def __init__(self, control: Control, name: str, parse_key: KeyParser) -> None:
        self.name = name
        self.routes: dict[str, RelayRoute | None] = {}
        self.fallbacks: dict[str, list[RelayRoute]] = {}
        self._control = control
        self._keys = TableKeys(control, parse_key)
        self._key_above: str | None = None
        control.entries(name, self._read_line, [], partial(key_of_line, parse_key))
        if any(self.fallbacks.values()) and not control.is_wrong(name):
            self._doubt_stray_fallbacks(parse_key)

    def has_password(self) -> bool:
        fallbacks = [route for routes in self.fallbacks.values() for route in routes]
        routes = [*self.routes.values(), *fallbacks]
        return any(route and route.login and route.login.password for route in routes)

    def _read_line(self, line: str) -> None:
        if word := _ELSE.match(line):
            self._read_fallback(line[word.end() :])
            return
        written, value = split_entry(line)
        key = self._keys.read(written)
        if key == "else":
            self._control.doubt("else is taken as a name; a fallback has no colon after the word")
        self.routes[key] = self._read_route(value, _EXPECTED)
        self.fallbacks[key] = []
        self._key_above = key

    def _read_fallback(self, text: str) -> None:
        fallback = self._read_route(text, _EXPECTED_FALLBACK)
        if not fallback:
            raise ValueError(_EXPECTED_FALLBACK)
        if self._control.is_wrong(self.name):
            return  # The line that is wrong may be this one's route.
        route = None if self._key_above is None else self.routes[self._key_above]
        if self._key_above is None or not route:
            raise ValueError("else needs a route with a relay above it")
        if (route.scheme == "lmtp") != (fallback.scheme == "lmtp"):
            # LMTP is final delivery, so its mail is neither rewritten nor signed.
            raise ValueError("a route and its fallback must both be LMTP, or neither")
        self.fallbacks[self._key_above].append(fallback)

    def _read_route(self, text: str, expected: str) -> RelayRoute | None:
        route = _route(text, expected)
        flaw = _flaw(route.login) if route and route.login else ""
        if flaw:
            self._control.doubt(flaw)
        return route

    def _doubt_stray_fallbacks(self, parse_key: KeyParser) -> None:
        """Commenting a route out leaves its else lines to the route above it."""
        route_number = 0
        key_in_force = None
        key_last_seen = None  # It may be in a comment.
        for number, raw in enumerate((self._control.text(self.name) or "").split("\n"), 1):
            line = content_of_line(self.name, raw)
            if is_fallback(line):
                if key_last_seen != key_in_force:
                    text = f"this else belongs to line {route_number}, and not to the comment above"
                    self._control.doubt_line(self.name, number, text)
            elif line:
                route_number = number
                key_in_force = key_of_line(parse_key, line)
                key_last_seen = key_in_force
            elif (key := _key_in_comment(parse_key, raw)) is not None:
                key_last_seen = key


def _key_in_comment(parse_key: KeyParser, comment: str) -> str | None:
    """None unless the comment is a route."""
    text = comment.strip().lstrip("# \t")
    if _REMARK.match(text):
        return None
    try:
        written, value = split_entry(text)
        _route(value, _EXPECTED)
        return parse_key(written)
    except (ValueError, Refused):
        return None


def is_fallback(line: str) -> bool:
    return bool(_ELSE.match(line))


def fallback_key(line: str) -> tuple[str, ...]:
    """What tells one else line from another: its relay as written, and its user if it has one."""
    words = line.split()
    return tuple(word for word in words[1:3] if not word.startswith("#"))


def with_mask(line: str, mask: str) -> str:
    """A line without its password or token command. One that cannot be read is masked whole."""
    word = _ELSE.match(line)
    try:
        check_printable(line)
        if word:
            value = line[word.end() :]
        else:
            written, value = split_entry(line)
            sender_key(written)  # In a garbled line, what stands there may be the password.
        route = _route(value, _EXPECTED)
    except ValueError:
        return mask
    key = line.removesuffix(value)
    if not route:
        return key
    place = value.split()[0]
    if not route.login:
        return key + place
    prefix = _TOKEN_PREFIX if route.login.token_command else ""
    return f"{key}{place} {route.login.user} {prefix}{mask}"


def _route(text: str, expected: str) -> RelayRoute | None:
    """relay[:port] [user password]"""
    if not text or text.startswith("#"):
        return None
    place, *credentials = text.split(None, 2)
    if credentials and credentials[0].startswith("#"):
        credentials = []
    if len(credentials) == 1 or ":" in credentials[:1]:
        raise ValueError(expected)
    login = _login(*credentials) if credentials else None
    return _relay(place, login, expected)


def _relay(place: str, login: Login | None, expected: str) -> RelayRoute:
    scheme, has_scheme, rest = place.partition("://")
    if place.lower().startswith(_SOCKET_PREFIX) and (not has_scheme or rest.startswith("/")):
        path = "/" + place[len(_SOCKET_PREFIX) :].lstrip("/")
        if len(path.encode()) > _LONGEST_SOCKET_PATH:
            raise ValueError(f"a socket's path can have at most {_LONGEST_SOCKET_PATH} bytes")
        return RelayRoute(path, 0, login, "lmtp")
    if has_scheme and scheme.lower() not in PORTS:
        raise ValueError("a relay is host[:port], smtps://host, lmtp://host or lmtp:/socket/path")
    try:
        host, port = network.split_port(rest.removesuffix("/") if has_scheme else place)
        relay = network.as_ip(host) or _relay_name(host)
    except (ValueError, Refused):
        raise ValueError(expected) from None
    is_absolute = host.removesuffix("]").endswith(".")
    return RelayRoute(relay, port, login, scheme.lower() if has_scheme else "", is_absolute)


def _relay_name(host: str) -> str:
    """Postfix writes [name] for "look up no MX", and providers' instructions follow it."""
    name = mail_domain(host[1:-1] if address.is_literal(host) else host)
    is_mistyped_ip = name.replace(".", "").isdigit()
    if is_mistyped_ip or address.is_literal(name):
        raise ValueError("neither a name nor an address")
    return name


def _login(user: str, secret: str) -> Login:
    if secret == _TOKEN_PREFIX:
        raise ValueError(f"{_TOKEN_PREFIX} needs a command that prints the token")
    if secret.startswith(_TOKEN_PREFIX):
        return Login(user, token_command=secret.removeprefix(_TOKEN_PREFIX))
    return Login(user, secret)


def _flaw(login: Login) -> str:
    """Why a login is unlikely to be the one that was meant, or ""."""
    if login.user in _USUAL_PORTS:
        return "the user looks like a port; write relay:port"
    if " else " in login.password:
        return "the word else is part of the password; a fallback needs a line of its own"
    if login.password.lower().startswith(_TOKEN_PREFIX):
        return f"this is sent as a password; a token command follows {_TOKEN_PREFIX} in lower case"
    return passwords.flaw(login.user, login.password)
