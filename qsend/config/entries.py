"""The entries of a list or table, as text, so that one can be changed and the rest left alone.

Comments, and lines that cannot be read, stay where they are. Nothing here writes a file.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from qsend.config import aliases, route_files
from qsend.config.files import Control, content_of_line
from qsend.config.tables import split_entry
from qsend.errors import ConfigError, Refused, UsageError
from qsend.model.text import encode


class ControlEntry(NamedTuple):
    key: object  # None if it cannot be read
    places: list[int]  # the indexes of its lines
    fallback_places: list[int]  # for a route, those of its else lines


class EntryFile:
    """One control file's lines. `control` must have read the settings."""

    def __init__(self, control: Control, name: str, text: str | None = None) -> None:
        self._control = control
        self._name = name
        if text is None:
            text = _present_text(control, name)
        self._lines = text.removesuffix("\n").split("\n") if text else []

    def content(self) -> bytes:
        return encode("".join(f"{line}\n" for line in self._lines))

    def keys(self) -> list[object]:
        return [entry.key for entry in self._entries() if entry.key is not None]

    def put(self, text: str) -> list[str]:
        """Add entries, each in place of any with its key. Returns the lines that go."""
        given = EntryFile(self._control, self._name, text)
        entries = given._entries()
        if not entries:
            raise UsageError("there is no entry to add")
        gone = []
        for entry in entries:
            lines = given._at(entry.places)
            fallbacks = given._at(entry.fallback_places)
            if not lines:
                gone += self._put_fallbacks(fallbacks)
            elif entry.key is None:
                raise ConfigError(f"control/{self._name}: {self._fault(lines[0])}")
            else:
                gone += self._put_entry(entry.key, lines, fallbacks)
        return [line.strip() for line in gone if line not in given._lines]

    def remove(self, key_or_line: str) -> list[str]:
        """Remove the entry with this key. Returns the lines that go, if there is one."""
        if self._name in route_files.NAMES and route_files.is_fallback(key_or_line):
            return self._remove_fallbacks(key_or_line)
        key = self._key(key_or_line)
        if key is None:
            key = self._key(f"{key_or_line}:")
        places = []
        for entry in self._entries():
            is_same_text = self._contents(entry.places) == [key_or_line]
            if is_same_text or (key is not None and entry.key == key):
                places += entry.places + entry.fallback_places
        return [line.strip() for line in self._splice(places, 0, [])]

    def _put_entry(self, key: object, lines: list[str], fallbacks: list[str]) -> list[str]:
        """A route keeps its fallbacks, unless it is given others."""
        same = [entry for entry in self._entries() if entry.key == key]
        if not same:
            return self._splice([], len(self._lines), lines + fallbacks)
        *overruled, last = same
        places = [at for entry in overruled for at in entry.places + entry.fallback_places]
        places += last.places
        if fallbacks:
            places += last.fallback_places
        return self._splice(places, last.places[0], lines + fallbacks)

    def _put_fallbacks(self, lines: list[str]) -> list[str]:
        """They go to the only route, each in place of any with its relay and user."""
        if len(self._entries()) > 1:
            raise UsageError(
                f"control/{self._name} has several routes; give the route's line above the else"
            )
        gone = []
        for line in lines:
            entries = self._entries()
            present = entries[-1].fallback_places if entries else []
            key = self._fallback_key(line)
            same = [at for at in present if self._fallback_key(self._lines[at]) == key]
            gone += self._splice(same, same[0] if same else len(self._lines), [line])
        return gone

    def _remove_fallbacks(self, line: str) -> list[str]:
        """Those of any route that have this relay, and this user if one is named."""
        key = self._fallback_key(line)
        places = [
            at
            for entry in self._entries()
            for at in entry.fallback_places
            if key and self._fallback_key(self._lines[at])[: len(key)] == key
        ]
        return [each.strip() for each in self._splice(places, 0, [])]

    def _fallback_key(self, raw: str) -> tuple[str, ...]:
        return route_files.fallback_key(content_of_line(self._name, raw))

    def _splice(self, removed: list[int], at: int, added: list[str]) -> list[str]:
        """Remove some lines, and add others before the index `at`. Returns those removed."""
        gone = self._at(sorted(removed))
        kept = [index for index in range(len(self._lines)) if index not in removed]
        before = self._at([index for index in kept if index < at])
        after = self._at([index for index in kept if index >= at])
        self._lines = before + added + after
        return gone

    def _at(self, places: list[int]) -> list[str]:
        return [self._lines[index] for index in places]

    def _contents(self, places: list[int]) -> list[str]:
        return [content_of_line(self._name, line) for line in self._at(places)]

    def _entries(self) -> list[ControlEntry]:
        entries: list[ControlEntry] = []
        for index, line, starts_entry in self._meaningful_lines():
            if self._name in route_files.NAMES and route_files.is_fallback(line):
                if not entries:
                    entries.append(ControlEntry(None, [], []))
                entries[-1].fallback_places.append(index)
            elif starts_entry or not entries:
                entries.append(ControlEntry(self._key(line), [index], []))
            else:
                entries[-1].places.append(index)
        return entries

    def _meaningful_lines(self) -> Iterator[tuple[int, str, bool]]:
        """Each line's index and content, and whether it starts an entry. Only an alias goes on."""
        previous = ""
        for index, raw in enumerate(self._lines):
            if line := content_of_line(self._name, raw):
                starts_alias = aliases.starts_entry(line, raw[0].isspace(), previous)
                yield index, line, self._name != "aliases" or starts_alias
                previous = line

    def _key(self, line: str) -> object:
        try:
            return _key_reader(self._control, self._name)(line)
        except (ValueError, Refused):
            return None

    def _fault(self, raw: str) -> str:
        try:
            _key_reader(self._control, self._name)(content_of_line(self._name, raw))
        except (ValueError, Refused) as error:
            return f"{error}; nothing was changed"
        return "the line has no key; nothing was changed"


def has_entries(control: Control, name: str) -> bool:
    """Whether a setting is a list or a table. `control` must have read the settings."""
    return name == "aliases" or (name in control.forms and control.forms[name].is_list)


def _key_reader(control: Control, name: str) -> Callable[[str], object]:
    if name == "aliases":
        return aliases.key_of_line
    if name == "listenlogins":
        return lambda line: split_entry(line)[0]
    key_of = control.forms[name].key_of or str
    if name == "relayclients":  # The word login is no part of the key.
        return lambda line: key_of(line.partition(" ")[0].partition("\t")[0])
    return key_of


def _present_text(control: Control, name: str) -> str:
    """A list that has no file yet starts from its default, which the file will replace."""
    reader = control.copy()
    text = reader.text(name)
    reader.verify()  # A file that cannot be read must not pass for an empty one.
    if text is not None:
        return text
    default = control.forms[name].default if name in control.forms else []
    return "\n".join(map(str, dict.fromkeys(default))) if isinstance(default, list) else ""
