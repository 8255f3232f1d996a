"""Who a message is from and for. Plain classes: dataclasses would double injection time."""

from __future__ import annotations

from qsend.errors import Refused
from qsend.model import address, dsn_request, limits

# What a message is decides where its failure is reported.
MAIL = "mail"
NOTICE = "notice"
DOUBLE_BOUNCE = "double-bounce"

# What a sender may ask of TLS (RFC 8689): the REQUIRETLS parameter, or "TLS-Required: No".
TLS_REQUIRED = "required"
TLS_OPTIONAL = "optional"


class Recipient:
    __slots__ = ("address", "notify", "orcpt", "target")

    def __init__(self, address: str, notify: str = "", orcpt: str = "", target: str = "") -> None:
        self.address = address
        self.notify = notify
        self.orcpt = orcpt
        self.target = target  # what an alias that is already expanded stands for

    def asked_for(self, event: str) -> bool:
        """Whether NOTIFY names the event; none means FAILURE (RFC 3461 section 4.1)."""
        return event in (self.notify.upper() or "FAILURE")


class Envelope:
    __slots__ = (
        "client", "envid", "full_copy", "kind", "recipients", "ret", "sender", "smtputf8",
        "tls_request",
    )  # fmt: skip

    def __init__(
        self,
        sender: str,
        recipients: list[Recipient],
        *,
        ret: str = "",
        envid: str = "",
        kind: str = MAIL,
        client: str = "",
        full_copy: bool = False,
        tls_request: str = "",
        smtputf8: bool = False,
    ) -> None:
        if sender == address.DOUBLE_BOUNCE_SENDER:
            sender, kind = "", DOUBLE_BOUNCE
        self.sender = sender
        self.recipients = recipients
        self.ret = ret
        self.envid = envid
        self.kind = kind
        self.client = client  # the previous hop, for Received-From-MTA
        self.full_copy = full_copy  # one of our notices that could be sent again, shorter
        self.tls_request = tls_request
        self.smtputf8 = smtputf8  # the submitter gave it, and the header needs it

    @property
    def asks_for_dsn(self) -> bool:
        return bool(self.ret or self.envid) or any(r.notify or r.orcpt for r in self.recipients)

    def checked(self) -> Envelope:
        """A copy with only what a submitter may set, or Refused."""
        if not self.recipients:
            raise Refused("no recipients")
        if len(self.recipients) > limits.RECIPIENTS:
            raise Refused(f"over {limits.RECIPIENTS} recipients")
        recipients = [
            Recipient(
                address.check_recipient(r.address),
                r.notify and dsn_request.check_notify(r.notify),
                r.orcpt and dsn_request.check_orcpt(r.orcpt),
            )
            for r in self.recipients
        ]
        return Envelope(
            address.check(self.sender),
            recipients,
            ret=self.ret and dsn_request.check_ret(self.ret),
            envid=self.envid and dsn_request.check_envid(self.envid),
            kind=DOUBLE_BOUNCE if self.kind == DOUBLE_BOUNCE and not self.sender else MAIL,
            tls_request=self.tls_request * (self.tls_request in (TLS_REQUIRED, TLS_OPTIONAL)),
            smtputf8=self.smtputf8,
        )
