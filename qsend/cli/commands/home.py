"""Commands that set a home up, check it and run it."""

import signal

from qsend.cli.commands.common import Declare, Options, with_json
from qsend.spool.home import Home


def declare(command: Declare) -> None:
    add = command("init", "create a home; never overwrites", _init).add_argument
    add("--user", help="the daemon's account, when root runs this")

    add = command("run", "the daemon, in the foreground", _run).add_argument
    add("--once", action="store_true", help="end when nothing is due")
    add("--stdout", action="store_true", help="write qsend.log's lines to standard output instead")

    add = with_json(command("check", "validate the home", _check)).add_argument
    add("--route", metavar="ADDRESS", help="explain where mail for this address would go")

    add = command("dkim-key", "make a DKIM key and print its DNS record", _dkim_key).add_argument
    add("domain", metavar="DOMAIN")
    add("--selector", default="qsend", help="default: qsend; name another to rotate keys")

    command("demo", "the main job from end to end, on loopback", _demo)


def _init(home: Home, options: Options) -> None:
    from qsend.cli.init import init

    init(home, options.user)


def _run(home: Home, options: Options) -> int:
    # Until the daemon has loaded and set its handlers, these would kill it.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP, signal.SIGALRM, signal.SIGTERM])
    from qsend.daemon.main import run

    return run(home, options.once, options.stdout)


def _check(home: Home, options: Options) -> int:
    if options.route is not None:
        from qsend.cli.route import explain_route

        return explain_route(home, options.route, options.json)
    from qsend.cli.check import check

    return check(home, options.json)


def _dkim_key(home: Home, options: Options) -> None:
    from qsend.cli.dkim_key import dkim_key

    dkim_key(home, options.domain, options.selector)


def _demo(home: Home, options: Options) -> None:
    from qsend.demo.show import demo

    demo()
