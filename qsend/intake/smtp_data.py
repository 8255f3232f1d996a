"""What follows DATA, without its doubled dots and its end mark (RFC 5321 section 4.5.2)."""

import re

_END = b"\r\n.\r\n"
_LEADING_DOT = re.compile(rb"\r\n\.")  # faster than bytes.find


class DataReader:
    """Only CRLF.CRLF ends a message; anything laxer lets one message smuggle another."""

    def __init__(self) -> None:
        self._held = b"\r\n"  # so that the first line is like any other
        self._skip = len(self._held)

    def feed(self, data: bytes) -> tuple[bytes, bytes | None]:
        """More of the message, and once it has ended, the input that follows it."""
        buffer, rest = self._held + data, None
        dot = _LEADING_DOT.search(buffer)
        if dot and (end := buffer.find(_END, dot.start())) >= 0:
            cut, rest = end + 2, buffer[end + len(_END) :]
        else:  # hold back what may be the start of the end mark
            cut = len(buffer) - next((n for n in (4, 3, 2, 1) if buffer.endswith(_END[:n])), 0)
            self._held = buffer[cut:]
        text = buffer[:cut]
        if dot and dot.end() <= cut:
            text = text.replace(b"\r\n.", b"\r\n")
        if text and self._skip:
            text, self._skip = text[self._skip :], 0
        return text, rest
