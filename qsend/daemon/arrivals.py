"""Entries on their way into mess/. The scheduler hears of one only once it is there for good."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable

from qsend.daemon.writer import Writer
from qsend.errors import Damaged, explain
from qsend.logs.log import Log
from qsend.model import header
from qsend.spool.durable import Change
from qsend.spool.entry import CHUNK, Draft, Entry
from qsend.spool.store import Store

_LONGEST_PAUSE = 5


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

    async def derive(
        self, draft: Draft, content: Iterable[bytes], size: int, mark: Callable[[], Awaitable[None]]
    ) -> None:
        """Queue a notice, a forward or a copy exactly once.

        It is committed to handover/, then `mark` records at its origin that it exists, and only
        then may it be delivered. After a crash, recovery takes the remaining steps.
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
        await mark()
        await self.promote(draft.entry)

    async def promote(self, entry: Entry) -> None:
        self.under_way.add(entry.id)
        try:
            self._log.queued(entry, self.header_of(entry))
            await self.insist(entry.id, lambda: self._store.promote(entry))
        finally:
            self.under_way.discard(entry.id)
        self.on_arrival(entry)

    @staticmethod
    def header_of(entry: Entry) -> bytes:
        try:
            return header.read(entry.chunks())
        except (OSError, Damaged):  # only the log wants it; delivery will meet the same trouble
            return b""

    async def insist(self, id: int, change: Callable[[], Change]) -> None:
        """For a change that must not be dropped, since the work behind it would be repeated."""
        pause = 0.0
        while True:
            try:
                return await self._writer.apply(change())
            except OSError as error:
                if not pause:
                    self._log.alert(
                        f"cannot update the spool, will keep trying: {explain(error)}", id
                    )
                pause = min(pause * 2 or 0.1, _LONGEST_PAUSE)
                await asyncio.sleep(pause)

    async def _commit(self, draft: Draft) -> None:
        if draft.on_disk:
            try:
                await asyncio.to_thread(draft.sync_content)
            except OSError:
                draft.abandon()
                raise
        await self._writer.apply(draft.commit())
