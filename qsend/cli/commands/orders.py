"""Commands that change the queue."""

from qsend.cli.commands.common import Declare, Options
from qsend.cli.commands.queue import selection, with_selection
from qsend.spool.home import Home

_ORDERS = {
    "flush": "try messages now; without a selection, all of them",
    "hold": "keep messages from being tried",
    "release": "let held messages go, at once",
    "delete": "remove messages, telling nobody",
    "bounce": "give up on messages and tell their senders",
}


def declare(command: Declare) -> None:
    for order, job in _ORDERS.items():
        add = with_selection(command(order, job, _order)).add_argument
        add("--dry-run", action="store_true", help="only show what would be affected")


def _order(home: Home, options: Options) -> int:
    from qsend.cli.orders import give_order

    return give_order(home, options.command, selection(options), options.dry_run, options.json)
