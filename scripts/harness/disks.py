"""Small file systems that can really be filled. Needs root."""

import contextlib
import os
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def small_disk(path: Path, options: str) -> Iterator[None]:
    subprocess.run(["mount", "-t", "tmpfs", "-o", options, "qsend-trial", path], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", path], check=True)


def fill(path: Path, what: str = "blocks and inodes") -> None:
    """Take every free block, and every inode if they are few, in files called filler*."""
    if "blocks" in what:
        with contextlib.suppress(OSError), open(path / "filler", "ab", buffering=0) as file:
            while True:
                file.write(bytes(1 << 20))
    if "inodes" in what and os.statvfs(path).f_files < 100_000:
        with contextlib.suppress(OSError):
            while True:
                (path / f"filler-{time.monotonic_ns()}").touch()


def unfill(path: Path) -> None:
    for file in path.glob("filler*"):
        file.unlink()
