"""qsend trace: a message's whole story, from the event log and the queue."""

import json
import re
from collections.abc import Iterable

from qsend.cli.listing import next_try_in_words
from qsend.cli.output import complain, counted, say, say_json, with_progress
from qsend.cli.selection import Selection
from qsend.errors import QsendError
from qsend.logs.reading import Event, decode_event, event_lines
from qsend.model import address, header
from qsend.spool.home import Home
from qsend.spool.journal import Message

_IDS = re.compile(rb'"(?:id|parent)":(\d+)')
_MOST_NAMED = 5
_KINDS = {"mail": "Message", "notice": "Notice", "double-bounce": "Double bounce"}
_ACTIONS = {
    "delivered": "delivered",
    "relayed": "accepted",
    "passed": "accepted",
    "expanded": "expanded",
    "delayed": "deferred",
    "failed": "FAILED for good",
}
_ORDERS = {
    "flush": "Made due",
    "hold": "Put on hold",
    "release": "Released",
    "delete": "DELETED",
    "bounce": "Bounced",
}


def trace(home: Home, query: str, as_json: bool) -> None:
    home.check_version()
    key = _key(query.removeprefix("#"))
    stories = _stories(with_progress(event_lines(home, complain), "log lines read"), key)
    unfinished = [id for id, events in stories.items() if all(e["event"] != "end" for e in events)]
    queued = {}
    try:
        for message in Selection().messages(home):
            if message.entry.id in stories or _message_matches(message, key):
                queued[message.entry.id] = message
                stories.setdefault(message.entry.id, [])
    except QsendError as error:  # the logs may be open to people who may not see the queue
        complain(str(error))
    if not stories:
        raise QsendError(f"nothing about {query} in the logs or the queue")
    for id, events in stories.items():
        if as_json:
            say_json({"id": id, "in_queue": id in queued, "events": events})
            continue
        _tell(id, events)
        if id in queued:
            message = queued[id]
            pending = counted(len(message.pending()), "recipient")
            say(f"  Still in the queue for {pending}; next try: {next_try_in_words(message)}.")
        elif id in unfinished:
            say("  Not found in the queue, and the log does not show its end.")
        say()


def _stories(lines: Iterable[bytes], key: str) -> dict[int, list[Event]]:
    """The events of each matching message, and of every message made from one."""
    # A quick first look at each line. An international domain may be logged in either spelling.
    needle = json.dumps(address.split(key)[0] if "xn--" in key else key)[1:-1].lower().encode()
    stories: dict[int, list[Event]] = {}
    for line in lines:
        related = bool(stories) and any(int(id) in stories for id in _IDS.findall(line))
        event = decode_event(line) if related or needle in line.lower() else None
        if event and event.get("id"):
            names = [event.get(field) for field in ("id", "sender", "recipient", "message_id")]
            if related or _is_among(key, [*names, *event.get("recipients", ())]):
                stories.setdefault(event["id"], []).append(event)
    return stories


def _is_among(key: str, names: Iterable[object]) -> bool:
    return any(_key(str(name)) == key for name in names if name)


def _key(name: str) -> str:
    return address.identity(address.bounce_address(name.strip("<>"))).lower()


def _message_matches(message: Message, key: str) -> bool:
    """For mail that the log does not know yet."""
    entry = message.entry
    names = [entry.id, entry.envelope.sender, *(r.address for r in entry.envelope.recipients)]
    try:
        return _is_among(key, names + header.message_ids(header.read(entry.chunks())))
    except (OSError, QsendError):
        return _is_among(key, names)


def _tell(id: int, events: list[Event]) -> None:
    first = events[0] if events and events[0]["event"] == "queued" else {}
    title = f"{_KINDS.get(first.get('kind', ''), 'Message')} {id}"
    if first:
        title += f" from <{first['sender']}>, {first['size']} bytes"
        title += f", Message-ID {first['message_id']}" if first["message_id"] else ""
    say(title)
    for event in events:
        line, *details = _in_words(event)
        say(f"  {event['time'][:19].replace('T', ' ')}  {line}")
        for detail in details:
            say(" " * 25 + detail)


def _in_words(event: Event) -> list[str]:
    kind = event["event"]
    if kind == "queued":
        named = ", ".join(f"<{each}>" for each in event["recipients"][:_MOST_NAMED])
        if (more := len(event["recipients"]) - _MOST_NAMED) > 0:
            named += f" and {more} more"
        if event["parent"]:
            return [f"Made from message {event['parent']}, for {named}."]
        return [f"Accepted from {event['client'] or 'uid ' + str(event['uid'])}, for {named}."]
    if kind == "result":
        return _result_in_words(event)
    if kind == "notice":
        form = {"qsbmf": "A bounce", "dsn": f"A DSN ({', '.join(event['actions'])})"}
        what = form.get(event["format"], "A copy with only the original's header")
        return [f"{what} was queued as message {event['notice']}."]
    if kind in _ORDERS:
        return [f"{_ORDERS[kind]} by uid {event['uid']}."]
    fixed = {
        "triple-bounce": "Nobody is left to tell. A copy is kept in queue/dead/.",
        "end": "Left the queue.",
    }
    return [fixed.get(kind) or f"{kind.capitalize()}: {event.get('text', '')}"]


def _result_in_words(event: Event) -> list[str]:
    line = f"<{event['recipient']}>: {_ACTIONS.get(event['action'], event['action'])}"
    if event["host"]:
        line += f" {'by' if event['result'] == 'success' else 'at'} {event['host']} ({event['ip']})"
    if event["tls"]:
        line += f" over {event['tls']}"
    lines = [f"{line}, status {event['status']}."]
    if event["result"] != "success" or not event["host"]:
        lines += event["text"].split("\n")
    if event["reply"]:
        lines += [f"It said: {said}" for said in event["reply"].split("\n")]
    if event["closing"]:
        lines.append(event["closing"])
    if event["next_try"]:
        lines.append(f"The next try was set for {event['next_try']}.")
    return lines
