"""The fixed limits on what is accepted, as listed in docs/commands.md."""

ADDRESS_BYTES = 1002  # what qmail-queue takes
COMMENT_DEPTH = 100
DEFAULT_DATABYTES = 64 << 20
HEADER_BYTES = 4 << 20
HOPS = 100
RECIPIENTS = 100_000
