"""The words in which mail systems refuse mail, by the causes of model/causes.py."""

import functools
import re

_MOST_TEXT = 2000  # characters

# Addresses, user names, URLs and host names: spam@ or quota.example are not the server's words.
# A quoted word that ends in a colon is kept, since it names a header field.
_BRACKETED = re.compile(r'<[^<> ]*>|"[^" ]*(?<!:)"')
_HOST_NAME = re.compile(r"[a-z0-9]\.[a-z]{2,}(?!\.?[\w-])")
_IP_ADDRESS = re.compile(
    r"http\S{0,100}[?&]ip=\S*|(?<![\w.])\d{1,3}(?:\.\d{1,3}){3}\b"
    r"|\b2[\da-f]{3}:[\da-f]*:[\da-f:]+"
)


def without_names(text: str) -> str:
    words = _BRACKETED.sub("", text[:_MOST_TEXT]).replace("...", " ").split()
    # Most words are only letters, which is much quicker to test.
    return " ".join([word for word in words if word.isalpha() or not _is_name(word)])


def with_hints(text: str) -> str:
    """Puts into words what names alone would tell, before `without_names` drops them.

    An IP address, or a link that looks one up, becomes "ipaddr". A link to a block list adds
    "dnsbl", and one to SPF's site adds "spf".
    """
    text = text[:_MOST_TEXT]
    if _BLOCK_LIST_NAME.search(text):
        text = f"dnsbl {text}"
    if "openspf." in text:
        text = f"spf {text}"
    return _IP_ADDRESS.sub("ipaddr", text)


def _is_name(word: str) -> bool:
    return "@" in word or "://" in word or _HOST_NAME.search(word) is not None


class Phrases:
    """Causes and their patterns, in order of precedence. Each matches from the start of a word.

    A cause may stand twice: early with its telling phrases, and later with its common words.
    """

    def __init__(self, *rows: tuple[str, str]) -> None:
        self._causes = [cause for cause, _ in rows]
        self._patterns = [pattern for _, pattern in rows]

    def cause(self, words: str) -> str:
        """The first cause that has a phrase among the words, which are in lower case, or ""."""
        group_numbers = [match.lastindex or 0 for match in self._any_phrase.finditer(f" {words}")]
        if not group_numbers:
            return ""
        return self._causes[min(group_numbers) - 1]

    @functools.cached_property
    def _any_phrase(self) -> re.Pattern[str]:
        """One pattern for all causes, so that the words are read only once.

        The empty group after each cause's pattern tells which one matched, so those patterns
        must have no capturing groups. A match takes only the character before a word (or before
        a status such as 5.1.0), so that one phrase cannot hide another that overlaps it.
        """
        choices = "|".join(f"(?:{pattern})()" for pattern in self._patterns)
        return re.compile(rf"\W(?=[^\W\d]|5\.)(?={choices})")


# Pieces of the patterns below.
_HOST = r"(?:ips?|ipaddr|hosts?|client|network|mta|your (?:\w+ )?server)\b"
_LISTED = (
    r"(?:block(?!ed due to .{0,12}inactivity)|black.?list|deny.?list|banned|listed(?<!not listed)\b"
    r"|reputation)"
)
_MAILBOX = (
    r"(?:user(?:id|name)?|recipients?|address(?:ee)?|mail ?box|account|alias|e-?mail|rcpt|to reach)"
)
# Between a subject and what is said of it: perhaps its name, and a verb.
_IS = (
    r"(?:: |[ ._]?(?:name |address |account )?)(?:[\[(\"']\S* )?"
    r"(?:(?:is|was|has(?: been)?) )?(?:currently |now |permanently )?"
)
_MISSING = (
    r"(?:unknown|invalid|not[ _]?(?:found|known|present|listed|valid|recogni[sz]ed)|wasn.t found"
    r"|(?:could|can) ?n.?t be (?:found|located)|(?:doe?s ?n.?t|does not|no longer|not) exist)"
)
_OFF = (
    r"(?:disabled|deactivated|inactive|not active|closed|discontinued|suspended|locked(?! by)"
    r"|frozen|deleted|terminated|cancell?ed|moved)"
)
_UNKNOWN = (
    r"(?:unknown|invalid|no such|bad|non.?existent|illegal|unroute?able|not a (?:valid|known))"
)
# French, German, Spanish, Portuguese, Italian and Dutch.
_FOREIGN_MAILBOX = (
    r"(?:adresse|utilisateur|destinat[aá]\w+|benutzer|empf\w+nger|usu[aá]rio|utente|gebruiker)"
)
_FOREIGN_MISSING = (
    r"(?:inconnu|invalide|n.existe pas|unbekannt|existiert nicht|desconocido|n[aã]?o existe"
    r"|inexist|sconosciut|onbekend)"
)

