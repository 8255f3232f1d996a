"""qsend list, qsend show and mailq."""

import time
from typing import Any

from qsend.cli.output import counted, say, say_json, span
from qsend.cli.selection import Selection
from qsend.config.files import Control, find_home, host_name
from qsend.config.routing import Router
from qsend.errors import QsendError
from qsend.model import header
from qsend.model.dates import iso_time, mail_date
from qsend.model.result import DELAYED, FAILED, Progress, Result
from qsend.model.text import decode, encode
from qsend.spool.home import Home
from qsend.spool.journal import Message

_ROW = "{:<16}  {:>7}  {:>9}  {:<10}  {}"
_QREAD_SAFE = bytes(byte if 32 <= byte <= 126 else ord("_") for byte in range(256))


def state_of(progress: Progress | None) -> str:
    if progress is None:
        return "waiting"
    return {DELAYED: "deferred", FAILED: "failed"}.get(progress.result.action, "delivered")


def short_reason(result: Result) -> str:
    """The server's words if it gave any, else ours."""
    return " ".join((result.reply or result.text).split())


def describe(message: Message) -> dict[str, Any]:
    entry, next_try = message.entry, message.next_try()
    return {
        "id": entry.id,
        "sender": entry.envelope.sender,
        "size": entry.size,
        "kind": entry.envelope.kind,
        "queued": iso_time(entry.born),
        "age": round(max(time.time() - entry.born, 0)),
        "held": message.held,
        "next_try": None if message.held or next_try is None else iso_time(next_try),
        "recipients": [
            {
                "address": recipient.address,
                "state": state_of(progress),
                "tries": progress.tries if progress else 0,
                "last_try": progress and iso_time(progress.time),
                "status": progress and progress.result.status,
                "reason": progress and progress.result.reason(),
            }
            for recipient, progress in zip(entry.envelope.recipients, message.progress, strict=True)
        ],
    }


def next_try_in_words(message: Message) -> str:
    wait = (message.next_try() or 0) - time.time()
    return "held" if message.held else f"in {span(wait)}" if wait >= 1 else "now"


def in_flight_in_words(row: dict[str, Any]) -> str:
    """For one of the rows from `daemon_link.in_flight`."""
    server = f" to {row['server']}" if row["server"] else ""
    return f"in flight{server} for {span(row['age'])}, at {row['stage']}"


def list_queue(home: Home, selection: Selection, as_json: bool) -> None:
    count = 0
    for count, message in enumerate(selection.messages(home), 1):
        if as_json:
            say_json(describe(message))
            continue
        if count == 1:
            say(_ROW.format("ID", "AGE", "SIZE", "NEXT TRY", "SENDER"))
        entry = message.entry
        age, sender = span(time.time() - entry.born), entry.envelope.sender or "<>"
        say(_ROW.format(entry.id, age, entry.size, next_try_in_words(message), sender))
        for recipient, progress in zip(entry.envelope.recipients, message.progress, strict=True):
            state = state_of(progress)
            why = f": {short_reason(progress.result)}" if progress and state != "delivered" else ""
            say(f"    {state:<9}  {recipient.address}{why[:300]}")
    if not as_json:
        say(
            counted(count, "message")
            if count or not selection.is_everything
            else "The queue is empty."
        )


def show(home: Home, id: int, as_json: bool) -> None:
    message = next(Selection([id]).messages(home), None)
    if message is None:
        raise QsendError(f"message {id} is not in the queue; try qsend trace {id}")
    entry, envelope = message.entry, message.entry.envelope
    fields = decode(header.read(entry.chunks()))
    if as_json:
        say_json(describe(message) | {"header": fields})
        return
    facts = {
        "Message": f"{id} ({envelope.kind}, {entry.size} bytes)",
        "Queued": f"{iso_time(entry.born)}, {span(time.time() - entry.born)} ago",
        "From": f"<{envelope.sender}>",
        "Client": envelope.client,
        "RET": envelope.ret,
        "ENVID": envelope.envid,
        "Next try": next_try_in_words(message),
    }
    for name, value in facts.items():
        if value:
            say(f"{name + ':':<10}{value}")
    for recipient, progress in zip(envelope.recipients, message.progress, strict=True):
        say(f"{'To:':<10}<{recipient.address}> {state_of(progress)}")
        request = {"NOTIFY": recipient.notify, "ORCPT": recipient.orcpt, "Target": recipient.target}
        details = [f"{name}: {value}" for name, value in request.items() if value]
        if progress:
            details.append(f"Attempt {progress.tries}, at {iso_time(progress.time)}:")
            details += progress.result.reason().split("\n")
        for line in details:
            say(" " * 12 + line)
    say()
    for line in fields.split("\n")[:-1]:
        say(f"  {line}")


def mailq(home_option: str | None) -> None:
    """qmail-qread's format, to the blank."""
    home = Home(find_home(home_option))
    control = Control(home.path)
    router = Router(control, control.value("me", host_name, "localhost"))

    def safe(text: str) -> str:
        return encode(text).translate(_QREAD_SAFE).decode()

    for message in Selection().messages(home):
        entry = message.entry
        states = [state_of(progress) for progress in message.progress]
        print(
            f"{mail_date(entry.born, 'GMT')}  #{entry.id}  {entry.size}"
            f"  <{safe(entry.envelope.sender)}> {' bouncing' * ('failed' in states)}"
        )
        channels: dict[str, list[tuple[bool, str]]] = {"local": [], "remote": []}
        for recipient, state in zip(entry.envelope.recipients, states, strict=True):
            local = router.local_address(recipient.address)
            done = state in ("delivered", "failed")
            channels["local" if local else "remote"].append((done, local or recipient.address))
        for channel, recipients in channels.items():
            if not all(done for done, _ in recipients):
                for done, mailbox in recipients:
                    print(f"{'  done' * done}\t{channel}\t{safe(mailbox)}")
