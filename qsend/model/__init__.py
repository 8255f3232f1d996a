"""Addresses, envelopes, headers and results: pure code, with no I/O and no clock."""
