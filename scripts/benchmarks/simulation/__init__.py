"""A simulated internet: mail servers on port 25 and their name server, a round trip away.

It shares the processor with what it measures, so it parses no more than it must.
"""
