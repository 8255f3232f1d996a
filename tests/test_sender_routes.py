"""control/senderroutes, fallbacks, client certificates, token commands, and their alerts."""

import asyncio
import base64
import os
import ssl
import tempfile
from pathlib import Path

import pytest
import trustme
import uvloop
from sessions import AUTHORITY, dial, locate, trust

from harness.waiting import wait_for
from qsend.cli.setup.set_and_reload import validate
from qsend.config.settings import load_settings
from qsend.delivery.remote.fallbacks import locate_all
from qsend.delivery.remote.hosts import HostFinder
from qsend.delivery.remote.smtp import tokens
from qsend.delivery.remote.smtp.dialer import Dialer
from qsend.demo.stubs import SmtpHandler
from qsend.errors import ConfigError
from support import refuse, server_context


@pytest.fixture(autouse=True)
def trusting(mta):
    trust(mta)


def provider(net, name, **options):
    return net.host(
        name, tls=server_context(AUTHORITY, name), also=["AUTH PLAIN XOAUTH2"], **options
    )


def credentials(argument):
    return base64.b64decode(argument.split()[1]).decode()


def users(peer):
    return [credentials(argument).split("\0")[1] for argument, _ in peer.logins]


def alerts(mta):
    return [event["text"] for event in mta.events("alert")]


@pytest.mark.parametrize(
    ("sender", "recipient", "way"),
    [
        ("a@shop.test", "x@qsend.test", ""),
        ("a@shop.test", "x@partner.test", "by-domain"),
        ("a@shop.test", "x@direct.test", "direct.test"),
        ("a@shop.test", "x@far.test", "shop"),
        ("Boss@shop.test", "x@far.test", "boss"),
        ("boss@shop.test-@[]", "x@far.test", "boss"),
        ("root@qsend.test", "x@far.test", "cron"),
        ("a@own.test", "x@far.test", "far.test"),
        ("", "x@far.test", "notices"),
        ("root@other.test", "x@far.test", "all"),
    ],
)
def test_the_order_of_routes(mta, sender, recipient, way):
    mta.set(
        smtproutes="partner.test:by-domain\ndirect.test:\n:all",
        senderroutes="shop.test:shop\nboss@shop.test:boss\nroot:cron\nown.test:\n<>:notices",
    )
    assert load_settings(mta.home.path).router.destination(recipient, "", sender).name == way


@pytest.mark.parametrize("refusal", ["535 5.7.8 wrong", "454 4.7.0 Too many login attempts"])
def test_accounts_at_one_provider_share_neither_connections_nor_trouble(mta, net, refusal):
    peer = provider(
        net, "relay.test", AUTH=lambda it: refusal if "bad" in credentials(it) else None
    )
    routes = [f"{user}.test:relay.test {user} secret" for user in ("bad", "one", "two")]
    mta.set(senderroutes="\n".join(routes), rewritesender=":ann@provider.test")
    mta.start()
    mta.send("a@far.test", sender="u@bad.test")
    wait_for(lambda: mta.events("pause"))
    [status] = mta.json("status")
    for count, user in enumerate(("one", "two"), 1):
        mta.send("a@far.test", sender=f"u@{user}.test")
        peer.wait(count)
    assert [user for user in users(peer) if user != "bad"] == ["one", "two"]
    assert all("login bad" in pause["reason"] for pause in status["pauses"])
    assert len(peer.clients) == len(peer.logins)


@pytest.mark.parametrize(
    "trouble",
    [None, {"AUTH": "535 5.7.8 wrong"}, {"RCPT": "451 4.3.0 later"}, {"STARTTLS": "454 no"}],
    ids=["no such name", "login", "deferral", "tls"],
)
def test_a_fallback_takes_over_under_its_own_login(mta, net, trouble):
    if trouble:
        provider(net, "first.test", **trouble)
    second = provider(net, "second.test")
    mta.set(smtproutes=":first.test one secret\nelse second.test two other")
    mta.send("a@far.test")
    mta.once()
    assert (second.recipients, users(second)) == (["a@far.test"], ["two"])


def test_a_fallback_gets_nothing_that_the_first_relay_takes_or_refuses(mta, net):
    first, second = provider(net, "first.test", RCPT=refuse("no")), provider(net, "second.test")
    mta.set(senderroutes="home.test:first.test one secret\nelse second.test two other")
    mta.send("a@far.test", "no@far.test")
    mta.once()
    assert first.recipients == ["a@far.test"] and not second.clients
    assert net.home.reports() == [("no@far.test", "failed", "5.1.1")]


def test_a_fallback_that_dns_is_silent_about_holds_nothing_up(mta, net):
    net.host("first.test")
    net.dns.records["second.test", "A"] = net.dns.records["second.test", "AAAA"] = "SILENCE"
    mta.set(smtproutes=":first.test\nelse second.test")
    settings = load_settings(mta.home.path)

    async def look_up():
        return await locate_all(
            settings.router.destination("a@x.test"), HostFinder(settings).locate
        )

    location = uvloop.run(look_up())
    assert [host.name for host in location.hosts] == ["first.test"]
    assert "second.test: no answer in time" in location.host_failures[0].text


