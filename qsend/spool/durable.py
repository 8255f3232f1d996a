"""Changes that survive a power cut, in batches that share their directory syncs.

A change is a generator. It yields a directory's path to go on only once that directory is synced,
or None to let the rest of the batch start their writes before it waits for its own. A failed sync
is raised at the yield.
"""

import os
from collections.abc import Generator, Sequence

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


def apply_batch(changes: Sequence[Change]) -> list[Exception | None]:
    """Carry out the changes side by side. Each one's error, or None where it is durable."""
    errors: list[Exception | None] = [None] * len(changes)
    waiting: dict[int, str | None] = dict.fromkeys(range(len(changes)))
    while waiting:
        failed: dict[str | None, OSError] = {}
        for directory in sorted(filter(None, set(waiting.values()))):
            try:
                sync_directory(directory)
            except OSError as error:
                failed[directory] = error
        for index, awaited in list(waiting.items()):
            change = changes[index]
            try:
                waiting[index] = (
                    change.throw(failed[awaited]) if awaited in failed else next(change)
                )
            except StopIteration:
                del waiting[index]
            except Exception as error:
                errors[index] = error
                del waiting[index]
    return errors


def apply(change: Change) -> None:
    if error := apply_batch([change])[0]:
        raise error


def publish(descriptor: int, temporary: str, final: str) -> Change:
    """Commit a written file: sync, rename, sync the directory. A failure leaves no final name."""
    os.fsync(descriptor)
    os.rename(temporary, final)
    try:
        yield final.rpartition("/")[0]
    except OSError:
        discard(final)
        raise


def create_file(path: str, data: bytes, mode: int) -> None:
    """Write a small file so that it appears whole or not at all, unless it exists."""
    if os.path.lexists(path):
        return
    directory, name = os.path.split(path)
    temporary = f"{directory}/.{name}.{os.getpid()}"
    discard(temporary)
    descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    try:
        os.fchmod(descriptor, mode)
        write_all(descriptor, data)
        apply(publish(descriptor, temporary, path))
    finally:
        os.close(descriptor)
        discard(temporary)
