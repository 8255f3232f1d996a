"""qsend init: create a home, and write the control files that its flags stand for."""

import getpass
import os
import pwd
import re
import shlex
import sys
from collections.abc import Iterator
from typing import NamedTuple

from qsend.cli.output import say
from qsend.cli.setup.set_and_reload import change, validate
from qsend.config import aliases
from qsend.config.entries import EntryFile
from qsend.config.files import Control, find_home, host_name
from qsend.config.relays import Relays
from qsend.config.senders import plain_address
from qsend.config.settings import Settings
from qsend.config.tables import NULL_SENDER_KEY
from qsend.errors import QsendError, Refused, UsageError
from qsend.model.text import decode, encode, excerpt
from qsend.spool import durable
from qsend.spool.home import Home

# It gets double bounces. The name is built in, so it still works if control/aliases is replaced.
_LAST_RESORT = "mailer-daemon"
_STAND_IN_KEYS = ("", NULL_SENDER_KEY)  # Together they cover every sender.


class InitFlags(NamedTuple):
    """The flags that set something. Each is None if it is not given."""

    me: str | None
    relay: str | None
    login: str | None
    sender: str | None
    postmaster: str | None


def init(home: Home, user: str | None, flags: InitFlags) -> None:
    """Without flags, nothing that exists is changed. With a wrong one, nothing is created."""
    if os.path.isdir(home.queue):
        home.check_version()
    owner = _owner(home, user)
    plan = _FirstSettings(home, flags) if any(flag is not None for flag in flags) else None
    os.umask(0o022)  # other users must reach the queue and read control/me
    os.makedirs(f"{home.path}/control", exist_ok=True)
    durable.sync_directory(os.path.dirname(home.path))
    home.lay_out(owner)
    durable.create_file(f"{home.path}/control/me", os.uname().nodename.encode() + b"\n", 0o644)
    if not plan:
        say(f"{home.path} is ready. Name this host with qsend set me NAME, then run qsend check.")
        return
    running = change(home, plan.contents)
    reloaded = ", and the daemon has reloaded" if running else ""
    say(f"{home.path} is ready{reloaded}.")
    for remark in plan.remarks:
        say(remark)
    say()
    say("Next:")
    for step, purpose in _next_steps(home, flags, running):
        say(f"  {step}  # {purpose}")


def _next_steps(home: Home, flags: InitFlags, running: bool) -> Iterator[tuple[str, str]]:
    """Commands to try next, each with its purpose."""
    if home.path != find_home():
        yield f"export QSEND_HOME={shlex.quote(home.path)}", "so that the commands find this home"
    has_relay = flags.relay or flags.login
    if not has_relay:
        yield "qsend check --dns", "see what other servers will think of this host"
    if has_relay or flags.postmaster:
        recipient = shlex.quote(flags.postmaster) if flags.postmaster else "ADDRESS"
        yield f"qsend check --route {recipient} --connect", "try the way, sending nothing"
    yield "echo 'Subject: test' | qsend-sendmail root", "send a message"
    if not running:
        yield "qsend run --once", "deliver it; without --once, this is the daemon"
    yield "qsend trace root", "see what became of it"


def _owner(home: Home, user: str | None) -> tuple[int, int] | None:
    """The uid and gid to give the spool, or None to leave it to whoever runs this."""
    existing = os.stat(home.queue) if os.path.isdir(home.queue) else None
    if user is None:
        return (existing.st_uid, existing.st_gid) if existing and os.geteuid() == 0 else None
    uid, gid = _account(user)
    if os.geteuid() not in (0, uid):
        raise QsendError("only root can create a home for another user")
    if existing and existing.st_uid != uid:
        raise QsendError(
            f"{home.queue} belongs to uid {existing.st_uid}, and init changes nothing that exists;"
            f" use chown -R {user}: on queue, log, mail and run"
        )
    return uid, gid


def _account(user: str) -> tuple[int, int]:
    """The uid and gid of a user, who is given by name or by number."""
    try:
        account = pwd.getpwuid(int(user)) if user.isdecimal() else pwd.getpwnam(user)
    except KeyError:
        if not user.isdecimal():
            raise QsendError(f"there is no user {user}; create the account first") from None
        return int(user), int(user)  # Containers often have no account for their uid.
    return account.pw_uid, account.pw_gid


