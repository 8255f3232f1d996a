"""DNS messages, which dnspython builds and reads, as the plain values that the resolver needs."""

from typing import NamedTuple

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.opcode
import dns.rcode
import dns.rdata
import dns.rdataclass
import dns.rdatatype
from dns.rdtypes.ANY.CNAME import CNAME
from dns.rdtypes.ANY.MX import MX
from dns.rdtypes.ANY.PTR import PTR
from dns.rdtypes.ANY.SOA import SOA
from dns.rdtypes.ANY.TLSA import TLSA
from dns.rdtypes.ANY.TXT import TXT
from dns.rdtypes.IN.A import A
from dns.rdtypes.IN.AAAA import AAAA

_EDNS_REFUSALS = dns.rcode.FORMERR, dns.rcode.NOTIMP, dns.rcode.BADVERS  # RFC 6891 section 7
_EDNS_PAYLOAD = 1232  # a datagram of this size needs no fragments
_ADDITIONAL_COUNT = slice(10, 12)  # ARCOUNT in the header (RFC 1035 section 4.1.1)

# The library imports a type's class on first use, which fails when descriptors have run out.
for _kind in (dns.rdatatype.NS, dns.rdatatype.DNAME, dns.rdatatype.OPT):
    dns.rdata.get_rdata_class(dns.rdataclass.IN, _kind)  # type: ignore[no-untyped-call]


class DnsQuestion(NamedTuple):
    name: dns.name.Name
    kind: dns.rdatatype.RdataType


class DnsRecord(NamedTuple):
    owner: str
    kind: str
    ttl: int
    value: str  # as in a zone file, but names have no final dot and TXT strings are joined


class DnsResponse(NamedTuple):
    code: dns.rcode.Rcode
    records: tuple[DnsRecord, ...] = ()  # of the answer section
    negative_ttl: int | None = None  # if there is an SOA to give one (RFC 2308 section 5)
    fault: str = ""  # why it neither gives records nor denies them
    is_truncated: bool = False
    is_authentic: bool = False  # validated by DNSSEC, if the server can be believed
    is_local: bool = False  # made up by the name server itself, as from /etc/hosts

    @property
    def no_such_name(self) -> bool:
        return self.code == dns.rcode.NXDOMAIN

    @property
    def is_empty(self) -> bool:
        """Whether it has neither a record nor a sign that there is none."""
        return not self.records and not self.no_such_name and self.negative_ttl is None

    @property
    def is_refusal(self) -> bool:
        return self.code == dns.rcode.REFUSED

    @property
    def may_refuse_edns(self) -> bool:
        return self.code in _EDNS_REFUSALS


def question(name: str, kind: str) -> DnsQuestion:
    """Raises ValueError for a name that DNS cannot hold. A backslash is no escape here."""
    labels = name.encode("latin-1").split(b".") if name else []
    try:
        absolute = dns.name.Name([*labels, b""])
    except dns.exception.DNSException:
        raise ValueError("not a valid name") from None
    return DnsQuestion(absolute, dns.rdatatype.from_text(kind))


def query(number: bytes, question: DnsQuestion, edns: bool) -> bytes:
    """AD in a query asks whether the answer was validated (RFC 6840 section 5.7)."""
    flags = dns.flags.RD | dns.flags.AD
    message = dns.message.make_query(*question, id=int.from_bytes(number), flags=flags)
    if edns:
        message.use_edns(payload=_EDNS_PAYLOAD)
    return message.to_wire()


def parse(packet: bytes, question: DnsQuestion) -> DnsResponse | None:
    """None for a packet that is no response to that question."""
    try:
        message = _read(packet)
    except dns.exception.DNSException:
        return None
    if not _is_response_to(question, message):
        return None
    code = message.rcode()
    if message.flags & dns.flags.TC:
        return DnsResponse(code, fault="gave no whole answer", is_truncated=True)
    if not _is_verdict(code):
        return DnsResponse(code, fault=f"gave {dns.rcode.to_text(code)}")
    response = _verdict(message)
    if message.errors and not _can_do_without_additional(packet, response):
        return _alias_only(response, question)
    if _is_referral(message, response):
        return DnsResponse(code, fault="does not recurse")
    return response


