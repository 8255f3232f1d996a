"""qsend check --route: where mail for an address would go."""

import asyncio
from typing import Any

from qsend.cli.output import say, say_json
from qsend.config.settings import Settings, load_settings
from qsend.local import expansion
from qsend.model import address
from qsend.remote.hosts import HostFinder, NoHosts
from qsend.spool.home import Home

_TLS_MEANINGS = {
    "none": "never use TLS",
    "may": "use TLS when it is offered, with any certificate",
    "encrypt": "require TLS, with any certificate",
    "verify": "require TLS and a trusted certificate for the host's name",
}


def explain_route(home: Home, recipient: str, as_json: bool) -> int:
    home.check_version()
    settings = load_settings(home.path)
    recipient = settings.router.complete(address.check_recipient(recipient.strip("<>")))
    local = settings.router.local_address(recipient)
    facts = (
        _local(settings, recipient, local) if local else asyncio.run(_remote(settings, recipient))
    )
    if as_json:
        say_json({"address": recipient, **facts})
    else:
        say(f"{recipient} is {facts['channel']}")
        for name, value in list(facts.items())[1:]:
            for each in value if isinstance(value, list) else [value] if value else []:
                meaning = f" ({_TLS_MEANINGS[each]})" if name == "tls" else ""
                say(f"  {name + ':':<12}{each}{meaning}")
    return 1 if facts["problem"] else 0


def _local(settings: Settings, recipient: str, local: str) -> dict[str, Any]:
    router = settings.router
    match = router.alias(recipient)
    members = expansion.members(router, recipient) if match else []
    return {
        "channel": "local",
        "name": local,
        "alias": match and match.key,
        "owner": router.owner(recipient) or None,
        "targets": [member.target or member.address for member in members],
        "problem": None if match else "No such name in control/aliases. (5.1.1)",
    }


async def _remote(settings: Settings, recipient: str) -> dict[str, Any]:
    destination = settings.router.destination(recipient)
    hosts, problem = [], None
    try:
        hosts = await HostFinder(settings).find(destination)
    except NoHosts as none:
        problem = f"{none.result.text} ({none.result.status})"
    via = "the relay {}, from control/smtproutes" if destination.relay else "the MX of {}"
    return {
        "channel": "remote",
        "via": via.format(destination.name),
        "port": destination.port,
        "tls": destination.tls,
        "handshake": "at once, without STARTTLS" if destination.implicit_tls else None,
        "login": destination.login and destination.login.user,
        "per_minute": destination.per_minute or None,
        "hosts": [f"{host.name} ({host.ip})" for host in hosts],
        "problem": problem,
    }
