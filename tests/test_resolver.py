"""The resolver against name servers that are slow, old, dead or lying."""

import asyncio
import contextlib
import os
import resource
import socket
import socketserver
import subprocess
import sys
import threading
import time

import dns.flags
import dns.message
import dns.rcode
import dns.rrset
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsend.cli.setup.route import dane_findings
from qsend.config.settings import load_settings
from qsend.delivery.remote.dns import (
    dns_wire,
    name_servers,
    query_limit,
    resolver,
    system_names,
    transport,
)
from qsend.delivery.remote.dns.resolver import Resolver
from qsend.delivery.remote.hosts import HostFinder
from qsend.delivery.remote.smtp.dialer import Dialer, NoSession
from qsend.demo.stubs import serve_in_background


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(transport, "WAITS", (0.05, 0.05, 0.05, 0.05, 0.05, 2))


def answering(query, ip="127.0.0.7"):
    response = dns.message.make_response(query, recursion_available=True)
    response.answer.append(dns.rrset.from_text(query.question[0].name, 60, "IN", "A", ip))
    response.flags |= dns.flags.AD
    return response


@pytest.fixture
def serve():
    """Starts a name server whose `script(query, by_tcp)` returns the responses to send."""

    def respond(server, packet, by_tcp):
        server.queries.append(query := dns.message.from_wire(packet))
        return [each.to_wire() for each in server.script(query, by_tcp)]

    class ByUdp(socketserver.BaseRequestHandler):
        def handle(self):
            for packet in respond(self.server, self.request[0], False):
                self.request[1].sendto(packet, self.client_address)

    class ByTcp(socketserver.StreamRequestHandler):
        def handle(self):
            query = self.rfile.read(int.from_bytes(self.rfile.read(2)))
            for packet in respond(self.server, query, True):
                self.wfile.write(len(packet).to_bytes(2) + packet)

    def start(script, place=("127.0.0.1", 0)):
        tcp = socketserver.TCPServer(place, ByTcp)
        udp = socketserver.UDPServer(tcp.server_address, ByUdp)
        for server in (tcp, udp):
            server.script, server.queries = script, []
            serve_in_background(stack.enter_context(server))
            stack.callback(server.shutdown)
        return udp

    with contextlib.ExitStack() as stack:
        yield start


def look_up(servers, *names):
    async def in_turn():
        asker = Resolver([getattr(each, "server_address", each) for each in servers])
        return [await asker.lookup(name, "A") for name in names]

    return [answer.records or answer.error for answer in asyncio.run(in_turn())]


def error(query, code, with_question=True):
    response = dns.message.make_response(query)
    response.use_edns(False)
    response.set_rcode(dns.rcode.from_text(code))
    response.question *= with_question
    return response


def slow(query, by_tcp):
    time.sleep(0.2)
    return [answering(query)]


def refuses_edns(query, by_tcp):
    return [error(query, "FORMERR", with_question=False) if query.edns >= 0 else answering(query)]


def drops_edns(query, by_tcp):
    return [answering(query)] * (query.edns < 0)


def truncates(query, by_tcp):
    response = answering(query, "127.0.0.7" if by_tcp else "127.0.0.66")
    response.flags |= 0 if by_tcp else dns.flags.TC
    return [response]


def is_raced_by_a_forger(query, by_tcp):
    wrong_number = answering(query, "127.0.0.66")
    wrong_number.id ^= 1
    wrong_name = answering(dns.message.make_query("else.test", "A", id=query.id), "127.0.0.66")
    stray = answering(query)
    stray.answer.append(dns.rrset.from_text("else.test.", 60, "IN", "A", "127.0.0.66"))
    return [wrong_number, wrong_name, query, stray]


@pytest.mark.parametrize(
    "script", [slow, refuses_edns, drops_edns, truncates, is_raced_by_a_forger]
)
def test_awkward_name_servers(serve, script):
    assert look_up([serve(script)], "a.test") == [("127.0.0.7",)]


@pytest.mark.parametrize("script", [refuses_edns, drops_edns])
def test_an_old_server_is_remembered(serve, script):
    server = serve(script)
    look_up([server], "a.test", "b.test")
    assert {q.edns for q in server.queries if q.question[0].name.labels[0] == b"b"} == {-1}