class _FirstSettings:
    """The `contents` to write, and the `remarks` to tell the user. It writes nothing itself.

    Entries that no flag names are kept.
    """

    def __init__(self, home: Home, flags: InitFlags) -> None:
        _check_flags(flags)
        self._home = home
        self._control = Control(home.path)
        self._present = Settings(self._control)
        self.contents: dict[str, bytes] = {}
        self.remarks: list[str] = []
        self._login_is_stand_in = False
        if flags.me or self._control.text("me") is None:
            self._name_host(flags.me)
        if flags.postmaster:
            self._forward_postmaster(flags.postmaster)
        if flags.relay or flags.login:
            self._use_relay(flags.relay or self._present_relay(), flags.login)
        if flags.sender:
            self._send_as(flags.sender)
        elif flags.login and _is_address(flags.login):
            self._send_as_login(flags.login)
        elif flags.relay or flags.login:
            self._mark_stand_in_of_old_login()
        if (flags.relay or flags.login) and not flags.sender:
            self._remark_on_stand_in()
        self._settings()  # This checks the whole.

    def _name_host(self, given: str | None) -> None:
        me = given or os.uname().nodename
        self.contents["me"] = encode(f"{me}\n")
        if not given:
            self.remarks.append(f"This host calls itself {me}; --me gives it another name.")

    def _send_as(self, sender: str) -> None:
        replaced = self._put("rewritesender", dict.fromkeys(_STAND_IN_KEYS, sender))
        self.remarks.append(f"All mail leaves from {sender} (control/rewritesender).")
        self.remarks += [f"In control/rewritesender, that replaces {line}" for line in replaced]

    def _send_as_login(self, login: str) -> None:
        """A provider whose logins are addresses usually refuses mail from any other sender."""
        if not self._is_chosen_by_hand(""):
            keys = [key for key in _STAND_IN_KEYS if not self._is_chosen_by_hand(key)]
            self._put("rewritesender", dict.fromkeys(keys, login))
            self._login_is_stand_in = True

    def _mark_stand_in_of_old_login(self) -> None:
        """It stays. Without its login or the mark, a later --login would take it for a choice."""
        table = self._present.rewritesender.table
        marked = {
            key: _marked(table[key])
            for key in _STAND_IN_KEYS
            if key in table and not self._is_chosen_by_hand(key)
        }
        if marked:
            self._put("rewritesender", marked)

    def _is_chosen_by_hand(self, key: str) -> bool:
        """Whether a stand-in is other than one that init took from a login."""
        table = self._present.rewritesender.table
        text = self._control.text("rewritesender")
        route = self._present.router.relays.routes.get("")
        login = route.login.user if route and route.login else ""
        if key not in table:
            was_emptied = not table and text is not None
            return was_emptied and _is_address(login)
        if f"{key}:{_marked(table[key])}" in (text or "").splitlines():
            return False
        return not _is_address(login) or table[key] != plain_address(login)

    def _remark_on_stand_in(self) -> None:
        settings = self._settings()
        root = settings.router.as_injected("root", settings)
        stand_in = settings.rewritesender.table.get("")
        if self._login_is_stand_in:
            self.remarks.append(
                f"The login is an address, so all mail leaves from {stand_in}"
                " (control/rewritesender). If it may not send, name one that may with --sender."
            )
        elif stand_in:
            self.remarks.append(
                f"All mail still leaves from {stand_in} (control/rewritesender);"
                " --sender changes that."
            )
        elif not settings.rewritesender.stand_in(root):
            self.remarks.append(
                f"Mail leaves from addresses such as {root}, which most providers refuse."
                " Name one that yours accepts with --sender ADDRESS."
            )

    def _settings(self) -> Settings:
        """As they would be. Raises ConfigError if the contents so far are wrong."""
        return validate(self._home, self.contents).settings

    def _forward_postmaster(self, mailbox: str) -> None:
        if self._settings().router.local_address(mailbox):
            raise UsageError(
                f"--postmaster {mailbox} is at a domain that is delivered here, where it has no"
                " mailbox; give --me this host's own name, such as host.example.org"
            )
        entries = {"postmaster": f" {mailbox}", "root": " postmaster"}
        self.remarks.append(f"Mail for root and postmaster goes to {mailbox}.")
        # Whatever stops root's mail from getting there will stop its bounces too.
        if self._control.value("doublebounceto", str, _LAST_RESORT) == _LAST_RESORT:
            entries[_LAST_RESORT] = f" postmaster, {aliases.POSTMASTER_MAILDIR}"
            self.contents["doublebounceto"] = encode(f"{_LAST_RESORT}\n")
            self.remarks.append(
                "What can be neither delivered nor returned is also kept in"
                f" {self._home.path}/{aliases.POSTMASTER_MAILDIR}."
            )
        replaced = self._put("aliases", entries)
        self.remarks += [f"In control/aliases, that replaces {line}" for line in replaced]

    def _present_relay(self) -> str:
        """The relay for all domains, as control/smtproutes spells it."""
        relay = ""
        for line in (self._control.text("smtproutes") or "").splitlines():
            if route := re.match(r"\s*:\s*([^\s#]*)", line):
                relay = route[1]
        if not relay:
            raise UsageError("--login needs --relay")
        return relay

    def _use_relay(self, relay: str, login: str | None) -> None:
        trial = Control(self._home.path, {"smtproutes": encode(f":{relay}")})
        Relays(trial)  # Reading the file collects its errors.
        if trial.is_wrong("smtproutes"):
            raise UsageError(f"--relay: {excerpt(relay)} is not like smtp.example.net:587")
        old_route = self._present.router.relays.routes.get("")
        self._put("smtproutes", {"": relay})
        if login:
            password = _read_password(login)
            self._put("smtproutes", {"": f"{relay} {login} {password}"})
            # Read it back, to see that the file's syntax has not changed the password.
            route = self._settings().router.relays.routes.get("")
            stored = route and route.login
            if not stored or password not in (stored.password, f"xoauth2:{stored.token_command}"):
                raise QsendError(
                    "control/smtproutes cannot hold this password: it has a blank at one end,"
                    " or a # between blanks"
                )
        as_login = f", as {login}" if login else ""
        self.remarks.append(f"Mail goes through {relay}{as_login}.")
        if old_route and old_route.login and not login:  # a password is never sent to a new relay
            self.remarks.append(f"The login {old_route.login.user} is dropped; --login sets one.")
        for fallback in self._present.router.relays.by_recipient.fallbacks.get("", []):
            self.remarks.append(f"{fallback.relay} is still its fallback (control/smtproutes).")

    def _put(self, name: str, entries: dict[str, str]) -> list[str]:
        """Put key:value lines in place of those with the same keys. Returns the lines that go."""
        file = EntryFile(self._control, name)
        replaced = file.put("\n".join(f"{key}:{value}" for key, value in entries.items()))
        self.contents[name] = file.content()
        return replaced


