"""Addresses as spreadsheets export them, and as they are pasted from mail clients and web pages.

Only what can mean one thing is read. In particular, a word without an @ is never taken out of a
longer text and made a local name.
"""

import re

from qsend.model import address, address_list

_QUOTES = "'`\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb"
_IN_QUOTES = re.compile(rf"[{_QUOTES}]\s*([^{_QUOTES}].*?)\s*[{_QUOTES}]")
_QUOTED_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
_BULLET = re.compile(r"[\u2022\u00b7\u25e6\u25aa]\s*|(?:[-*\u2013\u2014]|\d{1,4}[.)])\s+")
# A link, perhaps with fields such as ?subject= (RFC 6068 section 2).
_MAILTO = re.compile(r"(?i)(?<![\w.+-])mailto:([^\s<>\[\]?\"]+)(?:\?[^\s<>\[\]\"]*)?")
_ESCAPED_MARK = re.compile(r"(?i)%(2[35-7BDEF]|3[DF]|5F)")  # those that need no quotes: #%&'+-./=?_
# Outlook writes [mailto:ann@example.org], and some pages leave the scheme out. Before an address
# in angle brackets, it is only a part of the name.
_IN_SQUARE_BRACKETS = re.compile(r"\[([^\[\]\s@]+@[^\[\]\s]+)\](?![^;,<]*<)")
_MARKDOWN_LINK = re.compile(r"(?i)\[[^\[\]]*\]\((mailto:[^()\s]+)\)")
# "Ann B. ann@example.org", which RFC 5322's obsolete syntax would read as B.ann@example.org.
_AFTER_A_TITLE = re.compile(r'^[^@<"(]*\.\s+([^\s@<>"()]+@[^\s@<>,;]+)$')


def addresses(text: str) -> list[str]:
    """The one address in the text, or several that each have a domain. Raises Refused."""
    text = _without_wrapping(text)
    if "@" in text:
        text = _AFTER_A_TITLE.sub(r"<\1>", text)
        text = _MARKDOWN_LINK.sub(r"<\1>", text)
        text = _IN_SQUARE_BRACKETS.sub(r"<\1>", text)
        text = _MAILTO.sub(_address_of_link, text)
    found = [_bare(mailbox.address) for mailbox in address_list.parse(text)]
    is_clear = len(found) == 1 or all("@" in each for each in found)
    return found if is_clear else []


def _address_of_link(link: re.Match[str]) -> str:
    """A link spells some characters with a percent sign, such as the + of ann%2Bshop@."""
    return _ESCAPED_MARK.sub(lambda escape: chr(int(escape[1], 16)), link[1])


def _without_wrapping(text: str) -> str:
    """Without a list's bullet, and without quotes around the whole."""
    if "@" not in text:
        return text
    if bullet := _BULLET.match(text):
        text = text[bullet.end() :]
    if _QUOTED_STRING.fullmatch(text):
        return address.unquote(text)
    return text


def _bare(mailbox: str) -> str:
    """Without quotes around the whole of it, and without the full stop of a sentence."""
    if "@" not in mailbox:
        return mailbox
    if mailbox.count("@") > 1:  # The parser reads "a@b" as a local part, and adds an @.
        mailbox = mailbox.removesuffix("@")
    mailbox = mailbox.removesuffix(".")
    quoted = _IN_QUOTES.fullmatch(mailbox)
    return quoted[1] if quoted else mailbox
