"""Suppression in the daemon: which refusals go on the list, and which mail then fails untried.

The list only spares servers a question. So trouble with it never holds up mail or a result: an
address that cannot be looked up or noted is simply tried, and the log says so.
"""

import asyncio
import math
import re
import shlex
import time
from collections.abc import Mapping

from qsend.config.settings import Settings
from qsend.errors import SpoolError, explain
from qsend.log.log import Log
from qsend.manager.active import REST_SECONDS, ActiveMessage, Changes
from qsend.manager.attempt import Attempt
from qsend.manager.cooperative import Tasks
from qsend.model import address, causes, speakers
from qsend.model.dates import mail_date
from qsend.model.result import FAILED, Progress, Result
from qsend.spool.home import Home
from qsend.spool.suppression_list import DAY, Suppression, SuppressionList

_READ_PATIENCE = 1  # seconds; the loop waits
_WRITE_PATIENCE = 5
_BETWEEN_WRITES = 0.1  # seconds, so that look-ups get their turn during a storm of refusals


class Suppressor:
    def __init__(self, home: Home, tasks: Tasks, log: Log) -> None:
        self._for_reading = SuppressionList(home, _READ_PATIENCE)
        self._for_writing = SuppressionList(home, _WRITE_PATIENCE)  # used in a thread
        self._tasks = tasks
        self._log = log
        self._unwritten: list[Suppression] = []
        self._is_writing = False
        self._unreadable_until = -math.inf

    # Applying the list.

    def fail_listed(self, message: ActiveMessage, settings: Settings) -> None:
        """Give each due recipient that is on the list its final result."""
        queue_file = message.queue_file
        if _has_null_sender(message) or not self._for_reading.exists():
            return
        recipients = queue_file.envelope.recipients
        due = {i: settings.router.complete(recipients[i].address) for i in message.due_recipients()}
        changes: Changes = {}
        for index, entry in self._entries_in_force(due, settings.suppressdays).items():
            before = message.progress[index]
            failure = _failure(entry, settings.suppressdays)
            changes[index] = Progress(failure, time.time(), before.tries if before else 0)
            channel = settings.router.destination(due[index]).channel
            delivery = self._log.starting(message.id, channel, due[index])
            self._log.result(delivery, queue_file, index, changes[index])
        if changes:
            message.settle_untried(changes)

    def _entries_in_force(self, addresses: Mapping[int, str], days: int) -> dict[int, Suppression]:
        now = time.time()
        by_folded: dict[str, list[Suppression]] = {}
        for entry in self._look_up(list(addresses.values())):
            if entry.is_in_force(days, now):
                by_folded.setdefault(entry.address.lower(), []).append(entry)
        if not by_folded:
            return {}
        found = {}
        for index, mailbox in addresses.items():
            identity = address.identity(mailbox)
            for entry in by_folded.get(identity.lower(), ()):
                if entry.covers(identity):
                    found[index] = entry
        return found

    def _look_up(self, addresses: list[str]) -> list[Suppression]:
        if time.monotonic() < self._unreadable_until:
            return []
        try:
            return self._for_reading.find(addresses)
        except (OSError, SpoolError) as error:
            self._unreadable_until = time.monotonic() + REST_SECONDS
            self._log.alert(f"mail is tried without the suppression list: {explain(error)}")
            return []

    # Learning.

    def learn(self, attempt: Attempt, changes: Changes, settings: Settings) -> None:
        """Note the addresses that a server has just called bad. They are written shortly."""
        if not settings.suppressdays:
            return
        recipients = attempt.message.queue_file.envelope.recipients
        for index, progress in changes.items():
            if _condemns_address(progress.result) and not _is_doubtful(attempt, index, progress):
                identity = address.identity(settings.router.complete(recipients[index].address))
                self._unwritten.append(Suppression(identity, time.time(), progress.result))
        if self._unwritten and not self._is_writing:
            self._is_writing = True
            self._tasks.spawn(self._write_all(settings.suppressdays))

    async def _write_all(self, days: int) -> None:
        try:
            while entries := self._unwritten:
                self._unwritten = []
                try:
                    await asyncio.to_thread(self._write, entries, days)
                except (OSError, SpoolError) as error:
                    self._log.warning(f"cannot add to the suppression list: {explain(error)}")
                await asyncio.sleep(_BETWEEN_WRITES)
        finally:
            self._is_writing = False

    def _write(self, entries: list[Suppression], days: int) -> None:
        """More ended entries may go than new ones come, so the ended ones cannot pile up."""
        self._for_writing.add(entries)
        self._for_writing.purge(learnt_before=time.time() - days * DAY, most=2 * len(entries))


def _has_null_sender(message: ActiveMessage) -> bool:
    return message.queue_file.envelope.sender in ("", address.DOUBLE_BOUNCE_SENDER)


def _condemns_address(result: Result) -> bool:
    """This site's own mailboxes are left out: one may be made tomorrow, and asking is free."""
    if result.action != FAILED or not result.reply.startswith("5"):
        return False
    if result.speaker not in (speakers.THEIR_SERVER, speakers.RELAY):
        return False
    cause = causes.of_result(result) or causes.UNKNOWN
    if cause == "no-domain" and result.speaker == speakers.RELAY:
        return False  # It has only asked the DNS, which may be broken there for every domain.
    return causes.category(cause) == "bad-address"


def _is_doubtful(attempt: Attempt, index: int, progress: Progress) -> bool:
    """Whether other mail might get through to the address that was refused."""
    envelope = attempt.message.queue_file.envelope
    recipient = envelope.recipients[index]
    # Servers that fight backscatter tell the null sender that good addresses are unknown. Under
    # NOTIFY=NEVER a server may see that sender too (RFC 3461 section 5.2.2).
    if _has_null_sender(attempt.message) or recipient.asked_for("NEVER"):
        return True
    if attempt.has_better_host(index):  # A backup's list of users may be out of date.
        return True
    return _names_only_sender(progress.result, envelope.sender, recipient.address)


def _names_only_sender(result: Result, sender: str, recipient: str) -> bool:
    """Many servers put off refusing a sender until RCPT, and then refuse every recipient."""
    if recipient.lower() in result.reply.lower():
        return False
    stand_in = result.presentation.stand_in if result.presentation else ""
    _, domain = address.split(stand_in or address.sender_for(sender, recipient))
    return bool(re.search(rf"(?i)(?<![\w.-]){re.escape(domain)}(?!\.?[\w-])", result.reply))


def _failure(entry: Suppression, days: int) -> Result:
    """The earlier refusal comes last and unchanged, so that every reader finds the same cause."""
    end_of_flags = "-- " if entry.address.startswith("-") else ""
    command = f"qsend suppress remove {end_of_flags}{shlex.quote(entry.address)}"
    refusal = entry.refusal
    until = entry.until(days)
    if refusal is None or until is None:
        text = f"{causes.SUPPRESSED_BY_HAND}, so it was not tried.\nThey can lift that: {command}"
        return Result(FAILED, "5.0.0", text)
    lines = [
        f"Not tried: this address is suppressed until {mail_date(until, '+0000')}.",
        f"The administrator can lift that: {command}",
        f"The reason is this answer of {mail_date(entry.since, '+0000')}:",
        refusal.text,
    ]
    return refusal._replace(text="\n".join(lines))
