"""Makes man pages from the pages under docs/, so that there is only one manual to keep right.

usage: manual.py DOCS MAN-DIRECTORY
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

_PAGES = {"commands": ("qsend", 1), "control-files": ("qsend-control-files", 5)}
_OTHER_COMMANDS = ("qsend-inject", "qsend-queue", "qsend-sendmail")  # described in qsend(1)
_MAY_BREAK_AFTER_SLASH = "/\\:"

_BLOCK = re.compile(
    r"^```.*\n(?P<code>(?s:.*?))^```$"
    r"|^(?P<heading>#+ .*)"
    r"|(?P<table>(?:^\|.*\n)+)"
    r"|^(?P<item>(?:-|\d+\.) .*\n(?: +\S.*\n)*)"
    r"|(?P<paragraph>^.+\n(?:(?!```|\||- |\d+\. ).+\n)*)",
    re.MULTILINE,
)
_INLINE = re.compile(r"`([^`]+)`|\*\*(.+?)\*\*|!?\[([^]]*)\]\(([^)]+)\)")


def write_pages(docs: Path, manuals: Path) -> None:
    topics = sorted(path.stem for path in docs.glob("*.md"))
    for topic in topics:
        name, section = _page(topic)
        title, _, text = (docs / f"{topic}.md").read_text("utf-8").partition("\n")
        lines = [
            f'.TH {name.upper()} {section} "" qsend',
            ".nh\n.ad l",  # hyphenation would break the names of settings
            f".SH NAME\n{name} \\- mail queue runner: {_escape(title.lstrip('# '))}",
            ".SH DESCRIPTION",
            *_blocks(text),
            ".SH SEE ALSO",
            ", ".join(_reference(other) for other in topics if other != topic),
        ]
        (manuals / f"man{section}").mkdir(parents=True, exist_ok=True)
        (manuals / f"man{section}/{name}.{section}").write_text("\n".join(lines) + "\n", "utf-8")
    for name in _OTHER_COMMANDS:
        (manuals / f"man1/{name}.1").write_text(".so man1/qsend.1\n")


def _page(topic: str) -> tuple[str, int]:
    return _PAGES.get(topic, (f"qsend-{topic}", 7))


def _reference(topic: str) -> str:
    name, section = _page(topic)
    return f"\\fB{_escape(name)}\\fR({section})"


def _blocks(text: str) -> Iterator[str]:
    for block in _BLOCK.finditer(text):
        if block["heading"]:
            marks, _, words = block["heading"].partition(" ")
            yield f".SH {_escape(words.upper())}" if marks == "##" else f".SS {_escape(words)}"
        elif block["table"]:
            yield from _table(block["table"])
        elif block["item"]:
            mark, _, words = block["item"].partition(" ")
            yield ".IP {} 3\n{}".format("\\(bu" if mark == "-" else mark, _line(words))
        elif block["paragraph"]:
            yield f".PP\n{_line(block['paragraph'])}"
        else:
            yield ".PP\n.RS 4\n.nf"
            yield from (f"\\&{_escape(line)}" for line in block["code"].splitlines())
            yield ".fi\n.RE"


def _table(text: str) -> Iterator[str]:
    """As a list under the first cell of each row, which fits a terminal of any width."""
    titles, _, *rows = (
        [cell.strip().replace("\\|", "|") for cell in re.split(r"(?<!\\)\|", row)[1:-1]]
        for row in text.splitlines()
    )
    for row in rows:
        cells = [
            f"{title}: {cell}" if len(titles) > 2 else cell
            for title, cell in zip(titles[1:], row[1:], strict=False)
            if cell
        ]
        yield f".TP\n{_line(row[0])}\n" + "\n.br\n".join(map(_line, cells))


def _line(text: str) -> str:
    """The \\& keeps a line that starts with a dot from being taken for a request."""
    return "\\&" + _inline(" ".join(text.split()))


def _inline(text: str) -> str:
    pieces, copied = [], 0
    for mark in _INLINE.finditer(text):
        code, bold, label, target = mark.groups()
        marked = f"\\fB{_escape(code)}\\fR" if code else _inline(bold or label)
        if target and (page := re.match(r"([\w-]+)\.md", target)):
            marked += f" (see {_reference(page[1])})"
        elif target and target.startswith("https://"):
            marked += f" <{_escape(target).replace('/', _MAY_BREAK_AFTER_SLASH)}>"
        pieces += [_escape(text[copied : mark.start()]), marked]
        copied = mark.end()
    return "".join(pieces) + _escape(text[copied:])


def _escape(text: str) -> str:
    """So that what is copied from the page is what a shell needs, not typographer's marks."""
    marks = {"\\": "\\e", "-": "\\-", "'": "\\(aq", '"': "\\(dq", "`": "\\(ga", "~": "\\(ti"}
    return "".join(marks.get(c, c if c.isascii() else f"\\[u{ord(c):04X}]") for c in text)


if __name__ == "__main__":
    write_pages(Path(sys.argv[1]), Path(sys.argv[2]))
