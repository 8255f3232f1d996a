"""From a recipient's address to its destination: local or remote, by which route and policy."""

import functools
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

from qsend.config import aliases, network
from qsend.config.files import Control, host_name, mail_domain, number
from qsend.model import address
from qsend.model.destination import TLS_POLICIES, Destination, Login
from qsend.model.text import excerpt

T = TypeVar("T")

_IMPLICIT_TLS_PORT = 465  # RFC 8314 section 3.3
_TOKEN_PREFIX = "xoauth2:"


class Route(NamedTuple):
    relay: str
    port: int | None
    login: Login | None


class Router:
    def __init__(self, control: Control, me: str) -> None:
        self.envnoathost = control.value("envnoathost", host_name, me)
        self.locals = set(control.entries("locals", mail_domain, [me.lower()]))
        self.virtualdomains = control.table("virtualdomains", _prefix, by_address=True)
        self.aliases = aliases.read(control)
        self.routes = control.table("smtproutes", _route)
        self._port = control.value("remoteport", network.port, 25)
        self._policies = control.table("tlspolicy", _policy)
        self._rates = control.table("ratelimit", number)
        self._remote = functools.lru_cache(4096)(self._find_remote)

    def complete(self, recipient: str) -> str:
        return recipient if "@" in recipient else f"{recipient}@{self.envnoathost}"

    def local_address(self, recipient: str) -> str | None:
        """The address under which a recipient is delivered here, or None if it is remote."""
        recipient = self.complete(recipient)
        local, domain = address.split(recipient)
        domain = address.domain_key(domain)
        if domain in self.locals:
            return recipient
        if not self.virtualdomains:
            return None
        prefix = self.virtualdomains.get(f"{local.lower()}@{domain}")
        if prefix is None:
            prefix = _lookup(self.virtualdomains, domain, self.virtualdomains.get(""))
        return f"{prefix}-{recipient}" if prefix else None

    def routed(self, recipient: str) -> str:
        """The address with its virtual prefix, if it has one."""
        return self.local_address(recipient) or recipient

    def alias(self, recipient: str) -> aliases.Match | None:
        local = self.local_address(recipient)
        return aliases.find(self.aliases, local) if local else None

    def owner(self, recipient: str) -> str:
        """The address of the owner-NAME entry that makes a local name a list, if there is one."""
        own = self.alias(recipient)
        name, domain = address.split(self.complete(recipient))
        routed = address.split(self.local_address(recipient) or "")[0]
        # In a virtual domain that is PREFIX-owner-NAME, or owner-PREFIX-NAME in a local one.
        for owner in (f"owner-{name}@{domain}", f"owner-{routed}@{min(self.locals, default='')}"):
            match = self.alias(owner)
            if own and match and match.key != own.key and "owner-" in match.key:
                return owner.lower()
        return ""

    def destination(self, recipient: str) -> Destination:
        if local := self.local_address(recipient):
            match = aliases.find(self.aliases, local)
            return Destination(match.key if match else "", local=True)
        return self._remote(address.split(self.complete(recipient))[1])

    def _find_remote(self, domain: str) -> Destination:
        domain = address.domain_key(domain)
        route = _lookup(self.routes, domain, self.routes.get(""))
        name = route.relay if route else domain
        port = (route and route.port) or self._port
        return Destination(
            name,
            relay=bool(route),
            port=port,
            implicit_tls=bool(route) and port == _IMPLICIT_TLS_PORT,
            tls=self._tls_policy(domain, route),
            login=route.login if route else None,
            per_minute=_lookup(
                self._rates, domain, _lookup(self._rates, name, self._rates.get("", 0))
            ),
        )

    def _tls_policy(self, domain: str, route: Route | None) -> str:
        """The stricter of the domain's and the relay's. Only the relay's can weaken a login."""
        named = [_lookup(self._policies, domain, "")]
        if route:
            named.append(_lookup(self._policies, route.relay, "verify" if route.login else ""))
        return max(
            filter(None, named), key=TLS_POLICIES.index, default=self._policies.get("", "may")
        )


def _lookup(table: Mapping[str, T], domain: str, default: T) -> T:
    """qmail's matching: a.b.c, then .b.c, then .c."""
    for key in (domain, f"[{domain}]", *(domain[at:] for at, c in enumerate(domain) if c == ".")):
        if key in table:
            return table[key]
    return default


def _prefix(text: str) -> str:
    if "@" in text or len(text.split()) > 1:
        raise ValueError(f"{excerpt(text)} is not a local name")
    return text


def _policy(text: str) -> str:
    if text.lower() not in TLS_POLICIES:
        raise ValueError(f"{excerpt(text)} is not one of {', '.join(TLS_POLICIES)}")
    return text.lower()


def _route(text: str) -> Route | None:
    """relay[:port] [user password]. Complaints never quote the line: it may hold a secret."""
    if not text or text.startswith("#"):
        return None
    place, *credentials = text.split(None, 2)
    if credentials and credentials[0].startswith("#"):
        credentials = []
    try:
        host, port = network.split_port(place)
        relay = network.as_ip(host) or mail_domain(host)
        numeric = relay.replace(".", "").isdigit() and not network.as_ip(host)
        if address.is_literal(relay) or numeric or len(credentials) == 1 or ":" in credentials[:1]:
            raise ValueError
    except ValueError:
        raise ValueError("expected domain:relay[:port] [user password]") from None
    if not credentials:
        return Route(relay, port, None)
    user, secret = credentials
    if secret.startswith(_TOKEN_PREFIX):
        return Route(relay, port, Login(user, token_command=secret.removeprefix(_TOKEN_PREFIX)))
    return Route(relay, port, Login(user, secret))
