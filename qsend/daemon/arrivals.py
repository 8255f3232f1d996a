"""Entries on their way into mess/. The scheduler hears of one only once it is there for good."""

import asyncio
from collections.abc import Callable, Iterable

from qsend.daemon.writer import Writer
from qsend.errors import Damaged
from qsend.logs.log import Log
from qsend.model import header
from qsend.spool.entry import CHUNK, Draft, Entry
from qsend.spool.store import Store


class Arrivals:
    def __init__(self, store: Store, writer: Writer, log: Log) -> None:
        self.under_way: set[int] = set()
        self.on_arrival: Callable[[Entry], None] = lambda entry: None
        self._store = store
        self._writer = writer
        self._log = log

    async def accept(self, draft: Draft, fields: bytes) -> None:
        """Commit a message from the listener."""
        self.under_way.add(draft.entry.id)
        try:
            await self._commit(draft)
        finally:
            self.under_way.discard(draft.entry.id)
        self._log.queued(draft.entry, fields)
        self.on_arrival(draft.entry)

    async def stage(self, draft: Draft, content: Iterable[bytes], size: int) -> None:
        """Commit a notice, a forward or a copy to handover/.

        The caller then records at its origin that it exists, and only then promotes it. After a
        crash, recovery takes the remaining steps, so it is made exactly once.
        """

        def fill() -> None:
            try:
                for chunk in content:
                    draft.write(chunk)
            except BaseException:
                draft.abandon()
                raise

        if size > CHUNK:
            await asyncio.to_thread(fill)
        else:
            fill()
        await self._commit(draft)

    async def promote(self, entry: Entry) -> None:
        self.under_way.add(entry.id)
        try:
            self._log.queued(entry, self.header_of(entry))
            await self._writer.insist(self._store.promote, entry.path, entry.id)
            entry.path = f"{self._store.home.mess}/{entry.id}"
        finally:
            self.under_way.discard(entry.id)
        self.on_arrival(entry)

    @staticmethod
    def header_of(entry: Entry) -> bytes:
        try:
            return header.read(entry.chunks())
        except (OSError, Damaged):  # only the log wants it; delivery will meet the same trouble
            return b""

    async def _commit(self, draft: Draft) -> None:
        sealed = await asyncio.to_thread(draft.seal) if draft.on_disk else draft.seal()
        await self._writer.apply(self._store.commit, *sealed)
