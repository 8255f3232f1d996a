"""Every log line and event. docs/logs.md lists them, and both are promises to log readers."""

import asyncio
import json
import time
from collections.abc import Mapping

from qsend.logs.files import EVENTS, LogFile
from qsend.model import header
from qsend.model.dates import iso_time
from qsend.model.result import DELAYED, Progress
from qsend.model.text import printable
from qsend.spool.entry import Entry
from qsend.spool.home import Home

_FLUSH_SECONDS = 0.01
_LONGEST_REPORT = 10_000
_ONE_TOKEN = bytes(
    ord("/") if byte == 10 else byte if 33 <= byte <= 126 and byte != ord("%") else ord("_")
    for byte in range(256)
)
_to_json = json.JSONEncoder(check_circular=False, separators=(",", ":")).encode


def _token(text: str) -> str:
    """qmail's sanitising: log tools split lines at blanks."""
    return text.encode("utf-8", "replace").translate(_ONE_TOKEN).decode()


class Log:
    """Buffers until `flush`, or for a few milliseconds."""

    def __init__(self, home: Home, to_stdout: bool = False) -> None:
        self._bare = to_stdout
        self._text_file = LogFile(None if to_stdout else f"{home.log}/qsend.log")
        self._event_file = LogFile(f"{home.log}/{EVENTS}")
        self._lines: list[str] = []
        self._events: list[str] = []
        self._timer: asyncio.TimerHandle | None = None
        self._millisecond = 0
        self._stamp = ""
        self._deliveries = 0

    def flush(self) -> None:
        for file, lines in ((self._text_file, self._lines), (self._event_file, self._events)):
            if lines:
                file.write("".join(lines).encode("ascii", "backslashreplace"))
                lines.clear()

    def reopen(self) -> None:
        self.flush()
        self._text_file.close()
        self._event_file.close()

    def status(self, counts: str) -> None:
        self._line(f"status: {counts}")

    def daemon(self, event: str, pid: int) -> None:
        if event == "stop":
            self.status("exiting")
        self._event({"event": event, "pid": pid})

    def pause(self, server: str, seconds: float, reason: str) -> None:
        """qmail has no such line; its log tools pass warnings through."""
        self._line(f"warning: pausing {server} for {seconds:.0f} s: {printable(reason)}")
        self._event({"event": "pause", "server": server, "seconds": seconds, "text": reason})

    def warning(self, text: str, id: int | None = None) -> None:
        self._trouble("warning", text, id)

    def alert(self, text: str, id: int | None = None) -> None:
        self._trouble("alert", text, id)

    def queued(self, entry: Entry, fields: bytes) -> None:
        envelope = entry.envelope
        self._line(f"new msg {entry.id}")
        self._line(
            f"info msg {entry.id}: bytes {entry.size} from <{_token(envelope.sender)}>"
            f" qp {entry.pid} uid {entry.uid}"
        )
        self._event(
            {
                "event": "queued",
                "id": entry.id,
                "kind": envelope.kind,
                "sender": envelope.sender,
                "recipients": [recipient.address for recipient in envelope.recipients],
                "size": entry.size,
                "message_id": next(iter(header.message_ids(fields)), None),
                "uid": entry.uid,
                "client": envelope.client or None,
                "parent": int(entry.origin) if entry.origin.isdigit() else None,
            }
        )

    def starting(self, id: int, channel: str, recipient: str) -> int:
        """Returns the number of the delivery."""
        self._deliveries += 1
        self._line(
            f"starting delivery {self._deliveries}: msg {id} to {channel} {_token(recipient)}"
        )
        return self._deliveries

    def result(self, delivery: int | None, entry: Entry, index: int, progress: Progress) -> None:
        result = progress.result
        outcome = result.outcome
        if delivery is not None:
            report = _token(result.reason()[:_LONGEST_REPORT])
            self._line(f"delivery {delivery}: {outcome}: {report}/")
        self._event(
            {
                "event": "result",
                "id": entry.id,
                "sender": entry.envelope.sender,
                "recipient": entry.envelope.recipients[index].address,
                "result": outcome,
                "action": result.action,
                "status": result.status,
                "text": result.text,
                "reply": result.reply or None,
                "closing": result.closing or None,
                "host": result.host or None,
                "ip": result.ip or None,
                "tls": result.tls or None,
                "delay": round(max(time.time() - entry.born, 0), 3),
                "tries": progress.tries,
                "next_try": iso_time(progress.due) if result.action == DELAYED else None,
            }
        )

    def notice(self, id: int, notice: Entry, form: str, named: Mapping[int, Progress]) -> None:
        self._line(f"bounce msg {id} qp {notice.pid}")
        actions = sorted({progress.result.action for progress in named.values()})
        self._event(
            {"event": "notice", "id": id, "notice": notice.id, "format": form, "actions": actions}
        )

    def triple_bounce(self, id: int) -> None:
        self._line(f"triple bounce: discarding bounce/{id}")
        self._event({"event": "triple-bounce", "id": id})

    def order(self, order: str, id: int | None, uid: int) -> None:
        """qmail has no such line; its log tools pass warnings through."""
        self._line(f"warning: {order} {f'msg {id}' if id else 'all'} by uid {uid}")
        self._event({"event": order, "id": id, "uid": uid})

    def end(self, id: int) -> None:
        self._line(f"end msg {id}")
        self._event({"event": "end", "id": id})

    def _trouble(self, level: str, text: str, id: int | None) -> None:
        self._line(f"{level}: {f'msg {id}: ' if id else ''}{printable(text)}")
        self._event({"event": level, "id": id, "text": text})

    def _line(self, text: str) -> None:
        stamp = self._now()
        self._lines.append(f"{text}\n" if self._bare else f"{stamp} {text}\n")

    def _event(self, fields: Mapping[str, object]) -> None:
        self._events.append(f'{{"time":"{self._now()}",{_to_json(fields)[1:]}\n')

    def _now(self) -> str:
        millisecond = time.time_ns() // 1_000_000
        if millisecond != self._millisecond:
            same_second = millisecond // 1000 == self._millisecond // 1000
            second = self._stamp[:-5] if same_second else iso_time(millisecond // 1000)[:-1]
            self._millisecond, self._stamp = millisecond, f"{second}.{millisecond % 1000:03}Z"
        if not self._timer:
            self._timer = asyncio.get_running_loop().call_later(_FLUSH_SECONDS, self._flush_late)
        return self._stamp

    def _flush_late(self) -> None:
        self._timer = None
        self.flush()