@pytest.mark.parametrize("has_answered", [True, False])
def test_a_slow_domain_does_not_turn_edns_off(serve, monkeypatch, has_answered):
    """The server has its answer only by the first try without EDNS, and replies to that one."""
    monkeypatch.setattr(transport, "WAITS", (1, 0.01, 0.01, 20))

    def script(query, _):
        is_slow = query.question[0].name.labels[0] == b"slow"
        is_ready = any(each.edns < 0 for each in server.queries)
        return [answering(query)] * (is_ready or not is_slow)

    server = serve(script)
    names = ["quick.test"] * has_answered + ["slow.test", "next.test"]
    assert look_up([server], *names) == [("127.0.0.7",)] * len(names)
    assert server.queries[-1].edns == 0


def test_a_refusal_is_asked_again(serve):
    def script(query, _):
        return [error(query, "REFUSED") if len(server.queries) < 3 else answering(query)]

    server = serve(script)
    assert look_up([server], "a.test") == [("127.0.0.7",)]


def response_with(*records):
    """An answer about the MX of a.x.test. Each record is a type's number and its bytes."""
    question = dns_wire.question("a.x.test", "MX")
    packet = b"id\x81\x80\0\1\0%c\0\0\0\0" % len(records)
    packet += dns_wire.query(b"id", question, edns=False)[12:]
    for kind, data in records:
        packet += b"\xc0\x0c\0%c\0\1\0\0\0\1\0%c%b" % (kind, len(data), data)
    return dns_wire.parse(packet, question)


def test_a_record_that_cannot_be_read_is_never_taken_for_none():
    dname, cname, mx, bad_mx = (39, b"\xc0\x10"), (5, b"\xc0\x0e"), (15, b"\0\1\0"), (15, b"\0")
    assert response_with(dname, cname).records[-1].value == "x.test"
    assert [record.kind for record in response_with(cname, mx, bad_mx).records] == ["CNAME"]
    assert "cannot be read" in response_with(mx, bad_mx).fault


OPT = b"\0\0\x29\x04\xd0\0\0\0\0\0\0"
SHORT_AAAA = b"\xc0\x0c\0\x1c\0\1\0\0\0\x3c\0\4\1\2\3\4"


@pytest.mark.parametrize(("count", "additional"), [(1, b""), (1, SHORT_AAAA), (2, OPT * 2)])
def test_a_mangled_additional_section_spoils_only_an_empty_response(count, additional):
    def read(response):
        packet = bytearray(response.to_wire() + additional)
        packet[11] = count
        return dns_wire.parse(bytes(packet), dns_wire.question("x.test", "A"))

    response = dns.message.make_response(dns.message.make_query("x.test.", "A"), True)
    assert "cannot be read" in read(response).fault
    response.answer.append(dns.rrset.from_text("x.test.", 60, "IN", "A", "127.0.0.7"))
    assert [record.value for record in read(response).records] == ["127.0.0.7"]


@pytest.mark.parametrize("code", ["", "SERVFAIL", "REFUSED"])
def test_a_bad_server_gives_way_and_a_silent_one_goes_last(serve, monkeypatch, code):
    monkeypatch.setattr(transport, "WAITS", (0.5, 5))
    bad = serve(lambda query, _: [error(query, code)] if code else [])
    good = serve(lambda query, _: [answering(query)])
    assert look_up([bad, good], "a.test", "b.test") == [("127.0.0.7",)] * 2
    assert len(bad.queries) == (2 if code else 1)


def test_errors_name_their_cause(serve, monkeypatch):
    monkeypatch.setattr(transport, "WAITS", (0.3,))
    with socket.socket(type=socket.SOCK_DGRAM) as closed:
        closed.bind(("127.0.0.1", 0))
        nobody = closed.getsockname()
    for server, words in (
        (nobody, "the name server cannot be reached (Connection refused)"),
        (serve(lambda *_: []), "no answer from the name server"),
        (serve(lambda query, _: [error(query, "FORMERR")]), "the name server gave FORMERR"),
        (serve(lambda query, by_tcp: [] if by_tcp else truncates(query, False)), "over TCP"),
    ):
        assert words in look_up([server], "a.test")[0]


