"""The arguments of each command, by topic.

Every `qsend` run loads these files, so each command imports its own code only when it is run.
"""
