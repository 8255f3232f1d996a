"""Choosing queued messages by id, sender, recipient and age."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from qsend.cli.output import complain, with_progress
from qsend.errors import Damaged, explain
from qsend.model import address
from qsend.spool.home import Home
from qsend.spool.journal import Message
from qsend.spool.store import Store


class Selection(NamedTuple):
    """A message must meet every condition that is given."""

    ids: Sequence[int] = ()
    sender: str | None = None
    recipient: str | None = None
    older_than: float | None = None

    @property
    def is_everything(self) -> bool:
        return not self.ids and (self.sender, self.recipient, self.older_than) == (None,) * 3

    def messages(self, home: Home) -> Iterator[Message]:
        if not home.check_version():
            return
        home.become_owner()
        now, ids = time.time(), set(self.ids)
        for message in with_progress(self._candidates(Store(home)), "messages read"):
            entry = message.entry
            pending = (entry.envelope.recipients[index].address for index in message.pending())
            if (
                (not ids or entry.id in ids)
                and (self.sender is None or _matches(self.sender, entry.envelope.sender))
                and (self.recipient is None or any(_matches(self.recipient, a) for a in pending))
                and (not self.older_than or now - entry.born >= self.older_than)
            ):
                yield message

    def _candidates(self, store: Store) -> Iterator[Message]:
        if self.ids:
            with contextlib.suppress(OSError, Damaged):  # then look everywhere
                return iter([store.load(id) for id in dict.fromkeys(self.ids)])
        return store.messages(lambda path, error: complain(f"cannot read {path}: {explain(error)}"))


def _matches(pattern: str, mailbox: str) -> bool:
    """An address, a domain with or without its @, a shell pattern, or <> for the null sender."""
    pattern = address.identity(pattern.removeprefix("<").removesuffix(">")).lower()
    mailbox = address.identity(address.bounce_address(mailbox)).lower()
    if not (pattern and mailbox):
        return pattern == mailbox
    if "@" not in pattern[1:]:
        pattern, mailbox = address.domain_key(pattern.removeprefix("@")), address.split(mailbox)[1]
    return pattern == mailbox or fnmatchcase(mailbox, pattern.replace("[", "[[]"))
