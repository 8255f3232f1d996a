"""Which notice is due, and its bytes: pure code, with no I/O and no clock."""
