"""What a list manager should make of a report."""

import re

from qsend.model import wording

STATUS = re.compile(r"(?<![\d.])([245])\.(\d{1,3})\.(\d{1,3})(?!\.?\d)", re.A)

_SERVER_REPLY = re.compile(r"(?:^|said: )5\d\d\b")
_REPORTERS_CODE = re.compile(r"\(#[\d.]+\)$")
_BAD_ADDRESS_CODES = {"1.1", "1.2", "1.3", "1.6", "1.10"}
_SENDER_CODES = ("1.7", "1.8")


def classify(action: str, status: str, diagnostic: str) -> str:
    if action != "failed":
        return "temporary" if action == "delayed" else "success"
    # Many reporters put a generic code in Status and leave the real one in the server's reply.
    quoted = {f"{b}.{c}" for _, b, c in STATUS.findall(_REPORTERS_CODE.sub("", diagnostic))}
    details = quoted | {status[2:]}
    cause = wording.cause(diagnostic)
    if any(detail.startswith("7.") or detail in _SENDER_CODES for detail in details):
        return wording.POLICY
    if "2.2" in details:
        return wording.FULL
    if "3.4" in details or "2.3" in details:
        return wording.TOO_BIG
    if cause and cause != wording.BAD_ADDRESS:
        return cause
    if status.startswith("4") or "4.7" in details or "message expired" in diagnostic.lower():
        return "temporary"
    # Others make up 5.1.1 for any 550, so where a server spoke, only its own code counts.
    trusted = quoted if _SERVER_REPLY.search(diagnostic) else details
    return wording.BAD_ADDRESS if cause or trusted & _BAD_ADDRESS_CODES else "other"
