"""Text from mail and from other hosts, on its way to people."""


def decode(data: bytes) -> str:
    """Bytes as text, reversibly."""
    return data.decode("utf-8", "surrogateescape")


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def printable(text: str) -> str:
    """One line that cannot break a line, drive a terminal or fail to encode."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else " " if c in "\t\n" else "?" for c in text)


def excerpt(text: str) -> str:
    """A value quoted for an error message."""
    return ascii(text[:80]) + "..." * (len(text) > 80)
