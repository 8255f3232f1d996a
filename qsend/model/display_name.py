"""People's names in the header fields that qsend writes. Always ASCII (RFC 2047 section 5)."""

import re
from binascii import b2a_base64

_WORD_BYTES = 36  # so that a word fits behind "Resent-From: " in 76 columns (RFC 2047 section 2)
_ENCODED_ALREADY = r"(?a)(=\?[\w-]+\?[BbQq]\?[\w!*+/=-]+\?= ?)+"


def phrase(name: str) -> str:
    """The name as it stands before <address>."""
    return _encoded(name) or '"{}"'.format(name.replace("\\", "\\\\").replace('"', '\\"'))


def comment(name: str) -> str:
    """The name as it stands after an address, in parentheses."""
    escaped = name.replace("\\", "\\\\").replace("(", "\\(").replace(")", "\\)")
    return f"({_encoded(name) or escaped})"


def _encoded(name: str) -> str:
    """Encoded words, one a line, or nothing if the name needs none."""
    if name.isascii():
        return name if name.startswith("=?") and re.fullmatch(_ENCODED_ALREADY, name) else ""
    words = [b""]
    for character in name:  # a word holds whole characters
        data = character.encode(errors="replace")
        if len(words[-1]) + len(data) > _WORD_BYTES:
            words.append(b"")
        words[-1] += data
    return "\n ".join(f"=?utf-8?b?{b2a_base64(word, newline=False).decode()}?=" for word in words)
