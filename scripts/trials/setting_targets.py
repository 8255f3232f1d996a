"""Fuzz targets for the control files that have a grammar, and for what is done with them."""

import re
from collections.abc import Callable

from qsend.bounces import read_bounce
from qsend.config import alias_targets, notices
from qsend.config import aliases as alias_file
from qsend.config.files import Control
from qsend.config.relays import Relays
from qsend.config.senders import SenderRewrites
from qsend.model import address, author, header
from qsend.model.retry import Schedule
from qsend.notices import compose, samples, templates

_NO_HOME = "/nonexistent"
_STAND_IN = "ann@relay.test"


def _is_refused(control: Control) -> bool:
    """Each complaint must name the file and the line."""
    assert all(re.match(r"control/[\w/-]+:\d+: .", error) for error in control.errors)
    return bool(control.errors)


def aliases(data: bytes) -> None:
    """Every name has targets, and each that is an address could be queued."""
    found = alias_file.read(control := Control(_NO_HOME, {"aliases": data}))
    if not _is_refused(control):
        for targets in found.values():
            assert targets
            for target in targets:
                is_special = target.startswith((alias_targets.INCLUDE, alias_targets.MAILBOX))
                if not (is_special or alias_targets.is_delivery(target)):
                    assert address.check_recipient(target) == target


def routes(data: bytes) -> None:
    """Every route leads somewhere that can be dialled."""
    relays = Relays(control := Control(_NO_HOME, {"smtproutes": data}))
    if not _is_refused(control):
        for key in relays.routes:
            destination = relays.destination(key.lstrip(".") or "a.test", "")
            assert destination.name.isprintable() and 0 <= destination.port < 65536


def bouncetext(data: bytes) -> None:
    """Whatever wording is accepted, every kind of notice still reads back as it should."""
    texts = {f"bouncetext/{name}": data for name in templates.NAMES}
    texts |= {name: data.partition(b"\n")[0] for name in texts if "/subject-" in name}
    control = Control(_NO_HOME, texts)
    settings = notices.read(control, "q.test", Schedule(400, 604800, 14400, False))
    if not _is_refused(control):
        for kind in samples.KINDS:
            result = samples.result(kind, None)
            text = b"".join(compose.compose(samples.notice(settings, kind, result, 2e9))[1])
            reports = [(r.recipient, r.action, r.status) for r in read_bounce(text)]
            assert reports == [("bob@example.com", result.action, result.status)]
            assert all(len(line) <= 998 for line in text.split(b"\n"))


def rewritesender(data: bytes) -> None:
    """Every stand-in can be written into MAIL and From."""
    rewrites = SenderRewrites(control := Control(_NO_HOME, {"rewritesender": data}))
    if not _is_refused(control):
        for stand_in in filter(None, rewrites.table.values()):
            fields = author.replace(b"", author.Author("a@b.test"), stand_in, "")
            written = author.read(fields)
            assert written and address.identity(written.address) == address.identity(stand_in)


def authors(data: bytes) -> None:
    """Whatever From says, a rewritten header is well formed and has the stand-in as its author."""
    old = header.read(iter([data + b"\n\n"]))
    writer = author.read(old) or author.Author("root@q.test")
    reply_to = writer.address if writer.address.isprintable() else ""
    new = author.replace(old, writer, _STAND_IN, reply_to)
    assert header.read(iter([new + b"\n"])) == new and len(header.values(new, b"from")) == 1
    assert (author.read(new) or writer).address == _STAND_IN


SEEDS: dict[Callable[[bytes], None], list[bytes]] = {
    aliases: [
        b'a: b@c.test, "|x -y # z", \\d, # e\n  :include:/f, g/\n"h i"@j.test: /dev/null, \\\n k\n'
    ],
    routes: [
        b"a.test:smtps://[::1]:465 u p # q\n.b.test:lmtp:/run/x\nc.test:lmtp://h.test\n"
        b"d.test:\n:r.test:587 u xoauth2:get token\n"
    ],
    bouncetext: ["Ihre Nachricht {subject} vom {date}\n# x\n\nfür {host} bis {until}\n".encode()],
    rewritesender: [b"<>:a@b.test\nc@d.test:\n.e.test:f+g@h.test\n:i@[192.0.2.1]\n"],
    authors: [
        b'Received: x\nFrom: =?utf-8?q?J=C3=B6?= "a, b" <c@d.test>,\n e@f\nSender:\nReply-To: h\n',
        b"From: root (Cron Daemon)\n",
    ],
}
