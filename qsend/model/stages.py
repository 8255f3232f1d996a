"""Which step of an SMTP session was refused, as the prose of a bounce tells it."""

import re

HELLO = "hello"  # the greeting, or HELO
TLS = "tls"
LOGIN = "login"
MAIL = "mail"
RCPT = "rcpt"
DATA = "data"  # the command, or the message after it

# qmail's sentences and ours. Each comes before the reply, and after any lines about other hosts.
_OUR_SENTENCES = {
    "but greeting failed.": HELLO,
    "but my name was rejected.": HELLO,
    "but TLS failed.": TLS,
    "but the login failed.": LOGIN,
    "but sender was rejected.": MAIL,
    "does not like recipient.": RCPT,
    "failed on DATA command.": DATA,
    "failed after I sent the message.": DATA,
}
_NAMED_COMMAND = re.compile(
    r" (?:(?:reply to|after|following|for|in|like our|>>>|-*smtp command:?) |smtp:)"
    r"(?:pipelined |sending |end of |final )?"
    r"(rcpt|helo|ehlo|initial connection|mail from|mail command|data\b|text command)"
)
_STAGE_OF_WORD = {"rcpt": RCPT, "mail": MAIL, "data": DATA, "text": DATA}
_OTHER_SIGNS = {
    "[rcpt_to]": RCPT,
    "refused to talk to me": HELLO,
    "[mail_from]": MAIL,
    "[body]": DATA,
    "(state 18)": DATA,  # Gmail
    " : user unknown": DATA,  # a refused RCPT would have its address before the colon
}


def ours(story: str) -> tuple[str, str]:
    """The stage by the last of our sentences, and the text after it."""
    found = [(story.rfind(words), words) for words in _OUR_SENTENCES if words in story]
    if not found:
        return "", ""
    at, words = max(found)
    return _OUR_SENTENCES[words], story[at + len(words) :]


def theirs(story: str) -> str:
    """The stage as other systems name it, or nothing."""
    story = story.lower()
    named = _NAMED_COMMAND.search(" " + story)
    if not named:
        return next((stage for sign, stage in _OTHER_SIGNS.items() if sign in story), "")
    if named[0] == " >>> data" and _is_pipelined(story[named.end() :]):
        return RCPT
    return _STAGE_OF_WORD.get(named[1][:4], HELLO)


def _is_pipelined(rest: str) -> bool:
    """Sendmail shows a pipelined DATA above a refused RCPT too, but then ends in another way."""
    refused_rcpt = "<<< 503" in rest or "... user unknown" in rest
    return refused_rcpt and "554 5.0.0 service unavailable" not in rest
