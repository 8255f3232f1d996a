"""The one reader of control files: encodings, comments, and errors that name file and line."""

from __future__ import annotations

import os

from qsend.errors import ConfigError, Refused, explain
from qsend.model import address, limits
from qsend.model.text import decode, excerpt

TYPE_CHECKING = False  # Importing this from typing would slow injection down.
if TYPE_CHECKING:
    from collections.abc import Callable, Mapping
    from typing import TypeVar

    T = TypeVar("T")

DEFAULT_HOME = "/var/qsend"
# Only the daemon's account may read these files, and no command prints their passwords. A password
# may start with #, so in them a comment's # needs a blank after it as well.
FILES_WITH_PASSWORDS = ("smtproutes", "senderroutes", "listenlogins")
# The soft hyphen, spaces without width, and marks of direction.
_INVISIBLE = (
    "\u00ad\u200b\u2060\u061c\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"
)


def find_home(option: str | None = None) -> str:
    return os.path.abspath(option or os.environ.get("QSEND_HOME") or DEFAULT_HOME)


class SettingForm:
    """How a setting was read. With it, qsend get and qsend set handle one that they do not know."""

    def __init__(
        self,
        default: object,
        is_list: bool = False,
        key_of: Callable[[str], object] | None = None,
    ) -> None:
        self.default = default
        self.is_list = is_list
        self.key_of = key_of  # For a list: two lines with equal keys are the same entry.


class Control:
    """Reads a home's control files, collecting every problem rather than stopping at one.

    A parser takes a line's text and raises ValueError with the complaint. `proposed` holds
    contents that are read in place of the files of those names, to try a change before making it.
    """

    def __init__(self, home: str, proposed: Mapping[str, bytes] | None = None) -> None:
        self.directory = f"{home}/control"
        self._proposed = proposed or {}
        self.errors: list[str] = []
        self.warnings: list[str] = []
        # Lines that are read, but may not do what they seem to say. Unlike a warning, a doubt does
        # not keep qsend set from writing the file.
        self.doubts: list[str] = []
        # The names that were asked for. This is how qsend set and qsend check know the settings.
        self.known: set[str] = set()
        self.forms: dict[str, SettingForm] = {}
        self._place = ""  # the file and line that a parser is reading

    def copy(self) -> Control:
        """A reader of the same files, whose findings are its own."""
        return Control(os.path.dirname(self.directory), self._proposed)

    def verify(self) -> None:
        """Raise ConfigError if anything that has been read so far is wrong."""
        if self.errors:
            raise ConfigError("; ".join(self.errors))

    def is_wrong(self, name: str) -> bool:
        """Whether an error has been found in that file so far."""
        return any(f"control/{name}:" in error for error in self.errors)

    def verify_files(self, names: tuple[str, ...]) -> None:
        """Raise ConfigError if one of these files is wrong, whatever the others hold."""
        marks = [f"control/{name}:" for name in names]
        errors = [error for error in self.errors if any(mark in error for mark in marks)]
        if errors:
            raise ConfigError("; ".join(errors))

    def value(self, name: str, parse: Callable[[str], T], default: T) -> T:
        """A setting of one line. A file that is missing, empty or wrong gives the default."""
        self.forms.setdefault(name, SettingForm(default))
        lines = self.lines(name) or []
        if len(lines) > 1:
            number, _ = lines[1]
            self.warnings.append(f"control/{name}:{number}: only the first value counts")
        values = self._parse(name, lines[:1], parse)
        return values[0] if values else default

    def entries(
        self,
        name: str,
        parse: Callable[[str], T],
        default: list[T],
        key_of: Callable[[str], object] | None = None,
    ) -> list[T]:
        """A list with an entry a line. Only a missing file gives the default, not an empty one.

        `key_of` gives the key of a line, if that is less than its whole value.
        """
        self.forms.setdefault(name, SettingForm(default, is_list=True, key_of=key_of or parse))
        lines = self.lines(name)
        return default if lines is None else self._parse(name, lines, parse)

    def note_setting(self, name: str) -> None:
        """For a setting that is a directory, and so is not read through this class."""
        self.known.add(name)

    def note_error(self, text: str) -> None:
        """For a fault that no parser of a line raises. The text names its own file."""
        self.errors.append(text)

    def note_warning(self, text: str) -> None:
        self.warnings.append(text)

    def doubt(self, text: str) -> None:
        """For a parser: have qsend check name the line that is being read."""
        self.doubts.append(f"{self._place}: {text}")

    def doubt_line(self, name: str, number: int, text: str) -> None:
        """For what no parser of a single line can see."""
        self.doubts.append(f"control/{name}:{number}: {text}")

    def _parse(self, name: str, lines: list[tuple[int, str]], parse: Callable[[str], T]) -> list[T]:
        values = []
        for number, text in lines:
            self._place = f"control/{name}:{number}"
            try:
                check_printable(text)
                values.append(parse(text))
            except (ValueError, Refused) as error:
                self.errors.append(f"{self._place}: {error}")
        return values

    def text(self, name: str) -> str | None:
        """A whole file, with LF line ends, or None if it is missing or unreadable."""
        self.known.add(name)
        try:
            data = self._proposed.get(name)
            if data is None:
                with open(f"{self.directory}/{name}", "rb") as file:
                    data = file.read()
        except FileNotFoundError:
            return None
        except OSError as error:
            self.errors.append(explain(error))
            return None
        return as_text(data)

    def lines(self, name: str) -> list[tuple[int, str]] | None:
        """Each line that says something, with its number, or None if there is no file."""
        text = self.text(name)
        if text is None:
            return None
        lines: list[tuple[int, str]] = []
        for number, raw in enumerate(text.split("\n"), 1):
            line = content_of_line(name, raw)
            if line:
                lines.append((number, line))
        return lines


