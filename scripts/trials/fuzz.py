"""Runs one target of targets.py under libFuzzer."""

import argparse
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["qsend"]):
    from trials.targets import SEEDS, TARGETS

parser = argparse.ArgumentParser("scripts/fuzz", description="Fuzz one of qsend's parsers.")
parser.add_argument("target", choices=TARGETS)
parser.add_argument("--seconds", type=int, default=180)
options = parser.parse_args()
corpus = Path(tempfile.mkdtemp(prefix="qsend-corpus-"))
for number, seed in enumerate(SEEDS[options.target]):
    (corpus / str(number)).write_bytes(seed)
flags = [f"-max_total_time={options.seconds}", "-timeout=2", f"-artifact_prefix={corpus}/"]
atheris.Setup([sys.argv[0], str(corpus), *flags], TARGETS[options.target])
atheris.Fuzz()