_LIST_KEEPERS = (
    r"(?:spamhaus|spamcop|sorbs|uceprotect|abusix|abuseat|spamrats|mailspike|invaluement"
    r"|senderbase|backscatterer|hostkarma|barracudacentral|mail-abuse|manitu|nixspam|dronebl"
    r"|senderscore)"
)
# A link or a DNS zone of a list of hosts.
_BLOCK_LIST_NAME = re.compile(
    r"(?i)(?:://|\bwww\.|\b(?:using|by|at|in|on|see) (?=[\w-]{1,63}\.\w))"
    rf"(?![^\s@]{{0,40}}\b(?:dbl|uribl|surbl)\b)[^\s@]{{0,100}}?"
    rf"(?:{_LIST_KEEPERS}|dnsbl|\brbl|\bbl\.|bl[oa]ck.?list|reputation|ipcheck|delist)"
)
_SENDER = (
    r"(?:sender|sending|envelope.?(?:from|sender)|(?:mail ?|header.)?from:?|return|originating)"
)
_PERIOD = r"(?:per|an?|each|this|in (?:an?|one|the last|\d+)) (?:\d+ )?(?:hour|day|month|24)"
_MAILS = r"(?:e?-?mails?|messages?|msgs?|recipients?|rcpts?)"

# causes.py tries these in the order in which they stand. The first are so exact that they count
# for more than a status code, which providers use in ways of their own.
EXACT_REFUSALS = Phrases(
    (
        "too-large",
        r"(?:message|mail|e-?mail|file) (?:is |was )?too (?:big|large|long)"
        r"|(?:message|mail|e-?mail|header) size (?:\w+ ){0,3}(?:exceed|limit)"
        r"|(?:more|larger|bigger) than \d+ ?(?:bytes|[km]i?b)|oversize"
        r"|exceeds \d+ ?[km]i?b|too much mail data",
    ),
    ("rate-limit", rf"too many {_MAILS} per (?:second|minute)"),  # whatever it says of a plan
    (
        "sending-limit",
        r"(?:send(?:ing)?|sender.?s?|submission|outgoing|outbound|relay(?:ing)?"
        r"|daily|hourly|monthly|24.hour) ?"
        r"(?:(?!size|rate.?limited|frequency)\w+ ){0,2}(?:quota|limit)"
        r"|(?:max\w*|daily|hourly) send(?:ing)? rate|sending rate (?:limit )?exceeded"
        r"|you(?:.ve| have)? (?:reached|exceeded) (?!.{0,30}(?:size|connections))"
        rf"|your (?:\w+ )?quota|(?:{_MAILS}|failures) (?:sent |allowed )?{_PERIOD}"
        r"|credits? (?:\w+ )?(?:exceeded|exhausted|expired|limit)|(?:insufficient|out of) credits"
        r"|messaging limits|(?:plan|trial|subscription) (?:\w+ )?(?:limit|quota)"
        r"|you can only send \d|too many messages sent|unusual sending activity"
        r"|(?:sent|send) too many (?:e?-?mails|messages)|free (?:plan|tier)"
        r"|upgrade your (?:plan|account)|(?:daily|monthly) (?:\w+ )?allowance"
        r"|limit (?:\w+ ){0,3}today|(?:insufficient|enough) (?:balance|funds)",
    ),
    (
        "greylisted",
        r"gr[ae]y.?list|postgrey|internal resources? (?:are )?temporarily unavailable"
        r"|gl/gl|come back (?:in|later)|not yet authori[sz]ed to deliver",
    ),
    (
        "sender-refused",
        r"send.?as(?:denied|\b)|not owned by|sender identity|sending (?:is )?paused"
        r"|(?:allowed|permitted|authori[sz]ed|permissions?) to send (?:\w+ )?(?:as|on behalf)\b"
        rf"|(?:{_SENDER}|domain|e-?mail address|this address|identity) (?:\w+ ){{0,3}}"
        r"(?:not (?:yet |been )?(?:verified|confirmed|validated)|unverified)"
        r"|(?:unverified|verified) (?:sender|domain|identit)|verify (?:your|a) (?:domain|sender)"
        rf"|{_SENDER} .{{0,50}}(?:match|same|differ\w*|equal|conform) .{{0,30}}(?:auth|login|user)"
        r"|relaying disallowed as|sandbox (?:sub)?domain|bad outbound sender|null sender"
        r"|outbound.?spam|not authori[sz]ed to perform|under review"
        r"|(?:outgoing|outbounds?|sending) (?:(?!ip|host|server|mta)\w+ ){0,4}"
        r"(?:suspended|disabled|paused)"
        r"|(?:not (?:allowed|permitted|authori[sz]ed) to|cannot|can.t) use .{0,30}(?:sender|from)"
        r"|user (?:is )?not (?:allowed|permitted|authori[sz]ed) to send"
        r"|not your (?:own )?(?:address|domain)"
        r"|not (?:allowed|permitted|authori[sz]ed) to send (?:mail |e-?mails? )?(?:with|using)"
        r"|(?:must|should) (?:be the same|equal|match)|spam sender|sender (?:login )?mismatch"
        r"|sender (?:is )?not allowed|(?:demo|test|sandbox|free) (?:domains?|accounts?) (?:can|are)"
        r"|only send test\w* e-?mails|account (?:is )?(?:pending approval|not (?:yet )?activated)",
    ),
    ("policy", r"mailpolicy violation"),
    ("rate-limit", r"unusual rate|queue quota"),
    (
        "host-blocked",
        r"(?:ptr|rdns|fcrdns)\b|reverse.?(?:dns|host ?name|lookup|name)"
        r"|cannot find your host ?name|not authori[sz]ed to send email directly",
    ),
    (
        "unauthenticated",
        r"(?:spf|dkim|dmarc)\b(?!.{0,12}\bpass\b)|sender policy framework"
        r"|anti.?spoof|(?:ipaddr|ip|host|server) is not (?:allowed|authori[sz]ed) to send "
        r"(?:mail |email )?(?:from|for)\b"
        r"|sender id\b|sender.s policy|domain owner discourages"
        r"|not (?:a )?(?:permitted|designated) sender",
    ),
)

