"""Reading bounces. `read_bounce` and `Report` are qsend's public Python interface."""

from qsend.bounces._reader import read_bounce
from qsend.bounces._report import Report

__all__ = ["Report", "read_bounce"]