def as_text(data: bytes) -> str:
    """A file as editors save it, with LF line ends and no byte-order mark."""
    is_utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = data.decode("utf-16", "replace") if is_utf16 else decode(data)
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def content_of_line(name: str, raw: str) -> str:
    """What a line of that control file says, without its comment and its outer blanks."""
    if name in FILES_WITH_PASSWORDS:  # A password is never altered on a guess.
        return _without_comment(raw.strip(), "# ")
    return _without_comment(as_seen(raw).strip(), "#")


def as_seen(text: str) -> str:
    """Text that was pasted from a web page or a mail client, as it looked there."""
    if text.isascii():
        return text
    shown = (character for character in text if character not in _INVISIBLE)
    return "".join(" " if each.isspace() and not each.isascii() else each for each in shown)


def check_printable(text: str) -> None:
    """Raises ValueError. It does not quote the text, which may hold a password."""
    spaced = text.replace("\t", " ")
    if spaced.isprintable():
        return
    if as_seen(spaced).isprintable():
        raise ValueError("an invisible character or an unusual blank; type the line again")
    raise ValueError("a control character, or not UTF-8; save the file as UTF-8")


def _without_comment(line: str, mark: str) -> str:
    if line.startswith("#"):
        return ""
    at = (line.replace("\t", " ") + " ").find(" " + mark)
    return line[:at].rstrip() if at >= 0 else line


def number(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 16):
        raise ValueError(f"{excerpt(text)} is not a whole number")
    return int(text)


def is_host_name(name: str) -> bool:
    """RFC 1035 section 2.3.4 sets the lengths. Underscores pass, since real names have them."""
    return len(name) <= 253 and all(map(_is_label, name.split(".")))


def _is_label(label: str) -> bool:
    without_punctuation = label.replace("-", "a").replace("_", "a")
    return len(label) < 64 and label.isascii() and without_punctuation.isalnum()


def host_name(text: str) -> str:
    name = address.ascii_domain(text).removesuffix(".")
    if not is_host_name(name) and not address.is_literal(name):
        raise ValueError(f"{excerpt(text)} is not a host name")
    address.check(f"x@{name}")
    return name


def mail_domain(text: str) -> str:
    return host_name(text).lower()


class SubmitSettings:
    """What injection needs. None of these files holds a secret."""

    def __init__(self, control: Control) -> None:
        self.me = control.value("me", host_name, os.uname().nodename)
        self.defaulthost = control.value("defaulthost", _default_host, self.me)
        self.defaultdomain = control.value("defaultdomain", host_name, self.me)
        self.plusdomain = control.value("plusdomain", host_name, self.me)
        self.idhost = control.value("idhost", host_name, self.me)
        self.databytes = control.value("databytes", number, limits.DEFAULT_DATABYTES)
        self.minfree: int | None = control.value("minfree", number, None)


def _default_host(text: str) -> str:
    """A final + asks for control/plusdomain in its place."""
    if text.endswith("+"):
        return host_name(text[:-1]) + "+"
    return host_name(text)


def submit_setting_names(home: str) -> set[str]:
    """The control files that every user must be able to read in order to send mail."""
    control = Control(home)
    SubmitSettings(control)
    return control.known


def load_submit_settings(home: str) -> SubmitSettings:
    control = Control(home)
    settings = SubmitSettings(control)
    control.verify()
    return settings
