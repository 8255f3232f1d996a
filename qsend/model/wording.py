"""What the words of a refusal suggest, where its codes say too little."""

import re

POLICY = "policy"
FULL = "full"
TOO_BIG = "too-big"
BAD_ADDRESS = "bad-address"

# Addresses, URLs and host names: spam@ or quota.example are not the server's words.
_NAMES = re.compile(r"<[^<> ]*>|(?<!\S)\S*(?:@|://|[a-z0-9]\.[a-z]{2,}(?![\w.-]))\S*")
# In order: any sign of policy rules out a bad address.
_CAUSES = {
    FULL: r"quota|(?:box|folder|disk|account) (?:is )?full|insufficient (?:disk |storage )?space"
    r"|out of storage|storage (?:allocation|limit)|mailbox size limit",
    TOO_BIG: r"too (?:big|large)|message (?:size|length)|size limit",
    POLICY: r"spam|\bblock(?:ed|ing|ex|.?list)|black.?list|gr[ae]y.?list|(?<!not )\blisted\b"
    r"|\b(?:rbl|dnsbl|spf|dkim|dmarc|ptr|rdns|ip|helo|ehlo|tls|starttls)\b|client host"
    r"|\bpolic(?:y|ies)|denied|banned|reputation|virus|malware|unsolicited|\babuse|prohibit"
    r"|\brelaying|\b(?:not|to) relay|relay not|rcpthosts|not (?:allowed|permitted|authori[sz]ed)"
    r"|permission|authenticat|encryption|security|reverse (?:dns|hostname)|\bsender\b"
    r"|rate.?limit|too many|content rejected|filtered",
    BAD_ADDRESS: r"(?:unknown|invalid|no such|bad|non-?existent|illegal) "
    r"(?:local |destination |e-?mail )?(?:user|recipient|address|mailbox|account|domain|alias)"
    r"|(?:user|recipient|address|mailbox|account|domain|host)(?: name)? (?:is |was |has been )?"
    r"(?:unknown|not found|invalid|disabled|deactivated|inactive|closed|discontinued)"
    r"|recip(?:ient)?notfound|mailbox unavailable|(?:does ?n.t|does not|no longer) exists?"
    r"|no mailbox|find any host|null mx|not a valid|doesn.t have a \S* ?account|couldn.t be found"
    r"|unrouteable address|tried to reach is (?:disabled|inactive)",
}


def without_names(text: str) -> str:
    return " ".join(_NAMES.sub("", text[:2000]).split())


def cause(text: str) -> str:
    """One of the four causes, or nothing."""
    words = without_names(text).lower()
    return next((name for name, pattern in _CAUSES.items() if re.search(pattern, words)), "")
