"""What is tried when: pure code, with no I/O and no clock. docs/scheduler.md gives the reasons.

Events come in as calls to `Planner` and `Shares`, each with the time on a clock that cannot jump.
Actions go out through one list, for the daemon to carry out.
"""
