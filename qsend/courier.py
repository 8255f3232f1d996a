"""What the scheduler hands to the remote and the local courier, and what it gets back."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from qsend.config.settings import Settings
from qsend.model.destination import Destination
from qsend.model.envelope import Envelope, Recipient
from qsend.model.result import Result
from qsend.spool.entry import Entry


class Forward(NamedTuple):
    """A copy of the message that must be queued for the job's results to be true."""

    envelope: Envelope
    added_header: bytes


@dataclass(slots=True)
class Job:
    """One attempt for some recipients of one message at one destination."""

    entry: Entry
    destination: Destination
    recipients: dict[int, Recipient]  # by their place in the envelope
    on_connected: Callable[[], None]
    save_results: Callable[[], Awaitable[None]]  # call between transactions
    results: dict[int, Result] = field(default_factory=dict)
    forward: Forward | None = None
    engaged: bool = False  # stopping now could cause a duplicate
    unreachable: Result | None = None  # any other mail for the destination would get the same
    has_idle_connection: bool = False  # to the destination, although this job got none


class Courier(Protocol):
    async def deliver(self, job: Job) -> None:
        """Put a result for every recipient in `job.results`."""

    def reset(self, settings: Settings) -> None:
        """Use these settings, and forget cached answers and idle connections."""
