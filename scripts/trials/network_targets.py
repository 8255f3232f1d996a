"""Fuzz targets for what name servers, policy hosts and TLS servers send."""

import contextlib
import hashlib
import ipaddress
import ssl
from collections.abc import Callable

import dns.message
import dns.rrset
import trustme

from qsend.delivery.remote.dns import dns_wire
from qsend.delivery.remote.tls import dane_match, sts_policy
from qsend.delivery.remote.tls.tlsa import usable

_QUESTION = dns_wire.question("a.test", "MX")
_AUTHORITY = trustme.CA()


def _der(pem: trustme.Blob) -> bytes:
    return ssl.PEM_cert_to_DER_cert(pem.bytes().decode())


_ANCHOR = _der(_AUTHORITY.cert_pem)
_SERVER = _der(_AUTHORITY.issue_cert("mx.a.test").cert_chain_pems[0])


def dns_answers(data: bytes) -> None:
    """Records are fit for their readers, and a damaged answer never denies that there are any."""
    response = dns_wire.parse(data, _QUESTION)
    if not response or response.fault:
        return
    usable(tuple(record.value for record in response.records if record.kind == "TLSA"))
    for record in response.records:
        if record.kind in ("A", "AAAA"):
            ipaddress.ip_address(record.value)
        elif record.kind == "MX":
            assert record.value.split(" ", 1)[0].isdigit()
    without_additional = data[:10] + bytes(2) + data[12:]  # Damage there does no harm.
    try:
        dns.message.from_wire(without_additional, one_rr_per_rrset=True, ignore_trailing=True)
    except Exception:
        assert [record.kind for record in response.records] == ["CNAME"]
        assert not response.no_such_name and response.negative_ttl is None


def tlsa(data: bytes) -> None:
    """A record's bytes let a server pass only if they name its certificate or its authority."""
    if len(data) >= 3:
        records = usable((f"{data[0]} {data[1]} {data[2]} {data[3:].hex()}",))
        if not dane_match.objection([_SERVER, _ANCHOR], records, ("mx.a.test",)):
            assert data[0] in (2, 3) and len(data) >= 3 + 32
        assert data[0] == 3 or dane_match.objection([_SERVER, _ANCHOR], records, ("other.test",))


def certificates(data: bytes) -> None:
    """No change to a certificate makes it pass for another name, or for a pinned one."""
    anchored = (f"2 0 1 {hashlib.sha256(_ANCHOR).hexdigest()}",)
    pinned = (f"3 0 1 {hashlib.sha256(_SERVER).hexdigest()}",)
    assert dane_match.objection([data], (f"3 1 1 {'0' * 64}",), ())  # this reads its key
    for chain in ([data, _ANCHOR], [_SERVER, data]):
        assert dane_match.objection(chain, anchored, ("mx.b.test",))
    assert (data == _SERVER) == (not dane_match.objection([data], pinned, ()))


def mta_sts(data: bytes) -> None:
    """An id is plain, and a policy reads back the same once it is written out."""
    announced = sts_policy.announced_id(data.decode("latin-1").split("\n"))
    assert not announced or (announced.isascii() and announced.isalnum() and len(announced) <= 32)
    with contextlib.suppress(ValueError):
        policy = sts_policy.parse(data, "1", 0)
        assert policy.mode == "none" or policy.mx
        assert all(name.isascii() and "*" not in name.removeprefix("*.") for name in policy.mx)
        assert 0 <= policy.refresh_time <= policy.expires <= 31_557_600
        lines = ["version: STSv1", f"mode: {policy.mode}", f"max_age: {policy.max_age}"]
        written = "\n".join(lines + [f"mx: {name}." for name in policy.mx]).encode()
        assert sts_policy.parse(written, "1", 0) == policy


def _dns_response(*answers: tuple[str, str]) -> bytes:
    response = dns.message.make_response(dns.message.make_query("a.test", "MX", id=1))
    response.answer = [dns.rrset.from_text("a.test.", 60, "IN", *each) for each in answers]
    response.authority = [dns.rrset.from_text("test.", 60, "IN", "SOA", "a.test. b. 1 2 3 4 5")]
    return response.to_wire()


SEEDS: dict[Callable[[bytes], None], list[bytes]] = {
    dns_answers: [
        _dns_response(("CNAME", "b.test."), ("MX", "10 mx.a.test."), ("A", "192.0.2.1")),
        _dns_response(("AAAA", "::ffff:192.0.2.1"), ("TXT", '"a" "b"'), ("TLSA", "3 1 0 abcd")),
        # A DNAME whose target is compressed, as systemd-resolved sends it.
        _dns_response(("TYPE999", r"\# 2 c00e"), ("CNAME", "b.test.")).replace(
            b"\3\xe7", b"\0\x27"
        ),
    ],
    tlsa: [b"\3\0\1" + hashlib.sha256(_SERVER).digest(), b"\2\0\0" + _ANCHOR],
    certificates: [_SERVER, _ANCHOR],
    mta_sts: [
        b"v=STSv1; id=2026a; x=y\nv=spf1",
        b"version: STSv1\r\nmode: enforce\r\nmx: *.a.test\r\nmx: MX.b.test.\r\nmax_age: 86400\r\n",
    ],
}