def _check_flags(flags: InitFlags) -> None:
    for flag, value in flags._asdict().items():
        if value is None:
            continue
        try:
            if value.split() != [value] or value.startswith("#"):
                raise ValueError(f"{excerpt(value)} is not one word")
            if flag == "me":
                host_name(value)
            elif flag in ("postmaster", "sender"):
                plain_address(value)
        except (ValueError, Refused) as error:
            raise UsageError(f"--{flag}: {error}") from None


def _marked(stand_in: str) -> str:
    """The comment repeats the address, so that it no longer fits once that is edited."""
    return f"{stand_in}  # from the earlier login {stand_in}"


def _is_address(login: str) -> bool:
    try:
        return "." in plain_address(login).rpartition("@")[2]
    except (ValueError, Refused):
        return False


def _read_password(login: str) -> str:
    """Never from an argument, which every user could see."""
    if sys.stdin.isatty():
        try:
            password = getpass.getpass(f"Password for {login}: ")
        except EOFError:
            print(file=sys.stderr)  # end the prompt's line
            password = ""
    else:
        password = decode(sys.stdin.buffer.readline()).removeprefix("\ufeff").rstrip("\r\n")
    if not password.strip():
        raise QsendError("--login needs a password; type it when asked, or pipe it in")
    return password
