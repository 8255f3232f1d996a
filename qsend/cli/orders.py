"""qsend flush, hold, release, delete and bounce."""

import asyncio
import os
import time
from typing import Any

from qsend.cli import daemon_link
from qsend.cli.output import complain, counted, say, say_json, with_progress
from qsend.cli.selection import Selection
from qsend.config.files import Control, find_home
from qsend.config.settings import Settings
from qsend.daemon.orders import BOUNCE
from qsend.daemon.service import Service
from qsend.errors import QsendError, UsageError
from qsend.logs.log import Log
from qsend.spool import lock
from qsend.spool.home import Home
from qsend.spool.journal import FLUSH

DONE = {
    "flush": "made due",
    "hold": "held",
    "release": "released",
    "delete": "deleted",
    "bounce": "bounced",
}

_IDS_PER_REQUEST = 500
_PATIENCE_SECONDS = 120


def give_order(home: Home, order: str, selection: Selection, dry_run: bool, as_json: bool) -> int:
    uid = os.getuid()
    if selection.is_everything and order != FLUSH:
        raise UsageError(f"say what to {order}: ids, --from, --to or --older-than")
    home.take_over()
    if selection.is_everything and not dry_run and _flush_running_daemon(home, uid):
        say_json({"id": None, "done": True, "problem": None}) if as_json else say(
            "All mail is due."
        )
        return 0
    ids = []
    passed_over = dict.fromkeys(selection.ids, "not in the queue, or not selected")
    for message in selection.messages(home):
        if order == FLUSH and message.held:
            if message.entry.id in passed_over:
                passed_over[message.entry.id] = "is on hold; release it"
            continue
        passed_over.pop(message.entry.id, None)
        ids.append(message.entry.id)
        if dry_run and not as_json:
            envelope = message.entry.envelope
            others = len(envelope.recipients) - 1
            to = f"<{envelope.recipients[0].address}>" + f" and {others} more" * bool(others)
            say(f"would {order} {message.entry.id} from <{envelope.sender}> to {to}")
    outcomes = dict.fromkeys(ids) if dry_run else _carry_out(home, order, ids, uid)
    outcomes |= passed_over
    for id, problem in outcomes.items():
        if as_json:
            say_json({"id": id, "done": not (problem or dry_run), "problem": problem})
        elif problem:
            complain(f"message {id}: {problem}")
    succeeded = sum(problem is None for problem in outcomes.values())
    if not as_json:
        say(f"{counted(succeeded, 'message')} {'would be ' * dry_run}{DONE[order]}")
    return 0 if succeeded == len(outcomes) else 1


def flush_all(home_option: str | None) -> None:
    """sendmail -q, which prints nothing."""
    home, uid = Home(find_home(home_option)), os.getuid()
    home.take_over()
    if not _flush_running_daemon(home, uid):
        ids = [message.entry.id for message in Selection().messages(home) if not message.held]
        _carry_out(home, FLUSH, ids, uid)


def _flush_running_daemon(home: Home, uid: int) -> bool:
    return daemon_link.ask(home, {"order": FLUSH, "uid": uid}, _PATIENCE_SECONDS) is not None


def _carry_out(home: Home, order: str, ids: list[int], uid: int) -> dict[int, str | None]:
    problems: list[str | None] = []
    starts = range(0, len(ids), _IDS_PER_REQUEST)
    for start in with_progress(starts, f"batches of {len(starts)} done"):
        request = {"order": order, "ids": ids[start : start + _IDS_PER_REQUEST], "uid": uid}
        problems += _ask_whoever_holds_the_spool(home, request)["problems"]
    return dict(zip(ids, problems, strict=True))


def _ask_whoever_holds_the_spool(home: Home, request: dict[str, Any]) -> dict[str, Any]:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while (answer := daemon_link.ask(home, request, _PATIENCE_SECONDS)) is None:
        if (held := lock.attempt(home, lock.WRITER)) is not None:
            try:
                return asyncio.run(_answer_here(home, request, held))
            finally:
                os.close(held)
        if time.monotonic() > deadline:
            raise QsendError("another process holds the spool and does not answer")
        time.sleep(0.05)  # a daemon is starting or stopping, or another command is at work
    return answer


async def _answer_here(home: Home, request: dict[str, Any], held: int) -> dict[str, Any]:
    log, control = Log(home), Control(home.path)
    settings = Settings(control)
    if request["order"] == BOUNCE:  # the others must work even while a control file is broken
        control.verify()
    service = Service(home, settings, log, held)
    try:
        return await service.orders.answer(request)
    finally:
        await service.close()
        log.flush()
