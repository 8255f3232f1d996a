"""Changes that survive a power cut, in batches that share their directory syncs.

A change is a generator. It yields a directory's path to go on only once that directory is synced,
or None to let the rest of the batch start their writes before it waits for its own. A failed sync
is raised at the yield.
"""

import os
from collections.abc import Generator

Change = Generator[str | None, None, None]


def sync_directory(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def start_writeback(descriptor: int) -> None:
    """Have Linux begin writing now, so that a batch's data reaches the disk in parallel."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def write_all(descriptor: int, data: bytes) -> None:
    while data:
        data = data[os.write(descriptor, data) :]


def discard(path: str) -> None:
    """Remove a file if it is there."""
    try:  # noqa: SIM105 (contextlib is slow to import)
        os.unlink(path)
    except FileNotFoundError:
        pass


class Batch:
    """Changes under way side by side. More may join between steps."""

    def __init__(self) -> None:
        self._waiting: list[tuple[int, Change, str | None]] = []

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, key: int, change: Change) -> None:
        self._waiting.append((key, change, None))

    def step(self) -> list[tuple[int, Exception | None]]:
        """Move each change to its next yield. Returns those that ended, with any error."""
        failed: dict[str | None, OSError] = {}
        for directory in sorted({awaited for _, _, awaited in self._waiting if awaited}):
            try:
                sync_directory(directory)
            except OSError as error:
                failed[directory] = error
        ended: list[tuple[int, Exception | None]] = []
        waiting, self._waiting = self._waiting, []
        for key, change, awaited in waiting:
            try:
                awaited = change.throw(failed[awaited]) if awaited in failed else next(change)
            except StopIteration:
                ended.append((key, None))
            except Exception as error:
                ended.append((key, error))
            else:
                self._waiting.append((key, change, awaited))
        return ended


def apply(*changes: Change) -> None:
    """Carry out changes here and now."""
    batch = Batch()
    for change in changes:
        batch.add(0, change)
    while batch:
        for _, error in batch.step():
            if error:
                raise error


def open_new(path: str, mode: int) -> int:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    if mode != 0o600:
        os.fchmod(descriptor, mode)  # whatever the umask
    return descriptor


def commit(temporary: str, final: str, data: bytes | None, mode: int = 0o600) -> Change:
    """Write, sync, rename, sync the directory. A failure leaves neither name.

    Without data, the temporary file is already written and synced.
    """
    try:
        if data is not None:
            descriptor = open_new(temporary, mode)
            try:
                write_all(descriptor, data)
                start_writeback(descriptor)
                yield None
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        os.rename(temporary, final)
    except OSError:
        discard(temporary)
        raise
    try:
        yield final.rpartition("/")[0]
    except OSError:
        discard(final)
        raise


def create_file(path: str, data: bytes, mode: int) -> None:
    """Write a small file so that it appears whole or not at all, unless it exists."""
    if not os.path.lexists(path):
        directory, name = os.path.split(path)
        apply(commit(f"{directory}/.{name}.{os.urandom(4).hex()}", path, data, mode))