def _read(packet: bytes) -> dns.message.Message:
    return dns.message.from_wire(
        packet, one_rr_per_rrset=True, ignore_trailing=True, continue_on_error=True
    )


def _can_do_without_additional(packet: bytes, response: DnsResponse) -> bool:
    """Whether only the additional section is unreadable, as when a forwarder mangles EDNS.

    An empty response does need it, since its error code may be there (RFC 6891 section 6.1.3).
    """
    if response.is_empty:
        return False
    without_additional = bytearray(packet)
    without_additional[_ADDITIONAL_COUNT] = bytes(2)
    return not _read(bytes(without_additional)).errors


def _is_verdict(code: dns.rcode.Rcode) -> bool:
    return code in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN)


def _is_response_to(question: DnsQuestion, message: dns.message.Message) -> bool:
    if not message.flags & dns.flags.QR or message.opcode() != dns.opcode.QUERY:
        return False
    if not message.question:  # old servers leave the question out of an error
        return bool(message.flags & dns.flags.TC) or not _is_verdict(message.rcode())
    echo = [(each.name, each.rdtype, each.rdclass) for each in message.question]
    return echo == [(question.name, question.kind, dns.rdataclass.IN)]


def _verdict(message: dns.message.Message) -> DnsResponse:
    records = []
    for rrset in message.answer:
        for rdata in rrset:
            value = _value(rdata)
            if value is not None and rrset.rdclass == dns.rdataclass.IN:
                records.append(DnsRecord(_text(rrset.name), rrset.rdtype.name, rrset.ttl, value))
    negative_ttl = None
    for rrset in message.authority:
        for rdata in rrset:
            if isinstance(rdata, SOA):
                negative_ttl = min(rrset.ttl, rdata.minimum)
    # Names from /etc/hosts come as authoritative: from systemd-resolved with AD, although nothing
    # was validated, and from dnsmasq with a TTL of 0.
    has_ad = bool(message.flags & dns.flags.AD)
    has_no_ttl = bool(records) and not any(record.ttl for record in records)
    is_local = bool(message.flags & dns.flags.AA) and (has_ad or has_no_ttl)
    return DnsResponse(
        message.rcode(),
        tuple(records),
        negative_ttl,
        is_authentic=has_ad and not is_local,
        is_local=is_local,
    )


def _alias_only(response: DnsResponse, question: DnsQuestion) -> DnsResponse:
    """What can be used of a response in which some record could not be read.

    systemd-resolved compresses the target of a DNAME, which dnspython rejects (RFC 6672 section
    2.5). The CNAME that comes with it says all that we need. The rest may lack a record, so it is
    left out, and the resolver asks for the CNAME's target anew.
    """
    asked = _text(question.name)
    for record in response.records:
        if record.kind == "CNAME" and record.owner == asked:
            return DnsResponse(dns.rcode.NOERROR, (record,), is_authentic=response.is_authentic)
    return DnsResponse(response.code, fault="gave an answer that cannot be read")


def _is_referral(message: dns.message.Message, response: DnsResponse) -> bool:
    """Whether it only points to other servers (RFC 2308 section 2.2)."""
    if not response.is_empty:
        return False
    if message.flags & dns.flags.AA:
        return False
    names_servers = any(rrset.rdtype == dns.rdatatype.NS for rrset in message.authority)
    return names_servers or not message.flags & dns.flags.RA


def _text(name: dns.name.Name) -> str:
    return b".".join(name.labels[:-1]).lower().decode("latin-1")


def _value(rdata: dns.rdata.Rdata) -> str | None:
    """None for a type that we never ask for."""
    match rdata:
        case A() | AAAA():
            ip: str = rdata.address
            return ip.removeprefix("::ffff:") if "." in ip else ip  # mapped IPv4 as IPv4
        case MX():
            return f"{rdata.preference} {_text(rdata.exchange)}"
        case TLSA():
            return f"{rdata.usage} {rdata.selector} {rdata.mtype} {rdata.cert.hex()}"
        case TXT():
            return b"".join(rdata.strings).decode("latin-1")
        case CNAME() | PTR():
            return _text(rdata.target)
        case SOA():
            return _text(rdata.mname)
    return None