REFUSALS = Phrases(
    (
        "loop",
        r"loop(?:s|ing|ed)?\b|hop count|too many (?:hops|received)|received\W* header count",
    ),
    (
        "no-smtputf8",
        r"smtputf8|(?:non.?ascii|utf.?8|international\w*|8.?bit) (?:\w+ ){0,4}(?:address|mailbox)"
        r"|address.{0,30}\b(?:non.?ascii|utf.?8)",
    ),
    (
        "try-later",
        r"system (?:storage|resources)|disk (?:is )?full|write error|no space left"
        r"|too many errors(?! from)",
    ),
    (
        "mailbox-full",
        r"quota|overquota|(?:mailbox|inbox|box|mailfolder|folder|account) "
        r"(?:is )?full|full mailbox|out of storage|(?:insufficient|enough) (?:disk |storage )?space"
        r"|storage (?:allocation|limit)|mailbox (?:size limit|(?:\w+ )?exceed)"
        r"|mailbox.?full|mailbox .{0,30}\bis full|postfach (?:ist )?voll|bo[iî]te .{0,20}pleine"
        r"|(?:mailbox|inbox) .{0,30}(?:capacity|out of space)|exceeded storage"
        r"|storage (?:is )?full|storage space|has too many messages|casella .{0,20}piena",
    ),
    (
        "too-large",
        r"too (?:big|large)|message (?:size|length)|size limit|size exceed"
        r"|max\w* (?:\w+ ){0,2}size",
    ),
    (
        "tls-policy",
        r"tlsa?\b|starttls|requiretls|dane\b|mta-sts|certificate|encryption"
        r"|(?:secure|encrypted|ssl) (?:connection|channel|session)|ssl (?:is )?required"
        r"|lack of security",
    ),
    (
        "relay-refused",
        r"relaying|(?:not|not a|to|no|n.t|cannot|open|unauthori[sz]ed) relay|rcpthosts"
        r"|or (?:\w+ )?password|(?:turn|switch|enable) (?:on )?(?:\w+ )?authentication"
        r"|relay (?:is )?(?:not|access|denied|prohibited|attempt|rejected|forbidden)"
        r"|auth(?:entication|ori[sz]ation)? (?:is )?(?:required|needed|unsuccessful|credentials)"
        r"|requires? (?:smtp )?auth|smtp.?auth|not (?:been )?logged in|(?:must|please) log ?in"
        r"|(?:must|need to|please|have to) (?:be |first )?authenticate|authenticate first"
        r"|(?:client|you|user|session) (?:is |was |are )?not authenticated|credentials"
        r"|unauthenticated senders not allowed|password (?:not|required)|api key|pop before smtp"
        r"|as a relay|relay(?:ed)? (?:mail|for|from|through|without|disallowed|refused|blocked)"
        r"|(?:need|without|missing|requires?) (?:\w+ ){0,2}(?:auth|login)"
        r"|not authori[sz]ed to (?:use|relay)"
        r"|(?:incorrect|invalid) (?:authentication|login)|login (?:failed|required)"
        r"|auth(?:enticate|enticated)? (?:first|before|only)|local users? only"
        r"|only (?:for )?(?:auth|(?:local|registered) users?)|anonymous (?:\w+ )?(?:is )?not"
        r"|authentication is mandatory|(?:check|receive) (?:for |your )?mail (?:first|before)"
        r"|non.local"
        r"|not (?:accept|handle|host) (?:e-?)?mail for|no such domain at this location|sasl"
        r"|no auth\b"
        r"|authentication (?:failed|failure)(?! for)|not (?:a )?local (?:host|domain)|not a gateway"
        r"|domain (?:is )?not (?:hosted|handled|served|configured) (?:here|on|by)",
    ),
    (
        "unauthenticated",
        r"unauthenticated|authentication (?:checks|level|information)"
        r"|(?:sender|message|mail|domain) (?:is |was )?not authenticated|spoof",
    ),
    (
        "rate-limit",
        r"rate.?limit|too many|throttl|at a rate|too (?:quickly|fast|much)|frequency"
        r"|(?:unusual|high|excessive|unexpected) (?:\w+ )?(?:rate|volume|number)|slow down"
        r"|(?:connections?|sessions?|recipients?|messages?|thread|receiv\w+|traffic) (?:\w+ )?limit"
        r"|(?:rate|connections?|sessions?) (?:\w+ )?exceeded|concurrent|simultaneous|flood"
        r"|max\w* (?:\w+ ){0,3}(?:connections|messages|recipients)|(?:tss?0[124-7]|rl0\d+)\b"
        r"|(?:messages?|recipients?) per (?:connection|session|second|minute)"
        r"|reached (?:its|the) limit"
        r"|(?:limit|number) of (?:\d+ )?(?:\w+ )?(?:connections|sessions|messages|recipients)"
        r"|trop de"
        r"|(?:rp-00\d|dyn:t\d|rly:nw)\b|burst|(?:user|spam) complaints",
    ),
    (
        "sender-refused",
        rf"(?:{_SENDER}|your) (?:e-?mail |mail )?(?:domain|address|account)\b"
        rf"(?:(?!\bip).){{0,40}}\b{_LISTED}|reputation of (?:the sending|your) domain"
        r"|domain reputation|(?:rhsbl|dbl)\b",
    ),
    (
        "content-refused",
        r"(?:urls?|uris?|links?)\b.{0,60}\b(?:list|block|black|reputation|spam)"
        r"|(?:listed|blocked|banned|bad|malicious|suspicious) (?:urls?|uris?|links?)\b"
        r"|surbl|uribl|(?:cs0[12]|ph01)\b|(?:message|mail) (?:contain|content)",
    ),
    (
        "host-blocked",
        rf"{_HOST}.{{0,80}}\b{_LISTED}|{_LISTED}.{{0,40}}\b{_HOST}|client host"
        rf"|(?:rbls?|dnsbls?|[sxp]bl|helo|ehlo)\b|{_LIST_KEEPERS}|bl0\d{{5}}|(?:ts03|tss09|tss11)\b"
        r"|dynamic\w* (?:\w+ )?(?:ip|address|range|pool|space)|residential|dial.?up|delist"
        r"|(?:poor|bad|low) reputation|access to .{0,30}mail system|your (?:isp|internet service)"
        r"|(?:ip|ipaddr|your host)(?: address)?(?: ipaddr)? (?:is |was |has been )?"
        r"(?:rejected|refused|denied|not (?:allowed|accepted|permitted|welcome))"
        r"|(?:invalid|bad|suspicious|unauthori[sz]ed|rejected) (?:sending )?ip\b"
        r"|not (?:allowed|permitted) to connect|cloudmark|(?:your|this) (?:country|region)"
        r"|geo.?(?:ip|block)|spam source|open proxy|listed (?:at|by)\b"
        r"|you are (?:\w+ )?(?:black|block)?.?listed|connection (?:is )?(?:denied|not allowed)"
        r"|(?:dy-00\d|sc-00[234]|ou-001|rtr:\w\w|con:b1|ers-\w+)\b|not in (?:our |the )?white.?list"
        r"|unknown (?:client|ip)|access (?:from|for) (?:your |this )?(?:ip|host)"
        r"|(?:fully.qualified|generic|invalid) host ?name|client (?:was |is )?(?:rejected|refused)"
        r"|(?:mail|messages?|more|connections?|traffic|spam) (?:\w+ ){0,3}from "
        r"(?:(?:your|this|the) (?:ip|host|server|network)|\W?ipaddr)",
    ),
    (
        "content-refused",
        r"spam|anti.?spam|virus|malware|phish|unsolicited|attachment|infected"
        r"|content\b(?!-)|in (?:the )?(?:\S+ )?header|junk|(?:ube|uce)\b|bulk mail|trojan|malicious"
        r"|rfc ?(?:5322|2822|822|2047)\b(?!;)|(?:file|extension) (?:type|name|extension)|executable"
        r"|(?:invalid|missing|duplicate|malformed|multiple|illegal|bad) (?:\S+ ){0,3}headers?\b"
        r"|headers? (?:\w+ ){0,2}(?:missing|invalid|malformed|too long|syntax|error)"
        r"|bare (?:lf|cr|line|<)|lines? (?:is |are )?too long|line (?:length|limit)|mime\b"
        r"|security (?:issue|risk|threat)|message (?:was |has been )?(?:scored|filtered)"
        r"|rfc.?complian|headers? (?:is|are) not|message.id\b"
        r"|(?:no|missing|empty) (?:subject|body|date)"
        r"|o(?:fr?|uk)\d*_5(?:06|13)|hvu:b\d|pourriel"
        r"|(?:subject|body) (?:is )?(?:mandatory|required|rejected|contains)"
        r"|(?:illegal|invalid|8.?bit|nul+) (?:char\w*|bytes?) in (?:the )?(?:message|body|subject)"
        r"|(?:malformed|invalid) message|unwanted|sensitive (?:words|information)|threat|dangerous"
        r"|banned(?::| (?:application|name|file|part))|missing final|illegal (?:address|header)"
        r"|(?:by|our) (?:\w+ )?filter|password.protected|html (?:\w+ )?(?:is |are )?not"
        r"|exe\b|not (?:properly|correctly) formatted|(?:to|from|date|subject):? headers?\b"
        r"|due to security policies|dt:spm|suspicious|scam|fraud|clamav|bayes|keyword|offensive",
    ),
    (
        "policy",
        r"(?:by|in) (?:the )?(?:recipient|user).{0,25}\b(?:block|black|rule|filter)"
        r"|(?:recipient|user) (?:has )?block(?:ed|s) (?:you|the|this|mail)|envelope blocked"
        r"|(?:post|send) (?:messages )?to (?:this|the) (?:group|list)|transport\W?rule|suppress"
        r"|blocked senders|rejected by (?:the )?(?:destination|recipient)|opted.out|unsubscribed"
        r"|not (?:subscribed|a (?:member|subscriber))|(?:members|subscribers) only",
    ),
    (
        "sender-refused",
        r"senders?\b|(?:from:?|return|sending) (?:address|domain)|(?:return|reverse).path"
        r"|exp[ée]diteur|[ée]metteur|absender|remitente|remetente|mittente|afzender"
        r"|submitter|from:\S* ?(?:domain|address)|must resolve|originator|reply-to\b"
        r"|mail from (?:domain|address)|envelope.from|not allowed to send\b"
        r"|forgery|forged|your (?:e-?mail )?address|return e-?mail|to send from"
        rf"|your (?:\w+ )?(?:account|domain|address) .{{0,20}}(?:{_OFF}|{_MISSING})",
    ),
    (
        "policy",
        rf"{_LISTED}|ip\b|polic(?:y|ies)|denied|abuse|prohibit|forbidden|permission"
        r"|not (?:allowed|permitted|authori[sz]ed)|authenticat|security(?! suite)|filtered",
    ),
)