@pytest.mark.parametrize(
    "text", ["else r.test", "x.test:\nelse r.test", ":r.test\nelse", ":r.test\nelse lmtp:/run/x"]
)
def test_a_fallback_that_cannot_work_names_its_line(mta, text):
    mta.set(senderroutes=text)
    with pytest.raises(ConfigError, match=f"^control/senderroutes:{len(text.splitlines())}: "):
        load_settings(mta.home.path)


@pytest.mark.parametrize(
    ("between", "is_stray"),
    [
        ("#:old.test:587 ann hunter1", True),
        ("# b.test: old.test\n\n# else older.test", True),
        ("#root:old.test", True),
        ("#a.test:old.test", False),
        ("# backup: spare.test", False),
        ("# https://help.test/smtp", False),
        ("# else older.test", False),
    ],
)
def test_check_names_a_fallback_whose_route_is_commented_out(mta, between, is_stray):
    mta.set(senderroutes=f"a.test:first.test\n{between}\nelse spare.test")
    number = len(between.splitlines()) + 2
    said = mta.qsend("check")
    assert (f"senderroutes:{number}: this else belongs to line 1," in said) == is_stray
    assert "hunter" not in said


def test_check_follows_a_senders_route_to_its_fallback(mta, net):
    provider(net, "first.test", AUTH="535 5.7.8 wrong")
    second = provider(net, "second.test")
    mta.set(senderroutes="shop.test:first.test one hunter1\nelse second.test two hunter2")
    [facts] = mta.json("check", "--route", "a@far.test", "S <orders@shop.test>", "--connect")
    assert "control/senderroutes" in facts["via"] and facts["sender"] == "orders@shop.test"
    assert facts["fallbacks"] == [f"second.test port {net.port}, as two"]
    assert "MAIL FROM:<orders@shop.test>" in second.commands and "hunter" not in str(facts)


def test_init_and_check_name_the_other_ways_that_mail_takes(mta):
    mta.set(smtproutes=":old.test\nelse spare.test", senderroutes=":other.test")
    assert "spare.test is still its fallback" in mta.qsend("init", "--relay", "new.test")
    assert "senderroutes: its empty key takes all senders" in mta.qsend("check")


def test_check_finds_the_new_secrets_exposed(mta):
    trustme.CA().issue_cert("a.test").private_key_and_cert_chain_pem.write_to_path(mta.path / "k")
    mta.set(senderroutes=":r.test\nelse s.test ann secret", tlsclientcert="k")
    for name in ("k", "control/senderroutes"):
        (mta.path / name).chmod(0o644)
    errors = [row["text"] for row in mta.json("check", status=1) if row["level"] == "error"]
    assert [text.split()[0] for text in errors] == [
        "control/senderroutes:",
        "control/tlsclientcert:",
    ]


@pytest.mark.parametrize("name", ["listencert", "tlsclientcert"])
def test_set_warns_of_an_exposed_key_which_may_be_kept_among_the_settings(mta, name):
    key = mta.path / "control/own.pem"
    trustme.CA().issue_cert("a.test").private_key_and_cert_chain_pem.write_to_path(key)
    key.chmod(0o644)
    [warning] = validate(mta.home, {name: b"control/own.pem"}).warnings
    assert warning == f"control/{name}: {key}: holds a secret that other users can read; chmod 600"
    key.chmod(0o600)
    mta.set(**{name: "control/own.pem"})
    assert "own.pem" not in mta.qsend("check")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a queue to another account")
@pytest.mark.parametrize(("mode", "words"), [(0o644, "chmod 600 and"), (0o600, "to read it;")])
def test_a_key_of_roots_must_be_handed_to_the_daemon(mta, mode, words):
    trustme.CA().issue_cert("a.test").private_key_and_cert_chain_pem.write_to_path(mta.path / "k")
    (mta.path / "k").chmod(mode)
    os.chown(mta.home.queue, 64000, 64000)
    [warning] = validate(mta.home, {"tlsclientcert": b"k"}).warnings
    assert warning.endswith(f"{words} chown --reference={mta.home.queue}")


@pytest.mark.parametrize("policy", ["encrypt", "verify", "may"])
def test_the_client_certificate_is_shown_to_a_relay_and_never_to_an_mx(mta, net, policy):
    clients = trustme.CA()
    clients.issue_cert("qsend.test").private_key_and_cert_chain_pem.write_to_path(mta.path / "k")
    context = server_context(AUTHORITY, "mx.far.test")
    clients.configure_trust(context)
    context.verify_mode = ssl.CERT_OPTIONAL
    shown = []

    def note_certificate(handler):
        shown.append(bool(handler.connection.getpeercert()))
        SmtpHandler.receive(handler)

    net.domain("far.test", tls=context, receive=note_certificate)
    mta.set(tlsclientcert="k", smtproutes="routed.test:mx.far.test", tlspolicy=f":{policy}")
    mta.start()
    for domain in ("routed.test", "far.test"):
        mta.send(f"a@{domain}")
        mta.drain()
    assert shown == [True, False]


