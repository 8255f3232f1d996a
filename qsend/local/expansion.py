"""What a local name stands for, and the envelope that carries it on (RFC 3461 section 5.2.7)."""

from typing import NamedTuple

from qsend.config import aliases
from qsend.config.routing import Router
from qsend.model import address, dsn_request
from qsend.model.envelope import Envelope, Recipient
from qsend.model.result import DELIVERED, EXPANDED, PASSED


class Member(NamedTuple):
    address: str
    target: str = ""  # the Maildir or program that the address stands for


def members(router: Router, recipient: str) -> list[Member]:
    """Nested aliases flattened, so that each target is reached once.

    Every loop among them becomes one member, the recipient itself, which then fails the
    Delivered-To check: one bounce, however tangled the loop.
    """
    found: dict[str, Member] = {}
    expanded: set[str] = set()

    def expand(name: str, path: tuple[str, ...]) -> None:
        local = router.local_address(name)
        match = router.alias(name)
        if not (local and match) or (path and router.owner(name)):
            found.setdefault(address.identity(name), Member(name))
        elif local.lower() in path:
            found.setdefault(recipient, Member(recipient))
        elif local.lower() not in expanded:
            expanded.add(local.lower())
            for target in match.targets:
                if aliases.is_maildir(target):
                    found.setdefault(target, Member(name, target))
                elif aliases.is_program(target):  # its environment differs by name
                    found[f"{target}\n{name}"] = Member(name, target)
                else:
                    expand(router.complete(target), (*path, local.lower()))

    expand(recipient, ())
    return list(found.values())


def onward(
    envelope: Envelope, sender: str, recipient: Recipient, targets: list[Member], owner: str
) -> tuple[str, Envelope]:
    """The action to report for the alias, and the envelope for its members."""
    notify, orcpt, ret, envid = recipient.notify, recipient.orcpt, envelope.ret, envelope.envid
    if owner:
        action, sender = DELIVERED, sender and owner
        notify = orcpt = ret = envid = ""
    elif len(targets) == 1:
        action = PASSED
    else:
        action, notify = EXPANDED, dsn_request.without_success(notify)
    recipients = [Recipient(member.address, notify, orcpt, member.target) for member in targets]
    return action, Envelope(
        sender,
        recipients,
        ret=ret,
        envid=envid,
        kind=envelope.kind,
        full_copy=envelope.full_copy,
        tls_request=envelope.tls_request,
        smtputf8=envelope.smtputf8,
    )
