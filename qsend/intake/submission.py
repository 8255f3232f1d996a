"""The one path from any way in to the spool: limits, line ends, the Received line, the commit."""

from collections.abc import Iterable

from qsend.errors import TooBig
from qsend.model import header, limits
from qsend.model.dates import mail_date
from qsend.model.envelope import Envelope
from qsend.model.lines import LineEnds
from qsend.spool import durable, incoming
from qsend.spool.entry import Draft, Entry
from qsend.spool.home import Home


def received_line(entry: Entry, how: str = "") -> bytes:
    """qmail's wording, which spam filters and log tools know."""
    how = how or f"by uid {entry.uid}"
    return f"Received: (qmail {entry.pid} invoked {how}); {mail_date(entry.born)}\n".encode()


def header_too_big() -> TooBig:
    return TooBig(f"the header is over {limits.HEADER_BYTES} bytes")


class Submission:
    def __init__(self, draft: Draft, databytes: int, received: bytes = b"") -> None:
        self.draft = draft
        self.header = b""
        self._databytes = databytes
        self._size = 0
        self._line_ends = LineEnds()
        self._start: bytearray | None = bytearray(b"\n")  # until the header's end is seen
        draft.write(received or received_line(draft.entry))

    def write(self, data: bytes) -> None:
        data = self._line_ends.feed(data)
        self._size += len(data)
        if self._size > self._databytes > 0:
            raise TooBig(f"the message is over {self._databytes} bytes (control/databytes)")
        if self._start is not None:
            self._start += data
            ended = self._start.find(b"\n\n", -len(data) - 1) >= 0
            if ended or len(self._start) > limits.HEADER_BYTES + 1:
                self._end_header()
        self.draft.write(data)

    def finish(self, envelope: Envelope) -> Draft:
        """The draft, ready to commit."""
        self.draft.write(self._line_ends.finish())
        self._end_header()
        self.draft.entry.envelope = envelope
        return self.draft

    def _end_header(self) -> None:
        if self._start is not None:
            self.header, self._start = header.leading(bytes(self._start[1:]) + b"\n"), None
            if len(self.header) > limits.HEADER_BYTES:
                raise header_too_big()


def commit_incoming(home: Home, draft: Draft) -> None:
    durable.apply(draft.commit())
    home.wake_daemon(draft.entry.origin)


def submit(home: Home, databytes: int, envelope: Envelope, content: Iterable[bytes]) -> None:
    """Queue a message durably, or raise with nothing queued."""
    envelope = envelope.checked()
    submission = Submission(incoming.new_draft(home), databytes)
    try:
        for chunk in content:
            submission.write(chunk)
        commit_incoming(home, submission.finish(envelope))
    finally:
        submission.draft.abandon()
