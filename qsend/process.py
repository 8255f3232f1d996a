"""Running an administrator's shell command without blocking the loop or leaving it behind."""

import asyncio
import contextlib
import os
import signal
import subprocess
from typing import Any

_MOST_OUTPUT = 8192


async def run_shell(command: str, *, with_errors: bool, **options: Any) -> tuple[int, bytes]:
    """The exit status and the start of the output. Cancelling kills the process group."""
    options.setdefault("stdin", subprocess.DEVNULL)
    process = subprocess.Popen(
        ["/bin/sh", "-c", command],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT if with_errors else subprocess.DEVNULL,
        start_new_session=True,
        **options,
    )
    assert process.stdout
    loop, pipe, output = asyncio.get_running_loop(), process.stdout.fileno(), bytearray()

    def collect() -> None:
        with contextlib.suppress(BlockingIOError):
            if not (data := os.read(pipe, 65536)):
                loop.remove_reader(pipe)
            output.extend(data[: _MOST_OUTPUT - len(output)])

    os.set_blocking(pipe, False)
    loop.add_reader(pipe, collect)
    try:
        # Waits for the process, not for the pipe, which a background child may keep open.
        code = await asyncio.to_thread(process.wait)
        collect()
        return code, bytes(output)
    except asyncio.CancelledError:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        raise
    finally:
        loop.remove_reader(pipe)
        process.stdout.close()
