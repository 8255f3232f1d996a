"""qsend-inject: qmail-inject's interface."""

import sys

from qsend.errors import Refused, UsageError
from qsend.intake.command import Injection, answered_help, exit_status, parse_options

_USAGE = """\
usage: qsend-inject [-aAhHnN] [-f SENDER] [OPTION ...] [RECIPIENT ...] < message

  -a, -h, -H     recipients from the arguments, the header, or both
  -A             the arguments if there are any, else the header (the default)
  -n, -N         print the prepared message, or queue it (the default)
  -f SENDER      envelope sender; '' or '<>' is the null sender
  --notify LIST  ask for DSNs: never, or any of success,failure,delay
  --ret WHAT     what a failure report returns: full or hdrs
  --envid ID     your own id, repeated in reports
  --requiretls   deliver only over verified TLS, all the way (RFC 8689)
  --home DIR     instead of $QSEND_HOME or /var/qsend

Exit status: 0 queued, 100 refused for good, 111 try again later."""


def main(arguments: list[str] | None = None) -> int:
    given = sys.argv[1:] if arguments is None else arguments
    return exit_status("qsend-inject", lambda: _run(given), {UsageError: 100, Refused: 100}, 111)


def _run(arguments: list[str]) -> int:
    options, operands = parse_options(
        arguments, "aAhHnN", "f", ("home", "notify", "ret", "envid"), ("requiretls",)
    )
    if answered_help(options, _USAGE):
        return 0
    injection = Injection()
    injection.strict = True
    source = "A"
    for name, value in options:
        if name in ("a", "A", "h", "H"):
            source = name
        elif name in ("n", "N"):
            injection.print_only = name == "n"
        elif name == "f":
            injection.sender = _bare(value)
        elif name == "requiretls":
            injection.require_tls = True
        elif name == "home":
            injection.home = value
        else:
            injection.request(name, value)
    injection.recipients = [] if source == "h" else [_bare(operand) for operand in operands]
    injection.use_header = source in "hH" or (source == "A" and not operands)
    injection.run()
    return 0


def _bare(argument: str) -> str:
    """An argument is one raw address, less any angle brackets and source route."""
    if argument.startswith("<") and argument.endswith(">"):
        argument = argument[1:-1]
    return argument.split(":", 1)[-1] if argument.startswith("@") else argument
