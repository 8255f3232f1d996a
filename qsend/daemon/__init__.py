"""The running queue: what is tried when, and how results reach the disk."""
