"""A queued message as it leaves for another server: its sender, its bytes and its signature."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from qsend.config.settings import Settings
from qsend.model.destination import Destination
from qsend.remote.dkim import Signer
from qsend.spool.entry import Entry


class Outgoing(NamedTuple):
    signature: bytes  # header fields in wire form, which go ahead of the chunks
    size: int  # of all that, with CRLF line ends
    chunks: Callable[[], Iterator[bytes]]  # with LF line ends, as in the spool
    sender: Callable[[str], str]  # from the sender that a recipient would see to the one in MAIL


class Preparer:
    def __init__(self, settings: Settings) -> None:
        self._signer = Signer(settings.dkim_keys)

    async def prepare(self, entry: Entry, destination: Destination) -> Outgoing:
        """Raises KeyTrouble."""
        signature = await self._signer.signature(entry)
        return Outgoing(signature, entry.size + entry.lines + len(signature), entry.chunks, str)
