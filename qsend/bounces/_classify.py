"""What a list manager should make of a report."""

import re

from qsend.model.reply import sounds_like_policy, without_addresses

STATUS = re.compile(r"(?<![\d.])([245])\.(\d{1,3})\.(\d{1,3})(?!\.?\d)", re.A)

_FULL = re.compile(
    r"(?i)quota|(?:box|folder|disk|account) (?:is )?full|insufficient (?:disk |storage )?space"
    r"|out of storage|storage (?:allocation|limit)|mailbox size limit"
)
_TOO_BIG = re.compile(r"(?i)too (?:big|large)|message (?:size|length) exceed")
_NO_SUCH_ADDRESS = re.compile(
    r"(?i)(?:unknown|invalid|no such|bad|non-?existent|illegal) (?:local |destination |e-?mail )?"
    r"(?:user|recipient|address|mailbox|account|domain|alias)|recipnotfound|recipientnotfound"
    r"|(?:user|recipient|address|mailbox|account|domain|host)(?: name)? (?:is |was |has been )?"
    r"(?:unknown|not found|invalid|disabled|deactivated|inactive|closed|discontinued)"
    r"|(?:does ?n.t|does not|no longer) exists?|no mailbox|find any host|null mx|not a valid"
    r"|doesn.t have a \S+ account|couldn.t be found|unrouteable address"
    r"|tried to reach is (?:disabled|inactive)"
)
_BAD_ADDRESS_CODES = ("1.1", "1.2", "1.3", "1.6", "1.10")
_SENDER_CODES = ("1.7", "1.8")


def classify(action: str, status: str, diagnostic: str) -> str:
    if action != "failed":
        return "temporary" if action == "delayed" else "success"
    # Many reporters put a generic code in Status and leave the real one in the server's reply.
    codes = [status, *(".".join(found) for found in STATUS.findall(diagnostic))]
    details = [code[2:] for code in codes]
    words = without_addresses(diagnostic)
    if any(detail.startswith("7.") or detail in _SENDER_CODES for detail in details):
        return "policy"
    if "2.2" in details or _FULL.search(words):
        return "full"
    if "3.4" in details or "2.3" in details or _TOO_BIG.search(words):
        return "too-big"
    if sounds_like_policy(words):
        return "policy"
    if status.startswith("4") or "4.7" in details or "message expired" in words.lower():
        return "temporary"
    if any(detail in _BAD_ADDRESS_CODES for detail in details) or _NO_SUCH_ADDRESS.search(words):
        return "bad-address"
    return "other"
