"""A message's state, and the one table of how it changes."""

import math
from enum import IntEnum, auto
from typing import NamedTuple

from qsend.model.destination import Destination

Todo = dict[Destination, list[int]]  # the recipients that are due, by their place in the envelope


class State(IntEnum):
    ASLEEP = auto()  # memory holds at most its id: in an alarm, in one lane, or in the overflow
    READING = auto()  # the daemon is finding out what is due
    ACTIVE = auto()  # its due recipients wait in lanes, or are being tried
    REPORTING = auto()  # a notice is being queued
    BORROWED = auto()  # an administrator's order is changing it
    RESTING = auto()  # after trouble on this host, until its attempts have ended


class Event(IntEnum):
    WAKE = auto()  # it has arrived, a retry is due, or there was a flush or a reload
    WORK = auto()  # some recipients are due
    IDLE = auto()  # none is
    NOTICE = auto()  # one is owed, and the round is over or has lasted too long
    BORROW = auto()
    DONE = auto()  # with the notice or the order
    TROUBLE = auto()


S, E = State, Event
# An event that is not listed changes nothing. That loses none: those states lead to READING.
TRANSITIONS = {
    (S.ASLEEP, E.WAKE): S.READING,
    (S.ASLEEP, E.WORK): S.ACTIVE,
    (S.ASLEEP, E.BORROW): S.BORROWED,
    (S.READING, E.WORK): S.ACTIVE,
    (S.READING, E.IDLE): S.ASLEEP,
    (S.READING, E.NOTICE): S.REPORTING,
    (S.READING, E.TROUBLE): S.RESTING,
    (S.ACTIVE, E.WAKE): S.READING,
    (S.ACTIVE, E.BORROW): S.BORROWED,
    (S.ACTIVE, E.TROUBLE): S.RESTING,
    (S.REPORTING, E.DONE): S.READING,
    (S.REPORTING, E.TROUBLE): S.RESTING,
    (S.BORROWED, E.DONE): S.READING,
    (S.RESTING, E.IDLE): S.ASLEEP,
    (S.RESTING, E.WAKE): S.READING,
    (S.RESTING, E.BORROW): S.BORROWED,
}


class Item:
    """A message that is not asleep."""

    __slots__ = ("attempts", "due", "id", "notice_due", "one_by_one", "state", "todo")

    def __init__(self, id: int) -> None:
        self.id = id
        self.state = State.ASLEEP
        self.due = self.notice_due = math.inf
        self.attempts = 0  # under way
        self.one_by_one = False
        self.todo: Todo = {}  # it has an entry in each of these lanes

    def next_time(self) -> float:
        return min(self.due, self.notice_due)


class Plan(NamedTuple):
    """What the daemon found when it read a message, or a slice of a long list."""

    sender: str
    born_ago: float
    todo: Todo
    wait: float = math.inf  # until the next of the others is
    owes: bool = False  # a notice, or its own removal
    is_last: bool = True
