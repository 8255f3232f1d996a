"""One pass over one event file, for the lines of the messages that are wanted."""

import re
from collections.abc import Iterable, Iterator
from zlib import crc32

from qsend.logs import index
from qsend.logs.query import Query
from qsend.logs.reading import EventFile, decode_event, lines_with

# Inside a JSON string every quote is escaped, so no address or reply can pass for one of these.
ID = re.compile(rb'"id": ?(\d{1,19})')
PARENT = re.compile(rb'"parent": ?(\d{1,19})')
_NOTICE = re.compile(rb'"notice": ?(\d{1,19})')
_FEW = 4  # ids that are quicker to look for one by one


class Scan:
    """Follows the given ids, any message that matches the query, and what is made from them.

    A message that is first matched in the middle of the file may have earlier lines there.
    """

    def __init__(self, ids: Iterable[int] = ()) -> None:
        self.matched: set[int] = set()
        self.lines: dict[int, list[bytes]] = {}  # by the id of each message that is followed
        self._hashes: set[int] = set()
        for id in ids:
            self._follow(id)

    def read(self, file: EventFile, query: Query | None = None) -> "Scan":
        def is_wanted(block: index.Block) -> bool:
            return block.has_any(self._hashes) or bool(query and query.may_be_in(block))

        for block in file.blocks(is_wanted):
            if query:
                self._match(block, query)
            self._collect(block)
        return self

    def _follow(self, id: int) -> None:
        if id not in self.lines:
            self.lines[id] = []
            self._hashes.add(crc32(b"%d" % id))

    def _match(self, block: bytes, query: Query) -> None:
        lower = block.lower()
        for needle in query.needles:
            for line in lines_with(block, needle, lower):
                found = query.is_worth_decoding(line) and ID.search(line)
                if found and (id := int(found[1])) not in self.matched:
                    event = decode_event(line)
                    if event and query.matches(event):
                        self.matched.add(id)
                        self._follow(id)

    def _collect(self, block: bytes) -> None:
        for line in self._candidates(block):
            if not (found := ID.search(line)):
                continue
            id = int(found[1])
            if id not in self.lines:
                if not ((parent := PARENT.search(line)) and int(parent[1]) in self.lines):
                    continue
                self._follow(id)
            self.lines[id].append(line)
            if notice := _NOTICE.search(line):
                self._follow(int(notice[1]))

    def _candidates(self, block: bytes) -> Iterator[bytes]:
        """All lines from the first that can matter, since any of them may add an id to follow."""
        if len(self.lines) <= _FEW:
            starts = [at for id in self.lines if (at := block.find(b"%d" % id)) >= 0]
        else:
            named = map(int, ID.findall(block) + PARENT.findall(block))
            starts = [] if self.lines.keys().isdisjoint(named) else [0]
        if starts:
            yield from block[block.rfind(b"\n", 0, min(starts)) + 1 :].split(b"\n")