NS, SOA = ("NS", "ns.test."), ("SOA", "ns.test. root.test. 1 1 1 1 1")


@pytest.mark.parametrize(
    ("flags", "authority", "is_negative"),
    [
        ("RA", [], True),
        ("RA", [NS, SOA], True),
        ("AA", [NS], True),
        ("", [SOA], True),
        ("", [], False),
        ("", [NS], False),
        ("RA", [NS], False),  # a forwarder passing on a referral
    ],
)
def test_a_referral_does_not_deny_a_record(serve, flags, authority, is_negative):
    def script(query, _):
        response = dns.message.make_response(query)
        response.flags |= dns.flags.from_text(flags)
        response.authority += [dns.rrset.from_text("test.", 60, "IN", *each) for each in authority]
        return [response]

    expected = "" if is_negative else "the name server does not recurse"
    assert look_up([serve(script)], "a.test") == [expected]


def test_an_error_code_in_the_edns_record_is_an_error(serve):
    """The header's part of BADVERS reads as NOERROR (RFC 6891 section 6.1.3)."""

    def script(query, _):
        if query.edns < 0:
            return [answering(query)]
        response = dns.message.make_response(query, recursion_available=True)
        response.set_rcode(dns.rcode.BADVERS)
        return [response]

    assert look_up([serve(script)], "a.test") == [("127.0.0.7",)]


def test_a_datagram_that_is_larger_than_we_asked_for(serve):
    def script(query, _):
        response = answering(query)
        response.request_payload = 9000
        response.answer.insert(0, dns.rrset.from_text("b.test.", 1, "IN", "TXT", '"abcd" ' * 900))
        return [response]

    assert look_up([serve(script)], "a.test") == [("127.0.0.7",)]


def test_a_server_that_stalls_on_tcp_does_not_block_the_next(serve, monkeypatch):
    monkeypatch.setattr(transport, "WAITS", (0.05, 0.6))

    def stalls(query, by_tcp):
        time.sleep(0.8 * by_tcp)
        return [] if by_tcp else truncates(query, False)

    assert look_up([serve(stalls), serve(truncates)], "a.test") == [("127.0.0.7",)]


def test_tlsa_records_are_not_asked_of_a_server_whose_word_does_not_count(serve):
    """Or a bad signature, which the first server reports, would pass for "no DANE"."""
    validating = serve(lambda query, _: [error(query, "SERVFAIL")])
    distant = serve(lambda query, _: [answering(query)])

    async def ask():
        asker = Resolver([validating.server_address, distant.server_address])
        asker.servers()[1].is_trusted = False
        return await asker.lookup("_25._tcp.a.test", "TLSA")

    assert "SERVFAIL" in asyncio.run(ask()).error


@pytest.fixture
def resolv_conf(tmp_path, monkeypatch):
    monkeypatch.setattr(name_servers, "RESOLV_CONF", path := tmp_path / "resolv.conf")
    return path


def test_a_changed_resolv_conf_is_followed(serve, resolv_conf, monkeypatch):
    first = serve(lambda query, _: [answering(query, "127.0.0.7")])
    port = first.server_address[1]
    serve(lambda query, _: [answering(query, "127.0.0.8")], ("127.0.0.2", port))
    monkeypatch.setattr(name_servers, "SYSTEM_PORT", port)

    async def before_and_after():
        asker = Resolver([])
        before = await asker.lookup("a.test", "A")  # without the file, 127.0.0.1 is asked
        resolv_conf.write_text("# ours\nsearch lan\nnameserver junk\nnameserver 127.0.0.2;new\n")
        await asyncio.sleep(1.05)
        return before.records + (await asker.lookup("a.test", "A")).records

    assert asyncio.run(before_and_after()) == ("127.0.0.7", "127.0.0.8")


@pytest.mark.parametrize(
    ("options", "configured", "expected"),
    [
        ("edns0", [], [False, True]),
        ("edns0 trust-ad", [], [True, True]),
        ("trust-ad", [("192.0.2.1", 53), ("192.0.2.2", 53)], [True, False]),
    ],
)
def test_whose_ad_bit_counts(resolv_conf, options, configured, expected):
    resolv_conf.write_text(f"nameserver 192.0.2.1\nnameserver ::1\noptions {options}\n")
    assert [server.is_trusted for server in Resolver(configured).servers()] == expected


