"""A queued message as it leaves for another server: its sender, its bytes and its signature.

The spool keeps the original, so that notices go to the real sender and never to a stand-in.
"""

import asyncio
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from qsend.config.settings import Settings
from qsend.delivery.remote.dkim import UNSIGNED, Signature, Signer
from qsend.model import address, author, header
from qsend.model.destination import Destination
from qsend.spool.queue_file import CHUNK, QueueFile

# Names that the public DNS never has: RFC 6761, RFC 6762, RFC 8375, and those in common use.
_PRIVATE_SUFFIXES = (
    ".localhost", ".invalid", ".local", ".home.arpa", ".internal", ".localdomain", ".lan", ".home",
)  # fmt: skip


class Outgoing(NamedTuple):
    """A message that is ready to send, as often as it takes."""

    signature: Signature  # It goes ahead of the chunks.
    size: int  # of the signature and the chunks together, with CRLF line ends
    chunks: Callable[[], Iterator[bytes]]  # with LF line ends, as in the spool
    sender: Callable[[str], str]  # from the sender that a recipient would see to the one in MAIL
    from_stand_in: str = ""  # the address in From, if it has been replaced


class Preparer:
    """Applies control/rewritesender, and then signs with DKIM."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._rewrites = settings.rewritesender
        self._signer = Signer(settings.dkim_keys)

    def envelope_sender(self, sender: str, recipient: str, destination: Destination) -> str:
        """The sender that MAIL names when a message from `sender` goes to this recipient."""
        return self._mail_from(sender, destination, address.sender_for(sender, recipient))

    async def prepare(self, queue_file: QueueFile, destination: Destination) -> Outgoing:
        """Raises KeyTrouble."""
        mail_from = partial(self._mail_from, queue_file.envelope.sender, destination)
        size = queue_file.size + queue_file.lines
        outgoing = Outgoing(UNSIGNED, size, queue_file.chunks, mail_from)
        if destination.lmtp:  # final delivery, like a Maildir's
            return outgoing
        if self._rewrites.table:
            if queue_file.size > CHUNK:  # a huge header would hold up the event loop
                outgoing = await asyncio.to_thread(self._rewritten, queue_file, outgoing)
            else:
                outgoing = self._rewritten(queue_file, outgoing)
        signature = await self._signer.signature(queue_file.id, outgoing.chunks)
        if signature is UNSIGNED:
            return outgoing
        return outgoing._replace(signature=signature, size=outgoing.size + len(signature.fields))

    def _mail_from(self, queued: str, destination: Destination, seen: str) -> str:
        """What MAIL names in place of `seen`, the sender that a recipient would otherwise see."""
        if destination.lmtp or not self._rewrites.table:
            return seen
        # The queued sender is the key, since with VERP each recipient would see another.
        return self._rewrites.stand_in(queued if seen else "") or seen

    def _rewritten(self, queue_file: QueueFile, outgoing: Outgoing) -> Outgoing:
        old = header.read(queue_file.chunks())
        sender = queue_file.envelope.sender
        with_new_author = self._with_new_author(old, sender)
        new = with_new_author or self._without_old_senders(old, sender)
        if new is None:
            return outgoing
        growth = _size_with_crlf(new) - _size_with_crlf(old)
        chunks = partial(_with_header, queue_file, new, len(old))
        new_author = author.read(new) if with_new_author else None
        stand_in = new_author.address if new_author else ""
        return outgoing._replace(size=outgoing.size + growth, chunks=chunks, from_stand_in=stand_in)

    def _without_old_senders(self, fields: bytes, sender: str) -> bytes | None:
        """From may be right while Sender or Return-Path, which providers check too, is not.

        A signed field stays, since the message may pass DMARC by that signature alone.
        """
        outdated = [
            name
            for name in (b"sender", b"return-path")
            if any(self._is_replaced(each, sender) for each in author.addresses(fields, name))
            and not author.is_signed(fields, name)
        ]
        return author.set_aside(fields, outdated) if outdated else None

    def _is_replaced(self, mailbox: str, sender: str) -> bool:
        stand_in = self._stand_in_for_author(mailbox, sender)
        return bool(stand_in) and address.identity(mailbox).lower() != stand_in.lower()

    def _with_new_author(self, fields: bytes, sender: str) -> bytes | None:
        """The header with a new From, or None if it needs none."""
        named = author.read(fields)
        implied = address.bounce_address(sender) or self._settings.notices.author
        writer = named or author.Author(implied)
        stand_in = self._stand_in_for_author(writer.address, sender)
        if not stand_in:
            return None
        if named and address.identity(named.address).lower() == stand_in.lower():
            return None
        own_reply_to = author.read(fields, b"reply-to")
        if own_reply_to and self._is_public(own_reply_to.address):
            return author.replace(fields, writer, stand_in, None)  # None keeps the Reply-To
        # With no Reply-To, replies go to the stand-in, which is a real mailbox.
        reply_to = writer.address if self._is_public(writer.address) else ""
        return author.replace(fields, writer, stand_in, reply_to)

    def _stand_in_for_author(self, mailbox: str, sender: str) -> str:
        """The key for the null sender also covers the From of our own notices."""
        stand_in = self._rewrites.stand_in(mailbox)
        is_notice = not sender and mailbox == self._settings.notices.author
        if is_notice:
            return self._rewrites.stand_in("") or stand_in
        return stand_in

    def _is_public(self, mailbox: str) -> bool:
        """Whether a reader elsewhere can be expected to reach this address."""
        domain = address.domain_key(address.split(mailbox)[1])
        if "." not in domain or address.is_literal(domain) or not mailbox.isprintable():
            return False
        if domain in self._settings.router.locals:
            return False
        private_suffixes = (f".{self._settings.me.lower()}", *_PRIVATE_SUFFIXES)
        return not f".{domain}".endswith(private_suffixes)


def _size_with_crlf(text: bytes) -> int:
    return len(text) + text.count(b"\n")


def _with_header(queue_file: QueueFile, fields: bytes, replaced: int) -> Iterator[bytes]:
    """The content, with `fields` in place of its first `replaced` bytes."""
    for chunk in queue_file.chunks():
        if rest := fields + chunk[replaced:]:
            yield rest
        fields = b""
        replaced = max(replaced - len(chunk), 0)
