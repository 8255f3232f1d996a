"""The qsend command line."""

import argparse
import signal
import sys
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from qsend import __version__
from qsend.cli import listing, output, stats, status, trace
from qsend.cli.selection import Selection
from qsend.config.files import find_home
from qsend.errors import UsageError
from qsend.intake import inject
from qsend.intake.command import exit_status
from qsend.spool.home import Home

T = TypeVar("T")

_ORDERS = {
    "flush": "try messages now; without a selection, all of them",
    "hold": "keep messages from being tried",
    "release": "let held messages go, at once",
    "delete": "remove messages, telling nobody",
    "bounce": "give up on messages and tell their senders",
}


def main() -> int:
    parser = _parser()
    options, rest = parser.parse_known_args()
    if options.command == "inject":
        home = ["--home", options.home] if "home" in options else []
        return inject.main(home + sys.argv[sys.argv.index("inject") + 1 :])
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")

    def run() -> int:
        return _run(options, Home(find_home(getattr(options, "home", None)))) or 0

    return exit_status("qsend", run, {UsageError: 2}, 1)


def _run(options: argparse.Namespace, home: Home) -> int | None:
    """The commands that need the network libraries import them here, so the rest start fast."""
    match options.command:
        case "init":
            from qsend.cli.init import init

            init(home, options.user)
        case "run":
            # Until the daemon has loaded and set its handlers, these would kill it.
            signal.pthread_sigmask(
                signal.SIG_BLOCK, [signal.SIGHUP, signal.SIGALRM, signal.SIGTERM]
            )
            from qsend.daemon.main import run

            return run(home, options.once, options.stdout)
        case "list":
            listing.list_queue(home, _selection(options), options.json)
        case "show":
            listing.show(home, options.id, options.json)
        case "status":
            return status.status(home, options.form)
        case "trace":
            trace.trace(home, options.query, options.json)
        case "stats":
            stats.stats(home, options.since, options.json)
        case "check" if options.route is None:
            from qsend.cli.check import check

            return check(home, options.json)
        case "check":
            from qsend.cli.route import explain_route

            return explain_route(home, options.route, options.json)
        case "parse":
            from qsend.cli.parse import parse

            return parse(options.files, options.json)
        case "dkim-key":
            from qsend.cli.dkim_key import dkim_key

            dkim_key(home, options.domain, options.selector)
        case "demo":
            from qsend.demo.show import demo

            demo()
        case order:
            from qsend.cli.orders import give_order

            return give_order(home, order, _selection(options), options.dry_run, options.json)
    return None


def _selection(options: argparse.Namespace) -> Selection:
    return Selection(options.ids, options.sender, options.recipient, options.older_than)


def _explained(parse: Callable[[str], T]) -> Callable[[str], T]:
    def convert(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


@_explained
def _id(text: str) -> int:
    if not text.removeprefix("#").isdecimal():
        raise ValueError(f"{text!a} is not a message id")
    return int(text.removeprefix("#"))


@_explained
def _not_empty(text: str) -> str:
    """An unset shell variable must not select anything."""
    if not text.strip():
        raise ValueError("must not be empty; the null sender is '<>'")
    return text.strip()


class _Once(argparse.Action):
    """Otherwise the last would win, and could widen a selection."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        into: object,
        value: object,
        option: str | None = None,
    ) -> None:
        if getattr(into, self.dest) is not None:
            parser.error(f"{option} may be given only once")
        setattr(into, self.dest, value)


def _parser() -> argparse.ArgumentParser:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument(
        "--home",
        metavar="DIR",
        default=argparse.SUPPRESS,
        help="default: $QSEND_HOME, else /var/qsend",
    )
    with_json = argparse.ArgumentParser(add_help=False)
    with_json.add_argument("--json", action="store_true", help="print JSON, one object a line")
    selecting = argparse.ArgumentParser(add_help=False, parents=[with_json])
    add = selecting.add_argument
    add("ids", nargs="*", type=_id, metavar="ID")
    add = partial(selecting.add_argument, action=_Once)
    add("--from", dest="sender", type=_not_empty, help="an address, a domain, a pattern, or '<>'")
    add("--to", dest="recipient", type=_not_empty, help="the same, for a pending recipient")
    add(
        "--older-than",
        type=_explained(output.parse_span),
        metavar="AGE",
        help="such as 90s, 4h, 2d",
    )

    parser = argparse.ArgumentParser("qsend", description="A mail queue runner.", parents=[common])
    parser.add_argument("--version", action="version", version=f"qsend {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, job: str, *parents: argparse.ArgumentParser) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=job, description=job, parents=[common, *parents])

    add = command("init", "create a home; never overwrites").add_argument
    add("--user", help="the daemon's account, when root runs this")
    add = command("run", "the daemon, in the foreground").add_argument
    add("--once", action="store_true", help="end when nothing is due")
    add("--stdout", action="store_true", help="write qsend.log's lines to standard output instead")
    commands.add_parser("inject", help="queue a message (the same as qsend-inject)", add_help=False)
    command("list", "every accepted, unfinished message", selecting)
    command("show", "one queued message", with_json).add_argument("id", type=_id, metavar="ID")
    forms = command("status", "the daemon and the queue; exit 3 if the daemon is down")
    add = forms.add_mutually_exclusive_group().add_argument
    for form, meaning in (
        ("json", "print JSON"),
        ("prometheus", "metrics for a textfile collector"),
    ):
        add(
            f"--{form}", dest="form", action="store_const", const=form, default="text", help=meaning
        )
    for order, job in _ORDERS.items():
        add = command(order, job, selecting).add_argument
        add("--dry-run", action="store_true", help="only show what would be affected")
    add = command("trace", "a message's whole story, from the logs", with_json).add_argument
    add("query", type=_not_empty, metavar="ID|ADDRESS|MESSAGE-ID")
    add = command(
        "stats", "totals, delays and causes of trouble, from the logs", with_json
    ).add_argument
    add("--since", type=_explained(stats.parse_since), metavar="WHEN", help="4h, 2d or 2026-01-31")
    add = command("check", "validate the home", with_json).add_argument
    add("--route", metavar="ADDRESS", help="explain where mail for this address would go")
    add = command("parse", "read bounces", with_json).add_argument
    add("files", nargs="*", metavar="FILE", help="a message, an mbox or a Maildir; default: stdin")
    add = command("dkim-key", "make a DKIM key and print its DNS record").add_argument
    add("domain", metavar="DOMAIN")
    add("--selector", default="qsend", help="default: qsend; name another to rotate keys")
    command("demo", "the main job from end to end, on loopback")
    return parser