PASSING_TROUBLE = Phrases(
    (
        "unreachable",
        r"timed? ?out|connection (?:refused|reset|died)|(?:un|not )reachable"
        r"|(?:unable to|could ?n.?t|cannot) (?:connect|establish)|no route to|did not respond"
        r"|requests to connect|connection (?:was )?dropped",
    ),
    (
        "try-later",
        r"try(?<!and try) again|later\b|temporar|(?:message|envelope|time) expired"
        r"|(?:server|system|service) (?:is )?(?:too )?(?:busy|overloaded)|local error"
        r"|maintenance|mailbox \W?busy|internal (?:\w+ )?error|servfail"
        r"|(?:database|ldap|sql|backend) (?:\w+ )?(?:error|fail|unavailable|down)"
        r"|queue too long|(?:multiple|many) retries|long (?:time|failure period)",
    ),
)

BAD_ADDRESSES = Phrases(
    (
        "no-domain",
        rf"(?:domain|host){_IS}(?:{_MISSING}|not a valid)|find any host|nxdomain"
        rf"|{_UNKNOWN} (?:\w+ )?(?:domain|host)(?! \[?ipaddr)|null mx|no smtp service"
        r"|reserved by rfc|domain has no mx|domain (?:does not|doesn.t) accept (?:e-?)?mail(?! \w)",
    ),
    (
        "mailbox-disabled",
        rf"{_MAILBOX}(?:\(s\) account)?{_IS}{_OFF}|(?:{_OFF}|expired) {_MAILBOX}"
        rf"|(?:account|mailbox){_IS}expired|due to (?:long\S* )?inactivity"
        r"|no longer (?:on server|active|valid|accepts mail|in use)|has left the company"
        r"|mailbox (?:is )?(?:no longer available|not in use)"
        rf"|{_MAILBOX}{_IS}(?:archived|retired|dormant|blocked due to inactivity)",
    ),
    (
        "no-mailbox",
        rf"{_UNKNOWN} (?:(?:local|destination|final delivery|virtual|or illegal) )?"
        rf"{_MAILBOX}(?! error)|{_MAILBOX}{_IS}{_MISSING}|recipnotfound"
        r"|user (?!data)\S+ (?:unknown|does not exist)|user not local\W+please try|not our customer"
        r"|no (?:mail ?box|(?:account|user) (?:by|with)|such person)"
        r"|doesn.t have an? (?:\S+ )?account|not listed in .{0,30}(?:directory|address book)"
        r"|not have this user|not (?:a )?user of|marked as invalid"
        r"|(?:recipient|user|address) (?:\w+ )?(?:is )?not (?:here|registered|on this)"
        r"|no (?:longer (?:employed|works)|one (?:here|at this address))"
        r"|(?:recipient|destination) (?:address |domain )?(?:must contain a domain|not specified)"
        r"|(?:malformed|syntax error in) recipient"
        r"|recipientnotfound|nosuchuser|no (?:such )?recipient here|does ?n.?t have an account"
        r"|not a valid rfc.?5321 address|bad (?:recipient )?address syntax|mailbox unallocated"
        r"|unknown local.part|5\.1\.0 address rejected|ディレクトリには見つかりません"
        rf"|{_FOREIGN_MAILBOX}\b.{{0,45}}\b{_FOREIGN_MISSING}|unbekannter {_FOREIGN_MAILBOX}"
        # The stock text of a 550 counts only if no other reason follows it.
        r"|mailbox (?:is )?unavailable"
        r"(?!.*\b(?!local|state|smtp|error|code|rcpt|explanation|visit)[a-z]{4})",
    ),
)

