"""Commands about bounces and other notices."""

from qsend.cli.commands.common import Declare, Options, with_json
from qsend.spool.home import Home


def declare(command: Declare) -> None:
    add = with_json(command("parse", "read bounces", _parse)).add_argument
    add("files", nargs="*", metavar="FILE", help="a message, an mbox or a Maildir; default: stdin")


def _parse(home: Home, options: Options) -> int:
    from qsend.cli.parse import parse

    return parse(options.files, options.json)