def test_a_relays_trouble_is_an_alert_and_an_mx_hosts_is_not(mta, net):
    provider(net, "login.test", AUTH="535 5.7.8 wrong")
    net.host("own.test", tls=server_context(trustme.CA(), "own.test"))
    net.domain("far.test")
    mta.set(smtproutes="a.test:login.test u p\nb.test:own.test u p", tlspolicy="far.test:verify")
    mta.send("x@a.test", "x@b.test", "x@far.test")
    mta.once()
    login, tls = sorted(alerts(mta))
    assert "535 5.7.8 wrong" in login and len(mta.events("pause")) == 3
    assert "control/tlscafile" in tls and "own.test:encrypt" in tls


def test_a_relay_that_wants_a_login_is_an_alert(mta, net):
    for name in ("relay.test", "far.test"):
        net.host(name, MAIL="530 5.7.0 Authentication required")
    mta.set(smtproutes="a.test:relay.test")
    mta.send("x@a.test", "x@far.test")
    mta.once()
    [alert] = alerts(mta)
    assert "relay.test" in alert and "Authentication required" in alert


def test_a_relay_that_wants_a_certificate_gets_the_settings_name(mta, net):
    relay = provider(net, "relay.test")
    relay.tls.verify_mode = ssl.CERT_REQUIRED
    mta.set(smtproutes=":relay.test u p")
    mta.send("x@far.test")
    mta.once()
    assert "control/tlsclientcert" in mta.results()[0]["text"]


def test_a_fallback_that_has_suspended_our_account_bounces_nothing(mta, net):
    net.host("first.test", RCPT="451 4.3.0 not now")
    net.host("second.test", RCPT="550 account suspended")
    mta.set(smtproutes=":first.test\nelse second.test")
    mta.send("x@far.test")
    mta.once()
    assert [result for _, result, _ in mta.outcomes()] == ["deferral"]


@pytest.fixture
def runs():
    """A file that a token command can append to, whichever account runs it."""
    with tempfile.NamedTemporaryFile("r") as file:
        os.chmod(file.name, 0o666)
        yield file


def test_one_run_of_a_token_command_serves_a_burst(mta, net, runs):
    peer = provider(net, "relay.test")
    mta.set(smtproutes=f":relay.test ann xoauth2:echo >>{runs.name}; sleep 0.1; echo t0ken")
    settings = load_settings(mta.home.path)
    [host] = locate(mta, "far.test")[0].hosts

    async def bursts():
        dialer = Dialer(settings, print)
        for _ in range(2):
            for session in await asyncio.gather(*(dialer.open(host) for _ in range(3))):
                session.connection.abort("done")
        await asyncio.sleep(0)

    uvloop.run(bursts())
    assert len(peer.logins) == 6 and runs.read() == "\n"


def test_a_kept_token_that_has_expired_is_replaced_at_once(mta, net, runs):
    seen = []

    def once_each(argument):
        seen.append(argument)
        return "535 5.7.8 expired" if seen.count(argument) > 1 else None

    peer = provider(net, "relay.test", AUTH=once_each)
    mta.set(smtproutes=f":relay.test ann xoauth2:echo >>{runs.name}; wc -l <{runs.name}")
    settings = load_settings(mta.home.path)
    [host] = locate(mta, "far.test")[0].hosts

    async def twice():
        dialer = Dialer(settings, print)
        for _ in range(2):
            (await dialer.open(host)).connection.abort("done")
        await asyncio.sleep(0)

    uvloop.run(twice())
    assert len(peer.logins) == 3 and runs.read() == "\n\n"


def test_a_token_commands_complaint_is_logged_and_never_bounced(mta, net):
    provider(net, "relay.test")
    command = "echo invalid_grant >&2; exit 1"
    mta.set(smtproutes=f"far.test:relay.test ann xoauth2:{command}", queuelifetime=0)
    mta.send("a@far.test")
    mta.once()
    [bounce] = net.home.inbox
    assert "invalid_grant" in mta.log() and b"invalid_grant" not in bounce.data


def test_a_token_command_that_hangs_is_heard_and_its_token_is_masked(mta, net, monkeypatch):
    provider(net, "relay.test")
    mta.set(smtproutes=":relay.test ann xoauth2:echo t0ken; echo got t0ken, sign in >&2; sleep 60")
    monkeypatch.setattr(tokens, "_RUN_SECONDS", 1)
    dialled = dial(mta)
    assert "did not finish" in dialled.host_failures[0].text
    assert dialled.warnings == ["the token program says: got [secret], sign in"]


def test_a_token_commands_background_child_may_go_on_complaining(runs):
    child = f"until [ -s {runs.name} ]; do sleep 0.01; done; echo hm >&2; echo done >>{runs.name}"

    async def outlive():
        token = await tokens.Tokens(print).get(f"({child}) >/dev/null & echo t0ken")
        Path(runs.name).write_text("go\n")
        assert token.text == "t0ken"
        await asyncio.to_thread(wait_for, lambda: "done" in Path(runs.name).read_text())
        await asyncio.sleep(0.1)  # The child ends, and its pipe is closed.

    uvloop.run(outlive())
