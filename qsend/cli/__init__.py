"""The qsend command."""
