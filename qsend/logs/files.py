"""Log files that rotate by size, and whose failure never stops the mail."""

import contextlib
import os
import stat

from qsend.errors import explain
from qsend.spool.durable import write_all

EVENTS = "events.jsonl"
ROTATE_AT = 32 << 20
KEPT = 9


class LogFile:
    def __init__(self, path: str | None) -> None:
        """Without a path, standard output."""
        self._path = path
        self._descriptor: int | None = None
        self._size = 0
        self._failing = False

    def write(self, data: bytes) -> None:
        try:
            write_all(self._open() if self._path else 1, data)
            self._size += len(data)
            self._failing = False
        except OSError as error:
            self.close()
            if not self._failing:
                alert = f"alert: cannot write the log, so it comes here: {explain(error)}\n"
                data = alert.encode("ascii", "replace") + data
            self._failing = True
            with contextlib.suppress(OSError):
                write_all(2, data)

    def close(self) -> None:
        """The next write opens the file again."""
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            with contextlib.suppress(OSError):
                os.close(descriptor)

    def _open(self) -> int:
        assert self._path
        if self._descriptor is not None and self._size >= ROTATE_AT:
            self._size = os.fstat(self._descriptor).st_size  # someone may have truncated it
            if self._size >= ROTATE_AT:
                self.close()
                self._rotate()
        if self._descriptor is None:
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o640)
            status = os.fstat(self._descriptor)
            self._size = status.st_size if stat.S_ISREG(status.st_mode) else 0
            if self._size and os.pread(self._descriptor, 1, self._size - 1) != b"\n":
                write_all(self._descriptor, b"\n")  # end a line that a crash tore
        return self._descriptor

    def _rotate(self) -> None:
        names = [f"{self._path}", *(f"{self._path}.{age}" for age in range(1, KEPT + 1))]
        for age in reversed(range(KEPT)):
            for suffix in ("", ".gz", ".bz2", ".xz"):
                with contextlib.suppress(FileNotFoundError):
                    os.rename(names[age] + suffix, names[age + 1] + suffix)