# Beside these, a code or a phrase of a bad address proves nothing. Servers use both loosely.
ABOUT_SOMETHING_ELSE = re.compile(
    r"\b(?:"
    # our command, and not the address in it
    r"parameters?|arguments?|orcpt|sequence|need mail|duplicate|recipient count"
    # the sender, or that the message is a bounce
    r"|in mail from|from host|call.?(?:out|back)|batv|bounces|bounce (?:to )?address|for sending"
    r"|your domain"
    # the account from which we send
    r"|log ?in|invoice|payment|billing|sandbox|smtp account|for this (?:account|server)"
    # whom the server serves
    r"|not local(?!\W+please try)|only accepts|not verified|not responsible"
    # a state that passes, or a probe of another server that went wrong
    r"|mailbox (?:is )?locked(?! due to inactivity)|connect to"
    r"|(?:user|recipient|mailbox|account) look.?up (?:failed|failure|error)"
    r")\b"
)
# Postfix passes on another server's answer to its probe under 5.1.1, whatever that answer was.
QUOTES_A_PROBE = re.compile(r"undeliverable address: host .{0,60}\bsaid:")
# What shows that a reply is about the recipient, when "account" or "user" could be our own.
NAMES_RECIPIENT = re.compile(r"(?i)@|recipient|rcpt|mail ?box|address|to reach")
