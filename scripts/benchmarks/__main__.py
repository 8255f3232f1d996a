import argparse
import os
import platform
import sys

from benchmarks import alone, versus
from harness import postfix
from qsend.demo.servers import DnsStub

BENCHMARKS = {
    run.__name__: run
    for run in (
        versus.versus,
        alone.costs,
        alone.injection,
        alone.latency,
        alone.depth,
        alone.backlog,
        alone.large,
        alone.recipients,
        alone.variants,
    )
}

parser = argparse.ArgumentParser("scripts/bench", description="Spools go under $TMPDIR.")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}")
names = parser.parse_args().names or list(BENCHMARKS)
if unknown := set(names).difference(BENCHMARKS):
    parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
if not (postfix.SBIN / "smtp-sink").exists():
    sys.exit("scripts/bench needs smtp-source and smtp-sink, from the postfix package")
if "versus" in names and postfix.obstacle():
    sys.exit(f"cannot run versus: {postfix.obstacle()}")
print(f"{os.cpu_count()} cores, Python {platform.python_version()}, Linux {platform.release()}")
dns = DnsStub(ttl=300)
for name in names:
    BENCHMARKS[name](dns)
