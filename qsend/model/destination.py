"""Where a recipient's mail goes next. Equal destinations share a queue and connections."""

from typing import NamedTuple

TLS_POLICIES = ("none", "may", "encrypt", "verify")  # weakest first


class Login(NamedTuple):
    user: str
    password: str = ""
    token_command: str = ""  # XOAUTH2

    def __repr__(self) -> str:
        return f"Login({self.user!r})"


class Destination(NamedTuple):
    name: str  # a mail domain, a relay, or a key of control/aliases
    local: bool = False
    relay: bool = False
    port: int = 25
    implicit_tls: bool = False
    tls: str = "may"
    login: Login | None = None
    per_minute: int = 0