@pytest.mark.parametrize(("options", "is_trusted"), [("ndots:0", False), ("trust-ad", True)])
def test_dockers_forwarder_needs_trust_ad(resolv_conf, options, is_trusted):
    resolv_conf.write_text(f"nameserver 127.0.0.11\noptions {options}\n")
    assert Resolver([]).servers()[0].is_trusted == is_trusted


def test_check_says_why_dockers_forwarder_does_not_count(mta, resolv_conf, net):
    mta.set(resolvers=f"127.0.0.11:{net.dns.port}")  # it is not asked
    assert "is Docker's" in next(dane_findings(load_settings(mta.home.path))).text


@pytest.mark.parametrize("is_trusted", [True, False])
def test_a_distant_servers_ad_bit_is_ignored(serve, is_trusted):
    async def is_secure():
        asker = Resolver([serve(lambda query, _: [answering(query)]).server_address])
        asker.servers()[0].is_trusted = is_trusted
        return (await asker.lookup("a.test", "A")).is_secure

    assert asyncio.run(is_secure()) == is_trusted


def test_a_relay_in_the_hosts_file_needs_no_dns(mta, net, resolv_conf, monkeypatch):
    monkeypatch.setattr(name_servers, "SYSTEM_PORT", net.dns.port)
    real = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *more, **k: real("127.0.0.1", *more, **k))
    net.dns.records |= {("relay.test", "A"): "SERVFAIL", ("_mta-sts.relay.test", "TXT"): "SILENCE"}
    mta.set(resolvers="", smtproutes=":relay.test")
    settings = load_settings(mta.home.path)
    warnings = []
    locating = HostFinder(settings, warnings.append).locate(settings.router.destination("a@x.test"))
    [host] = asyncio.run(asyncio.wait_for(locating, 2)).hosts
    assert (host.ip, host.session_policy.tls_level) == ("127.0.0.1", "may")
    assert "DANE and MTA-STS records of the relay relay.test" in warnings[0]


@pytest.fixture
def system(mta, net, resolv_conf, monkeypatch):
    """Relays are looked up by `system(name)`, which stands in for the C library."""
    real = socket.getaddrinfo

    def use(script, **settings):
        def getaddrinfo(name, *more, **options):
            return real(name if name[0].isdigit() else script(name), *more, **options)

        monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
        monkeypatch.setattr(name_servers, "SYSTEM_PORT", net.dns.port)
        mta.set(resolvers="", tlspolicy=":may", **settings)
        return load_settings(mta.home.path)

    return use


@pytest.mark.parametrize(
    ("relay", "asked"),
    [
        ("relay.test", "relay.test"),
        ("relay.test.:587", "relay.test."),
        ("smtps://relay.test.", "relay.test."),
        ("[relay.test]:587", "relay.test"),
        ("[relay.test.]", "relay.test."),
        ("listed.test.", "listed.test"),  # With its dot, it would not be found in /etc/hosts.
    ],
)
def test_a_relays_final_dot_turns_the_search_list_off(system, monkeypatch, tmp_path, relay, asked):
    (tmp_path / "hosts").write_text("127.0.0.9 listed.test\n")
    monkeypatch.setattr(system_names, "HOSTS_FILE", tmp_path / "hosts")
    settings = system({asked: "127.0.0.9"}.__getitem__, smtproutes=f":{relay}")
    location = asyncio.run(HostFinder(settings).locate(settings.router.destination("a@x.test")))
    assert [(host.name, host.ip) for host in location.hosts] == [(asked.rstrip("."), "127.0.0.9")]


def test_silent_relays_do_not_hold_up_another(system):
    over = threading.Event()

    def script(name):
        if name != "r40.test":
            over.wait(60)
        return "127.0.0.9"

    settings = system(script, smtproutes="\n".join(f"d{n}.test:r{n}.test" for n in range(41)))

    async def last_of_all():
        finder = HostFinder(settings)
        destinations = [settings.router.destination(f"a@d{n}.test") for n in range(41)]
        *silent, last = [asyncio.create_task(finder.locate(each)) for each in destinations]
        assert (await last).hosts and not any(task.done() for task in silent)
        over.set()
        await asyncio.gather(*silent)

    asyncio.run(last_of_all())


