"""Reading the encoded words (RFC 2047) in a header field."""


def decoded(text: str) -> str:
    """Text that cannot be decoded stays as it is."""
    if "=?" not in text:
        return text
    from email.errors import MessageError
    from email.header import decode_header, make_header

    try:
        return str(make_header(decode_header(text)))
    except (MessageError, LookupError, ValueError):
        return text
