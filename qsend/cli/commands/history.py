"""Commands that answer from the logs."""

from qsend.cli import stats, trace
from qsend.cli.commands.common import Declare, Options, explained, not_empty, with_json
from qsend.spool.home import Home


def declare(command: Declare) -> None:
    add = with_json(command("trace", "a message's whole story, from the logs", _trace)).add_argument
    add("query", type=not_empty, metavar="ID|ADDRESS|MESSAGE-ID")

    job = "totals, delays and causes of trouble, from the logs"
    add = with_json(command("stats", job, _stats)).add_argument
    add("--since", type=explained(stats.parse_since), metavar="WHEN", help="4h, 2d or 2026-01-31")


def _trace(home: Home, options: Options) -> None:
    trace.trace(home, options.query, options.json)


def _stats(home: Home, options: Options) -> None:
    stats.stats(home, options.since, options.json)