def test_a_relay_is_found_when_the_system_gives_up_on_a_busy_server(system, net):
    def script(name):
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")

    relay = net.host("relay.test")
    settings = system(script, smtproutes=":relay.test")
    location = asyncio.run(HostFinder(settings).locate(settings.router.destination("a@x.test")))
    assert [host.ip for host in location.hosts] == [relay.ip]


def test_unanswered_queries_share_sockets_and_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(resolver, "_CACHE_ENTRIES", 100)
    monkeypatch.setattr(transport, "WAITS", (0.5,))
    monkeypatch.setattr(query_limit, "USUAL_PLACES", 2000)

    async def flood(place):
        asker, before = Resolver([place]), len(os.listdir("/proc/self/fd"))
        waiting = asyncio.gather(*(asker.lookup(f"d{n}.test", "MX") for n in range(1000)))
        await asyncio.sleep(0.3)
        assert 0 < len(os.listdir("/proc/self/fd")) - before <= 4
        assert all(answer.error for answer in await waiting)
        assert len(os.listdir("/proc/self/fd")) <= before and len(asker._cache) <= 100

    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        asyncio.run(flood(silent.getsockname()))


def test_a_lack_of_descriptors_is_ours_and_is_not_remembered(mta, net):
    net.domain("x.test")
    net.domain("y.test")
    settings, limits = load_settings(mta.home.path), resource.getrlimit(resource.RLIMIT_NOFILE)
    x, y = (settings.router.destination(f"a@{name}.test") for name in "xy")

    async def run_short():
        finder = HostFinder(settings)
        [host] = (await finder.locate(x)).hosts
        resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
        try:
            [host_failure] = (await finder.locate(y)).host_failures
            with pytest.raises(NoSession) as failure:
                await Dialer(settings, print).open(host)
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        assert host_failure.status == failure.value.result.status == "4.3.0"
        assert (await finder.locate(y)).hosts

    asyncio.run(run_short())


@given(st.binary(max_size=6), st.lists(st.sampled_from([1, 5, 6, 15, 16, 28, 52])), st.binary())
def test_no_packet_breaks_the_parser(counts, kinds, data):
    question = dns_wire.question("x.test", "MX")
    echo = dns_wire.query(b"id", question, edns=False)[12:]
    records = b"".join(
        b"\xc0\x0c\0%c\0\1\0\0\0\1\0%c%b" % (k, len(data[:99]), data[:99]) for k in kinds
    )
    for numbers in (counts, b"\0%c\0\0\0\0" % min(len(kinds), 255)):
        response = dns_wire.parse(b"id\x81\x80\0\1" + numbers + echo + records, question)
        assert response is None or all(record.owner == "x.test" for record in response.records)


@pytest.mark.skipif(os.geteuid() or not os.path.exists("/sbin/ip"), reason="needs root and ip")
def test_a_secondary_address_is_this_host():
    """In a network of its own, where a service may bind any address, as for failover."""
    script = """
        ip link set lo up && ip link add one type veth peer name two && ip link set one up || exit 9
        ip address add 192.0.2.1/24 dev one && ip address add 192.0.2.2/24 dev one
        ip address add 2001:db8::1/64 dev one nodad && ip address add 2001:db8::2/64 dev one nodad
        echo 1 | tee /proc/sys/net/ipv[46]/ip_nonlocal_bind >/dev/null
        exec "$0" -c 'from qsend.delivery.remote.hosts import is_own_address as own
print(*(own(f"{net}{n}") for net in ("192.0.2.", "2001:db8::") for n in (1, 2, 3)))'
    """
    done = subprocess.run(
        ["unshare", "-n", "sh", "-c", script, sys.executable], capture_output=True
    )
    if done.returncode == 9 or b"unshare" in done.stderr:
        pytest.skip("cannot make a network namespace with a link")
    assert done.stdout.split() == [b"True", b"True", b"False"] * 2, done.stderr
