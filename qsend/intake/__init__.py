"""The ways in.

These modules, and all they import, run once per injected message. To start fast they leave out
asyncio, the network libraries, argparse, dataclasses, json and typing.
"""
