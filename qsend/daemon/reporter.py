"""Making the notices that are owed, in a shorter form when the disk has no room for the whole."""

import os
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from qsend.daemon.arrivals import Arrivals
from qsend.daemon.slices import SLICE
from qsend.daemon.writer import Writer
from qsend.intake.submission import received_line
from qsend.logs.log import Log
from qsend.model import header
from qsend.model.envelope import Envelope
from qsend.model.result import DELAYED, Progress
from qsend.notices import compose, policy
from qsend.notices.notice import Notice, Original
from qsend.notices.policy import NoticeSettings
from qsend.spool import journal, space
from qsend.spool.entry import Entry
from qsend.spool.journal import Message
from qsend.spool.store import Store

Changes = dict[int, Progress]

_BYTES_PER_RECIPIENT = 600  # in a notice and its note, about
# A short notice fits in the reserve of even a very small disk.
_SHORT_COPY = 16384
_SHORT_LIST = 50


def as_told(named: Iterable[tuple[int, Progress]]) -> Changes:
    return {index: state._replace(told=True) for index, state in named}


class Reporter:
    def __init__(self, store: Store, writer: Writer, arrivals: Arrivals, log: Log) -> None:
        self._store = store
        self._writer = writer
        self._arrivals = arrivals
        self._log = log

    async def commit(
        self,
        settings: NoticeSettings,
        message: Message,
        audience: str,
        owed: Changes,
        unsaved: Changes,
    ) -> tuple[Entry | None, Changes]:
        """The notice, in handover/, and those of `owed` whom it names: all, if there is room.

        Its note also makes the `unsaved` results durable. A triple bounce has no notice.
        """
        id = message.entry.id
        if audience == policy.DEAD:
            await self._keep_dead(id, owed)
            return None, owed
        try:
            return await self._stage(settings, message, audience, owed, unsaved), owed
        except OSError as error:
            copied = min(message.entry.size, settings.max_bytes or message.entry.size)
            can_shrink = copied > _SHORT_COPY or len(owed) > _SHORT_LIST
            if not (space.is_full(error) and can_shrink and _is_urgent(owed)):
                raise
        short = settings._replace(max_bytes=min(settings.max_bytes or _SHORT_COPY, _SHORT_COPY))
        named = dict(islice(owed.items(), _SHORT_LIST))
        notice = await self._stage(short, message, audience, named, unsaved)
        self._log.warning("the disk has no room for the whole notice, so it is shortened", id)
        return notice, named

    async def _keep_dead(self, id: int, failed: Changes) -> None:
        reasons = journal.encode_progress(as_told(islice(failed.items(), _SHORT_LIST)))
        await self._writer.borrow(0, self._store.keep_dead, id, reasons)
        self._log.triple_bounce(id)
        self._log.alert(
            "triple bounce: the postmaster cannot be reached either. The mail is kept in"
            " queue/dead; see qsend list --dead and qsend requeue",
            id,
        )

    async def _stage(
        self,
        settings: NoticeSettings,
        message: Message,
        audience: str,
        named: Changes,
        unsaved: Changes,
    ) -> Entry:
        original = message.entry
        draft = self._store.new_draft(str(original.id))
        notice = draft.entry
        notice.pid = notice.id  # log tools join a bounce to its cause by "qp"
        if len(named) > SLICE:  # their results are in the journal, or among `unsaved`
            notice.note = journal.encode_progress(unsaved) + journal.encode_told(named)
        else:
            notice.note = journal.encode_progress(unsaved | as_told(named.items()))
        if audience == policy.AGAIN:
            form, notice.envelope, content = compose.again(original.envelope, original.chunks())
        else:
            form, notice.envelope, content = _notice(settings, original, named, notice)
        size = min(original.size, settings.max_bytes or original.size)
        size += _BYTES_PER_RECIPIENT * len(named)
        await self._arrivals.stage(draft, content, size, _is_urgent(named))
        self._log.notice(original.id, notice, form, named)
        return notice


def _is_urgent(named: Changes) -> bool:
    """A warning of delay frees no room, so on a full disk it waits."""
    return any(state.result.action != DELAYED for state in named.values())


def _notice(
    settings: NoticeSettings, entry: Entry, named: Changes, new: Entry
) -> tuple[str, Envelope, Iterator[bytes]]:
    fields, recipients = header.read(entry.chunks()), entry.envelope.recipients
    notice = Notice(
        settings,
        Original(entry.id, entry.born, entry.envelope, entry.size, fields, entry.chunks),
        [(recipients[index], progress) for index, progress in named.items()],
        new.id,
        new.born,
        boundary=f"=_{os.urandom(16).hex()}",
    )
    envelope, content = compose.compose(notice)
    form = "dsn" if compose.is_dsn(notice) else "qsbmf"
    return form, envelope, chain([received_line(new, "for bounce")], content)
