"""Reading the encoded words (RFC 2047) in a header field.

The email package garbles raw UTF-8 beside them, and gives up on a whole field for one bad word.
"""

import re
from binascii import a2b_base64, a2b_qp
from itertools import groupby

# The charset, perhaps a language (RFC 2231 section 5), the encoding and the text.
_WORD = r"(?ai:=\?([\w.:-]+)(?:\*[\w-]*)?\?([bq])\?([ ->@-~]*)\?=)"


def decoded(text: str) -> str:
    """Words that cannot be decoded stay as they are."""
    return re.sub(rf"{_WORD}(?:\s*{_WORD})*", _adjacent_words, text) if "=?" in text else text


def _adjacent_words(run: re.Match[str]) -> str:
    """The blanks between them vanish (section 6.2). Some mailers split a character over two."""
    by_charset = groupby(re.finditer(_WORD, run[0]), lambda word: word[1].lower())
    try:
        return "".join(
            b"".join(map(_bytes, words)).decode(charset, "replace") for charset, words in by_charset
        )
    except (LookupError, ValueError):
        return run[0]


def _bytes(word: re.Match[str]) -> bytes:
    if word[2] in "Qq":
        return a2b_qp(word[3], header=True)
    return a2b_base64(word[3] + "==")  # the padding is often left out
