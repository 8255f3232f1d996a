"""What the private copies of other people's servers have in common."""

import os
import subprocess
from pathlib import Path
from typing import Self

from harness.waiting import free_port, is_listening, wait_for


class Server:
    """It reads none of the system's configuration, and listens on loopback only."""

    program: Path

    def __init__(self, path: Path) -> None:
        """`path` is an empty directory that the server's own user can reach."""
        self.path = path
        self.path.chmod(0o755)
        self.port = free_port()
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @classmethod
    def obstacle(cls) -> str:
        """Why it cannot run here, or nothing."""
        if not cls.program.exists():
            return f"{cls.__name__} is not installed: there is no {cls.program}"
        return "" if os.geteuid() == 0 else f"only root can start {cls.__name__}"

    def _launch(self, *command: str | Path) -> None:
        process = self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        wait_for(lambda: process.poll() is not None or is_listening(self.port))
        if process.returncode is not None:
            raise RuntimeError(f"{command[0]} ended with status {process.returncode}")

    def stop(self) -> None:
        if self._process:
            self._process.terminate()
            self._process.wait()
            self._process = None

    def log(self) -> str:
        return (self.path / "log").read_text()
