"""Keeping Python's collector of cycles from holding up the loop.

A full collection visits every object, which takes 100 ms beside a message with 100,000 recipients.
So the survivors of a slow one are frozen: they are still freed when nothing refers to them, but
are not visited again. Cycles among them wait for `thaw`.
"""

import gc
import time

_SLOW_SECONDS = 0.01
_FEW_OBJECTS = 200_000
_FULL = 2  # the oldest generation


def keep_pauses_short() -> None:
    began = 0.0

    def observe(phase: str, facts: dict[str, int]) -> None:
        nonlocal began
        if facts["generation"] != _FULL:
            return
        if phase == "start":
            began = time.thread_time()
        elif time.thread_time() - began > _SLOW_SECONDS:
            gc.freeze()

    gc.freeze()
    gc.callbacks.append(observe)


def thaw() -> None:
    """Let the next collection visit everything again, if that has become quick."""
    if gc.get_freeze_count() < _FEW_OBJECTS:
        gc.unfreeze()
