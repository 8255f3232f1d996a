"""From a remote domain to its destination: by which route, under which TLS policy, how fast."""

import functools
from typing import NamedTuple

from qsend.config import network
from qsend.config.files import Control, lookup, mail_domain, number
from qsend.model import address
from qsend.model.destination import TLS_POLICIES, Destination, Login
from qsend.model.text import excerpt

_IMPLICIT_TLS_PORT = 465  # RFC 8314 section 3.3
_TOKEN_PREFIX = "xoauth2:"


class Route(NamedTuple):
    relay: str
    port: int | None
    login: Login | None


class Relays:
    def __init__(self, control: Control) -> None:
        self.routes = control.table("smtproutes", _route)
        self._port = control.value("remoteport", network.port, 25)
        self._policies = control.table("tlspolicy", _policy)
        self._rates = control.table("ratelimit", number)
        self.destination = functools.lru_cache(4096)(self._find_remote)

    def _find_remote(self, domain: str, tls_request: str) -> Destination:
        domain = address.domain_key(domain)
        route = lookup(self.routes, domain, self.routes.get(""))
        name = route.relay if route else domain
        port = (route and route.port) or self._port
        return Destination(
            name,
            relay=bool(route),
            port=port,
            implicit_tls=bool(route) and port == _IMPLICIT_TLS_PORT,
            tls=self._tls_policy(domain, route),
            tls_request=tls_request,
            login=route.login if route else None,
            per_minute=lookup(
                self._rates, domain, lookup(self._rates, name, self._rates.get("", 0))
            ),
        )

    def _tls_policy(self, domain: str, route: Route | None) -> str:
        """The stricter of the domain's and the relay's. Only the relay's can weaken a login."""
        named = [lookup(self._policies, domain, "")]
        if route:
            named.append(lookup(self._policies, route.relay, "verify" if route.login else ""))
        return max(
            filter(None, named), key=TLS_POLICIES.index, default=self._policies.get("", "may")
        )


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
