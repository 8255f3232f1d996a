"""The long trials behind docs/reliability.md."""
