"""Who hears about a result (RFC 3461 section 5.2)."""

from collections.abc import Iterable
from typing import NamedTuple

from qsend.model import causes
from qsend.model.envelope import DOUBLE_BOUNCE, Envelope, Recipient
from qsend.model.result import DELAYED, FAILED, PASSED, Progress, Result
from qsend.model.retry import Schedule

NOBODY = ""
SENDER = "sender"
POSTMASTER = "postmaster"  # a double bounce
SHORTER = "shorter"  # the same notice again, with only the header of the original
DEAD = "dead"  # a triple bounce: a log line and a copy in queue/dead/


class NoticeSettings(NamedTuple):
    me: str
    host: str
    author: str
    postmaster: str
    always_dsn: bool
    max_bytes: int
    schedule: Schedule


def audience(
    envelope: Envelope, recipient: Recipient, result: Result, overdue: bool = False
) -> str:
    """The whole decision for one recipient. `overdue`: the age for a delay warning is reached."""
    if result.action == FAILED and not envelope.sender:
        if envelope.full_copy and _refused_for_size(result):
            return SHORTER
        return DEAD if envelope.kind == DOUBLE_BOUNCE else POSTMASTER
    if not envelope.sender or result.action == PASSED:
        return NOBODY
    if result.action == DELAYED:
        return SENDER if overdue and recipient.asked_for("DELAY") else NOBODY
    event = "FAILURE" if result.action == FAILED else "SUCCESS"
    return SENDER if recipient.asked_for(event) else NOBODY


def unreported(
    envelope: Envelope,
    progress: Iterable[tuple[int, Progress | None]],
    born: float,
    delay_warning: int,
) -> dict[str, dict[int, Progress]]:
    """The notices that are owed: for each audience, the recipients to name."""
    owed: dict[str, dict[int, Progress]] = {}
    for index, state in progress:
        if state and not state.told:
            overdue = 0 < delay_warning <= state.time - born
            if who := audience(envelope, envelope.recipients[index], state.result, overdue):
                owed.setdefault(who, {})[index] = state
    return owed


def _refused_for_size(result: Result) -> bool:
    return (
        result.status in ("5.3.4", "5.2.3")
        or (result.reply.startswith("552") and result.status != "5.2.2")
        or causes.of_result(result) == causes.TOO_LARGE
    )
