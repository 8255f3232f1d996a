"""The words in which mail systems refuse mail. Each table is searched in order, in lower case.

The keys are the causes of model/causes.py, which weighs these words against the status codes.
"""

import re

# Addresses, URLs and host names: spam@ or quota.example are not the server's words.
_NAMES = re.compile(r"<[^<> ]*>|(?<!\S)\S*(?:@|://|[a-z0-9]\.[a-z]{2,}(?![\w.-]))\S*")

_HOST = r"\b(?:ips?|hosts?|client|network|mta|your (?:\w+ )?server)\b"
_LISTED = r"(?:\bblock|black.?list|banned|(?<!not )\blisted\b|reputation)"
_MAILBOX = r"(?:user(?:id|name)?|recipient|address(?:ee)?|mail ?box|account|alias|e-?mail)"
_IS = r"(?: name| address| account)?:?(?: that you tried to reach)? (?:is |was |has been )?"
_MISSING = r"(?:unknown|not found|not known|invalid|not recogni[sz]ed|(?:could|can) ?n.?t be found)"
_GONE = r"(?:does ?n.t|does not|no longer|not) exists?"
_OFF = r"(?:disabled|deactivated|inactive|closed|discontinued|suspended|locked|frozen|deleted)"

# These overrule any code: providers report a sender's quota with the code for a full mailbox.
SENDERS_LIMIT = {
    "sending-limit": r"(?:sending|sender.?s?|submission|outgoing|outbound|relay(?:ing)?|daily"
    r"|hourly|monthly) ?(?:\w+ ){0,2}(?:quota|limit)|\byou(?:.ve| have)? (?:reached|exceeded)"
    r"|your (?:\w+ )?quota|(?:mails|messages|recipients|failures) per (?:hour|day)"
    r"|sending rate",
}

# Reasons that have nothing to do with whether the address exists.
REFUSALS = {
    "loop": r"\bloop(?:s|ing|ed)?\b|hop count|too many (?:hops|received)",
    "greylisted": r"gr[ae]y.?list",
    "try-later": r"system storage",
    "mailbox-full": r"quota|(?:box|folder|disk|account) (?:is )?full|out of storage"
    r"|insufficient (?:disk |storage )?space|storage (?:allocation|limit)|mailbox size limit",
    "too-large": r"too (?:big|large)|message (?:size|length)|size limit",
    "tls-policy": r"\b(?:start|require)?tlsa?\b|\bdane\b|mta-sts|certificate|encryption",
    "relay-refused": r"\brelaying|\b(?:not|to|no) relay|relay (?:not|access|denied)|rcpthosts"
    r"|authentication (?:is )?required|smtp auth|not (?:been )?logged in",
    "unauthenticated": r"\b(?:spf|dkim|dmarc)\b|unauthenticated|authentication (?:checks|level)",
    "rate-limit": r"rate.?limit|too many|throttl|at a rate|too (?:quickly|fast)|frequency",
    "host-blocked": rf"{_HOST}.{{0,80}}{_LISTED}|{_LISTED}.{{0,40}}{_HOST}|client host|spamhaus"
    r"|\b(?:rbl|dnsbl|ptr|rdns|helo|ehlo)\b|reverse (?:dns|hostname|lookup)|dynamic ip",
    "content-refused": r"spam|virus|malware|phishing|unsolicited|\bcontent\b(?!-)|attachment",
    "sender-refused": rf"\bsender\b|(?:from|return|sending) (?:address|domain)|return.path"
    rf"|your (?:\w+ )?(?:account|domain|address) .{{0,20}}(?:{_OFF}|{_GONE})",
    "policy": rf"{_LISTED}|\bip\b|\bpolic(?:y|ies)|denied|\babuse|prohibit|forbidden|permission"
    r"|not (?:allowed|permitted|authori[sz]ed)|authenticat|security|filtered|administrative",
}

PASSING_TROUBLE = {
    "unreachable": r"timed? ?out|connection (?:refused|reset|died)|(?:un|not )reachable"
    r"|(?:unable to|could ?n.?t|cannot) (?:connect|establish)|no route to",
    "try-later": r"(?<!and )try again|\blater\b|temporar|(?:message|envelope|time) expired"
    r"|queue too long|(?:multiple|many) retries",
}

BAD_ADDRESSES = {
    "no-domain": rf"(?:domain|host)(?: name)?:? (?:is |was )?(?:{_MISSING}|{_GONE}|not a valid)"
    r"|(?:unknown|invalid|no such|bad|non-?existent|illegal|unroute?able) (?:\w+ )?(?:domain|host)"
    r"|find any host|null mx|no mx|nxdomain|no smtp service",
    "mailbox-disabled": rf"{_MAILBOX}{_IS}{_OFF}|(?:disabled|inactive) {_MAILBOX}"
    r"|no longer (?:on server|active|valid|available)",
    "no-mailbox": rf"(?:unknown|invalid|no such|bad|non-?existent|illegal|unroute?able) "
    rf"(?:local |destination |final delivery |or illegal )?{_MAILBOX}(?! error)"
    rf"|{_MAILBOX}{_IS}(?:{_MISSING}|{_GONE}|not listed)|recip(?:ient)?notfound|no mailbox"
    rf"|not a valid {_MAILBOX}|doesn.t have an? (?:\S+ )?account|5\.1\.0 address rejected"
    # The stock text of a 550 counts only if no other reason follows it.
    r"|mailbox (?:is )?unavailable(?!.*[a-z]{4})",
}


def without_names(text: str) -> str:
    return " ".join(_NAMES.sub("", text[:2000]).split())


def first(table: dict[str, str], words: str) -> str:
    """The first key whose pattern the words match, or nothing."""
    return next((key for key, pattern in table.items() if re.search(pattern, words)), "")
