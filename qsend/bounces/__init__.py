"""Reading bounces. `read_bounce` and `Report` are qsend's public Python interface."""

from qsend.bounces._reader import Report, read_bounce

__all__ = ["Report", "read_bounce"]
