"""Policies through the commands: check --route, its --connect, and the daemon's events."""

import base64

import pytest
import trustme
from sessions import AUTHORITY, trust

from support import refuse, server_context

SECRET = "s3cret"


@pytest.fixture
def relay(mta, net):
    trust(mta)
    mta.set(smtproutes=f":relay.test ann {SECRET}", rewritesender=":ann@provider.test")
    tls = server_context(AUTHORITY, "relay.test")
    return net.host("relay.test", tls=tls, also=["AUTH PLAIN"], RCPT=refuse("no"))


def test_connect_prints_the_dialogue_and_sends_nothing(mta, relay):
    output = mta.qsend("check", "--route", "a@x.test", "--connect")
    sent = [line[2:] for line in output.splitlines() if line.startswith("> ")]
    assert sent == [
        "EHLO qsend.test", "STARTTLS", "EHLO qsend.test", "AUTH PLAIN [secret]",
        "MAIL FROM:<ann@provider.test>", "RCPT TO:<a@x.test>", "QUIT",
    ]  # fmt: skip
    assert [each.split()[0] for each in relay.commands] == [each.split()[0] for each in sent]
    for line in ("< 220 stub.test ESMTP", "* TLSv1.3 verified", "< 250 2.1.5 ok"):
        assert line in output.splitlines()
    assert SECRET not in output
    assert base64.b64encode(f"\0ann\0{SECRET}".encode()).decode() not in output


def test_connect_fails_with_the_cause(mta, relay):
    [facts] = mta.json("check", "--route", "no@x.test", "--connect", status=1)
    assert "no such user" in facts["problem"] and "< 550 5.1.1 no such user" in facts["dialogue"]
    relay.replies["AUTH"] = "535 5.7.8 wrong"
    last = mta.qsend("check", "--route", "a@x.test", "--connect", status=1).splitlines()[-1]
    assert "the login failed" in last and "535 5.7.8 wrong" in last


def test_connect_tries_the_next_host(mta, net):
    net.dns.records["x.test", "MX"] = ["1 busy.test.", "2 free.test."]
    net.host("busy.test", MAIL="451 later")
    free = net.host("free.test")
    assert "Trying the next host" in mta.qsend("check", "--route", "a@x.test", "--connect")
    assert "MAIL FROM:<alice@qsend.test>" in free.commands


def test_domains_on_one_server_keep_their_own_policies(mta, net):
    """Mail without a policy must neither wait for that with one, nor lend it a connection."""
    peer = net.domain("open.test", tls=server_context(trustme.CA(), "mx.open.test"))
    net.dns.records["signed.test", "MX"] = ["1 mx.open.test."]
    net.dns.records[f"_{net.port}._tcp.mx.open.test", "TLSA"] = ["3 1 1 " + "0" * 64]
    net.dns.is_signed = lambda name: name != "open.test"
    [facts] = mta.json("check", "--route", "a@signed.test")
    assert (facts["tls"], facts["policies"]) == ("auto", {"mx.open.test": "dane"})
    assert "no certificate matches the TLSA records, and the policy is dane" in mta.qsend(
        "check", "--route", "a@signed.test", "--connect", status=1
    )
    mta.start()
    for count, domain in enumerate(["open", "signed", "open"], 1):
        mta.send(f"a@{domain}.test")
        events = mta.results(count)
    assert [(each["policy"], each["result"]) for each in events] == [
        ("may", "success"), ("dane", "deferral"), ("may", "success"),
    ]  # fmt: skip
    assert peer.recipients == ["a@open.test"] * 2


def test_requiretls_travels_on_or_bounces(mta, net):
    trust(mta)
    able = net.host("able.test", tls=server_context(AUTHORITY, "able.test"), also=["REQUIRETLS"])
    unable = net.host("unable.test", tls=server_context(AUTHORITY, "unable.test"))
    mta.send("a@able.test", "a@unable.test", tls_request="required")
    mta.once()
    assert able.inbox[0].mail.endswith(" REQUIRETLS") and not unable.count("MAIL")
    assert net.home.reports() == [("a@unable.test", "failed", "5.7.30")]
    assert b"Bring cake" not in net.home.inbox[0].data


def test_tls_required_after_our_own_fallback_defers(mta, net):
    net.domain("x.test", tls=None, MAIL="550 5.7.1 TLS required")
    mta.send("a@x.test")
    mta.once()
    assert [outcome[1] for outcome in mta.outcomes()] == ["deferral"]
