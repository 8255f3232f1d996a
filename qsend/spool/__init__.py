"""The queue on disk. docs/spool.md describes the format."""
