"""Talking to a running daemon over its control socket."""

import contextlib
import json
import socket
from typing import Any

from qsend.errors import QsendError
from qsend.spool.home import CONTROL_SOCKET, Home

_GLANCE_SECONDS = 0.5


def ask(home: Home, request: dict[str, Any], seconds: float) -> dict[str, Any] | None:
    """The daemon's answer, or None if no daemon listens."""
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(seconds)
        try:
            with contextlib.chdir(home.run):  # a socket's path may have only about 100 bytes
                link.connect(CONTROL_SOCKET)
            link.sendall(json.dumps(request).encode() + b"\n")
            with link.makefile("rb") as replies:
                answer: dict[str, Any] = json.loads(replies.readline())
        except (FileNotFoundError, ConnectionRefusedError):
            return None
        except TimeoutError:
            raise QsendError(f"the daemon did not answer within {seconds} seconds") from None
        except (ConnectionError, ValueError):
            raise QsendError("the daemon stopped before it answered") from None
    return answer


def in_flight(home: Home) -> dict[int, list[dict[str, Any]]]:
    """The deliveries under way, by message id. Empty if the daemon is down or slow."""
    try:
        answer = ask(home, {"order": "status"}, _GLANCE_SECONDS) or {}
    except (QsendError, OSError):
        return {}
    by_id: dict[int, list[dict[str, Any]]] = {}
    for row in answer.get("in_flight", ()):
        by_id.setdefault(row["id"], []).append(row)
    return by_id
