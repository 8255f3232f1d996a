"""Making results durable, queueing the notices they call for, and ending messages."""

import os
from collections.abc import Callable, Iterable
from itertools import chain

from qsend.courier import Forward
from qsend.daemon.arrivals import Arrivals
from qsend.daemon.cases import Case
from qsend.daemon.writer import Writer
from qsend.errors import explain
from qsend.intake.submission import received_line
from qsend.logs.log import Log
from qsend.model import header
from qsend.model.envelope import Envelope, Recipient
from qsend.model.result import DELAYED, Progress
from qsend.notices import compose, policy
from qsend.notices.notice import Notice, Original
from qsend.notices.policy import NoticeSettings
from qsend.spool import journal
from qsend.spool.entry import Draft, Entry
from qsend.spool.journal import Message
from qsend.spool.store import Store

Changes = dict[int, Progress]


class Ledger:
    def __init__(
        self, store: Store, writer: Writer, arrivals: Arrivals, log: Log, settings: NoticeSettings
    ) -> None:
        self.settings = settings
        self._store = store
        self._writer = writer
        self._arrivals = arrivals
        self._log = log

    def owed(self, message: Message, among: list[int] | None = None) -> dict[str, Changes]:
        entry, warning = message.entry, self.settings.schedule.delay_warning
        states = ((i, message.progress[i]) for i in among) if among else enumerate(message.progress)
        return policy.unreported(entry.envelope, states, entry.born, warning)

    async def save(
        self,
        case: Case,
        changes: Changes,
        *,
        report: bool,
        on_safe: Callable[[], None] = lambda: None,
    ) -> None:
        """Record results. With `report`, also queue what is owed and end a finished message.

        `on_safe` is called early if the results are durable before the rest is done.
        """
        case.message.update(changes)
        owed = self.owed(case.message) if report else {}
        if not owed:
            await self._record(case, changes, may_end=report)
        while owed:
            audience, named = owed.popitem()
            told = changes | {index: state._replace(told=True) for index, state in named.items()}
            try:
                notice = await self._commit_notice(case, audience, named, told)
            except Exception:
                await self._record(case, changes)  # the original stays, and the notice stays owed
                raise
            if notice:
                on_safe()
            case.message.update(told)
            await self._record(case, told, may_end=not owed)
            if notice:
                await self._arrivals.promote(notice)
            changes = {}

    async def commit_forward(self, case: Case, changes: Changes, forward: Forward) -> Entry:
        """The first half of a forward. An error here leaves nothing behind."""
        entry = case.message.entry
        draft = self._store.new_draft(str(case.id))
        draft.entry.envelope, draft.entry.note = forward.envelope, journal.encode_progress(changes)
        await self._arrivals.stage(draft, chain([forward.added_header], entry.chunks()), entry.size)
        return draft.entry

    async def finish_forward(self, case: Case, changes: Changes, forward: Entry) -> None:
        case.message.update(changes)
        await self._record(case, changes)
        await self._arrivals.promote(forward)

    async def order(self, case: Case, order: str) -> None:
        case.message.has_journal = True
        await self._writer.apply(self._store.append, case.id, journal.encode_order(order))
        case.message.obey(order)

    async def delete(self, case: Case) -> None:
        await self._writer.apply(self._store.remove, case.id, case.message.has_journal)
        case.gone = True

    async def forget_incoming(self, name: str) -> None:
        await self._writer.insist(self._store.remove_incoming, name)

    async def set_aside(self, path: str, cause: Exception) -> None:
        name = os.path.basename(path)
        text = f"damaged entry {name} ({explain(cause)}) is moved to queue/corrupt"
        await self._writer.apply(self._store.set_aside, path)
        self._log.warning(text, int(name) if name.isascii() and name.isdigit() else None)

    async def _record(self, case: Case, changes: Changes, may_end: bool = False) -> None:
        message, store = case.message, self._store
        if case.gone:
            return
        if may_end and not message.pending():
            await self._writer.insist(store.remove, case.id, message.has_journal)
            case.gone = True
            self._log.end(case.id)
        elif changes:
            message.has_journal = True
            records = journal.encode_progress(changes)
            if all(p.result.action == DELAYED and not p.told for p in changes.values()):
                await self._writer.apply(store.append, case.id, records)
            else:
                await self._writer.insist(store.append, case.id, records)

    async def _commit_notice(
        self, case: Case, audience: str, named: Changes, told: Changes
    ) -> Entry | None:
        if audience == policy.DEAD:
            await self._writer.apply(self._store.keep_dead, case.id)
            self._log.triple_bounce(case.id)
            return None
        draft = self._store.new_draft(str(case.id))
        draft.entry.pid = draft.entry.id  # log tools join a bounce to its cause by "qp"
        draft.entry.note = journal.encode_progress(told)
        write = self._shorter if audience == policy.SHORTER else self._notice
        form, draft.entry.envelope, content = write(case.message, named, draft)
        await self._arrivals.stage(draft, content, case.message.entry.size + 300 * len(named))
        self._log.notice(case.id, draft.entry, form, named)
        return draft.entry

    def _notice(
        self, message: Message, named: Changes, draft: Draft
    ) -> tuple[str, Envelope, Iterable[bytes]]:
        entry = message.entry
        fields = header.read(entry.chunks())
        notice = Notice(
            self.settings,
            Original(entry.id, entry.born, entry.envelope, entry.size, fields, entry.chunks),
            [(entry.envelope.recipients[index], progress) for index, progress in named.items()],
            draft.entry.id,
            draft.entry.born,
            boundary=f"=_{os.urandom(16).hex()}",
        )
        envelope, content = compose.compose(notice)
        form = "dsn" if compose.is_dsn(notice) else "qsbmf"
        return form, envelope, chain([received_line(draft.entry, "for bounce")], content)

    def _shorter(
        self, message: Message, named: Changes, draft: Draft
    ) -> tuple[str, Envelope, Iterable[bytes]]:
        refused = message.entry.envelope
        recipients = [Recipient(refused.recipients[index].address) for index in named]
        content = [compose.shorten(message.entry.chunks())]
        return "shortened", Envelope("", recipients, kind=refused.kind), content
