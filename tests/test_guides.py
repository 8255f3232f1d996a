"""The manual's guides, run from their own text against stubs on loopback."""

import base64
import json
import re
import smtplib
import ssl
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import dkim
import pytest
from guides import FOLLOWED, ROOT, blocks_by_heading, follows
from sessions import AUTHORITY, trust

from harness.waiting import free_port, wait_for
from support import ALICE, LETTER, TESTS, refuse, server_context

AWAY = b"From: ann@far.test\nSubject: Out of office\nAuto-Submitted: auto-replied\n\nBack in May.\n"
# Root's daemon runs programs as nobody, who may be unable to reach this checkout or its Python.
AS_ITSELF = "import qsend.process as m; m._never_root = dict"

# Sections that no test here follows: how many blocks each has, and the file that runs them.
FOLLOWED_ELSEWHERE = {
    ("docs/beside-an-mta.md", "Mailboxes in Dovecot"): (2, "tests/test_dovecot.py"),
    ("docs/beside-an-mta.md", "Two hosts behind Postfix"): (2, "tests/test_two_hosts.py"),
    ("docs/beside-an-mta.md", "Retiring a host"): (3, "tests/test_two_hosts.py"),
    ("docs/container.md", "In a container"): (1, "tests/test_container.py"),
    ("docs/container.md", "Changing a setting"): (1, "tests/test_container.py"),
    ("docs/container.md", "Without root, and read-only"): (1, "tests/test_container.py"),
    ("docs/install.md", "Installing"): (1, "tests/installed_host.py"),
    ("docs/install.md", "If the host has another MTA"): (1, "tests/installed_host.py"),
    ("docs/install.md", "Packages for other hosts"): (2, "tests/installed_host.py"),
}
# Each of these has one block, which means nothing without a booted systemd.
NOT_RUN = {
    ("docs/install.md", "The service"),
    ("docs/install.md", "Its sandbox"),
    ("docs/install.md", "Sending from a sandboxed service"),
    ("docs/install.md", "A change of Python"),
}


def test_every_block_of_every_guide_is_accounted_for():
    table = (ROOT / "README.md").read_text().partition("| Guide |")[2].partition("\n\n")[0]
    pages = {"README.md", *re.findall(r"\((docs/[\w-]+\.md)\)", table)}
    assert "docs/provider.md" in pages
    left = {
        (page, heading): len(blocks)
        for page in pages
        for heading, blocks in blocks_by_heading(page).items()
        if (page, heading) not in FOLLOWED - FOLLOWED_ELSEWHERE.keys()
    }
    elsewhere = {section: count for section, (count, _) in FOLLOWED_ELSEWHERE.items()}
    assert left == elsewhere | dict.fromkeys(NOT_RUN, 1)
    for _, file in FOLLOWED_ELSEWHERE.values():
        assert (ROOT / file).exists()


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text().partition("## Documentation")[2]
    pages = [f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md")]
    assert sorted(re.findall(r"\((docs/.*?)\)", readme)) == sorted(pages)


def provider_at(name, net):
    """A server that takes any login, over TLS."""
    tls = server_context(AUTHORITY, name)
    return net.host(name, tls=tls, also=["AUTH PLAIN XOAUTH2"])


@pytest.fixture
def provider(net, mta, guide):
    trust(mta)
    guide.changes[":587"] = f":{net.port}"
    return provider_at("smtp.relay.test", net)


def last_login(server):
    """The user and the secret."""
    argument, is_secure = server.logins[-1]
    assert is_secure
    credentials = base64.b64decode(argument.split()[1]).decode()
    return tuple(re.split("[\0\1]", credentials.strip("\0\1")))


def is_signed(message, records):
    """By dkimpy, with the given records as dkim-key prints them."""
    name, _, strings = records.partition(" IN TXT ")
    record = "".join(re.findall(r'"(.*?)"', strings)).encode()
    content = message.data.replace(b"\n", b"\r\n")
    return dkim.verify(content, dnsfunc=lambda asked, **_: record * (asked == name.encode()))


# README.md and provider.md


@follows("README.md", "qsend")
def test_the_readme(guide, mta, provider):
    guide.skip("scripts/demo")  # test_project.py has the demo, and the other line runs this suite.
    guide.changes["scripts/install"] = "true"  # It needs root; .ci/try-install runs it.
    guide.run("secret\n")
    assert "Nothing was sent" in guide.run()
    mta.once()
    assert provider.recipients == ["you@relay.test"]


@follows(
    "docs/provider.md",
    *("Set it up", "Try it", "Change it later", "A second account", "A fallback provider"),
)
def test_a_provider(guide, mta, net, provider):
    guide.run("secret\n")
    guide.run()
    mta.start()
    assert last_login(provider) == ("you@relay.test", "secret")
    assert (provider.wait().sender, provider.recipients) == ("you@relay.test", ["you@relay.test"])
    assert b'From: "alice at host.home.test" <you@relay.test>' in provider.wait().data

    assert "you@relay.test ********" in guide.run("renewed\n")
    mta.send("backup@host.home.test", sender="kept@relay.test")
    assert provider.wait(2).recipients == ["ann@far.test"]
    assert provider.wait(2).sender == "kept@relay.test"
    assert last_login(provider) == ("you@relay.test", "renewed")

    assert "MAIL FROM:<orders@shop.home.test>" in guide.run()
    assert last_login(provider) == ("orders@shop.home.test", "the password")

    fallback = provider_at("smtp.far.test", net)
    provider.replies["AUTH"] = "535 5.7.8 wrong"
    guide.run()
    mta.send("ann@far.test")
    assert fallback.wait().sender == "you@relay.test"
    assert last_login(fallback) == ("apikey", "another password")
    assert (
        "mail cannot leave by smtp.relay.test" in wait_for(lambda: mta.events("alert"))[0]["text"]
    )


@follows("docs/provider.md", "Gmail", "Microsoft 365", "Amazon SES", "SendGrid")
def test_the_settings_for_four_providers(guide, mta, provider):
    """This shows that qsend does as the page says, not that the providers accept it."""
    servers = ("smtp.gmail.com", "smtp.office365.com", "email-smtp.us-west-2.amazonaws.com")
    guide.changes |= dict.fromkeys((*servers, "smtp.sendgrid.net"), "smtp.relay.test")
    guide.changes["/usr/local/bin/get-token"] = "echo token"
    for login in (
        ("you@relay.test", "secret"),
        ("user=you@relay.test", "auth=Bearer token"),
        ("SMTP-USER", "secret"),
        ("apikey", "secret"),
    ):
        for name in ("smtproutes", "rewritesender"):
            (mta.path / "control" / name).unlink(missing_ok=True)
        guide.run("secret\n")
        [route] = mta.json("check", "--route", "ann@far.test", "--connect")
        assert "> MAIL FROM:<you@relay.test>" in route["dialogue"]
        assert last_login(provider) == login
    assert route["per_minute"] == 30


# direct.md


def publish(net, text):
    """Records as the page and dkim-key write them."""
    for name, kind, value in re.findall(r"(?m)^(\S+)\. +(?:IN )?(\w+) +(.*)", text):
        net.dns.records[name, kind] = [value]


@follows(
    "docs/direct.md",
    *("Name the host and make a key", "Publish the records", "Check it and send"),
    *("Slow down for one domain", "Replace a key"),
)
def test_direct_delivery(guide, mta, net, far):
    guide.changes |= {"192.0.2.1": "127.0.0.9", "1.2.0.192": "9.0.0.127"}
    mta.start()
    first_key = guide.run().splitlines()[-1]
    publish(net, guide.take())
    publish(net, first_key)
    traced = threading.Event()
    far.replies["DOT"] = lambda _: traced.wait(60) and None  # So trace finds it in the queue.
    checked = guide.run()
    traced.set()
    # The one warning is of allowloopbackmx, which the stubs need.
    assert checked.count("\nok: ") == 6 and "0 errors, 1 warning" in checked
    assert is_signed(far.wait(), first_key)

    guide.run()
    assert (mta.path / "control/ratelimit").read_text() == "far.test:60\n"

    publish(net, second_key := guide.run())
    guide.run()
    mta.qsend("inject", "root", input=b"Subject: from cron\n")
    assert is_signed(net.home.wait(), second_key)
    assert net.home.wait().data.count(b"DKIM-Signature") == 1


# beside-an-mta.md. test_postfix.py follows the first section too, with a real Postfix.


@follows("docs/beside-an-mta.md", "Beside Postfix", "Beside qmail-smtpd")
def test_beside_an_mta(guide, mta, net, far):
    port = free_port()
    guide.changes |= {":2525": f":{port}", "]:25\n": f"]:{net.port}\n", "192.0.2.": "127.0.2."}
    assert guide.take().endswith(f"relayhost = [127.0.0.1]:{port}\n")
    mta.set(**dict(re.findall(r"# control/(\w+)\n(.*)", guide.take())))
    del net.dns.records["home.test", "A"]  # Only the route leads to the MTA.
    mta.start()
    with smtplib.SMTP("127.0.0.1", port, "mta.test") as client:
        client.sendmail(ALICE, ["ann@far.test", "nobody@far.test"], LETTER.decode())
    net.home.wait()
    assert net.home.reports() == [("nobody@far.test", "failed", "5.1.1")]

    variable = guide.take().strip()
    (guide.directory / "envelope").write_text(f"F{ALICE}\0Tbob@far.test\0\0")
    guide.shell(f"{variable}; $QMAILQUEUE 1<envelope", LETTER.decode())
    assert far.wait(2).recipients == ["bob@far.test"]
    assert variable in guide.take().replace('"', "")  # The rules are tcpserver's to read.


# applications.md


class HookHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        reports = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.server.status == 204:
            self.server.reports += reports
        self.send_response(self.server.status)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def hook():
    """It has its port, but refuses connections until `start`."""
    with HTTPServer(("127.0.0.1", 0), HookHandler, bind_and_activate=False) as server:
        server.server_bind()
        server.reports, server.status = [], 204
        thread = threading.Thread(target=server.serve_forever, args=[0.01], daemon=True)
        server.start = lambda: (server.server_activate(), thread.start())
        yield server
        if thread.is_alive():
            server.shutdown()


@follows("docs/applications.md", "Bounces as JSON, to a web hook")
def test_bounces_reach_the_web_hook(guide, mta, far, hook):
    program = guide.directory / "post-bounce"
    guide.changes |= {
        "/usr/local/bin/post-bounce": program,
        "127.0.0.1:8000": f"127.0.0.1:{hook.server_port}",
        "app.example.org": "qsend.test",
    }
    (guide.directory / "message").write_bytes(LETTER)
    guide.run()
    mta.set(aliases=guide.take())
    program.write_text(guide.take())
    program.chmod(0o755)

    def deferrals():
        return [each["reply"] for each in mta.events("result") if each["result"] == "deferral"]

    # Our own bounce waits while the hook is down, and then while it fails.
    mta.start_faulty(AS_ITSELF)
    assert "Connection refused" in wait_for(deferrals)[0]
    hook.status = 503
    hook.start()
    mta.flush()
    assert "503" in wait_for(lambda: deferrals()[1:])[0]
    hook.status = 204
    mta.flush()
    mta.drain()
    [ours] = hook.reports
    assert (ours["address"], ours["class"]) == ("nobody@far.test", "bad-address")
    assert (ours["message_id"], ours["envid"]) == ("<tea@home.test>", "order-7")
    assert set(json.loads(guide.take())[0]) == set(ours)

    # A later hop names the address that it forwarded to, and VERP the one that was written.
    return_path = far.wait().sender
    mta.send(return_path, sender="", content=(TESTS / "golden/qsbmf.eml").read_bytes())
    mta.send(return_path, sender="", content=AWAY)
    mta.drain()
    [_, theirs] = hook.reports
    assert (theirs["address"], theirs["recipient"]) == ("ann@far.test", "bob@far.test")
    assert len(deferrals()) == 2 and not mta.maildir()


@follows("docs/applications.md", "Handing mail in", "A mailing list")
def test_an_application_posts_to_a_list(guide, mta, net, far):
    port = free_port()
    members = guide.directory / "news"
    members.write_text("ann@far.test\nnobody@far.test\n")
    guide.changes |= {":2525": f":{port}", "/etc/mail/news": members}
    mta.start()
    guide.run()
    guide.run()
    with smtplib.SMTP("127.0.0.1", port, "app.test") as client:
        client.sendmail(ALICE, "news@qsend.test", LETTER.decode())
    assert far.wait().sender == "owner-news@qsend.test"
    assert net.home.wait().recipients == ["you@home.test"]
    assert net.home.reports() == [("nobody@far.test", "failed", "5.1.1")]


@follows("docs/applications.md", "Not mailing dead addresses")
def test_a_dead_address_is_asked_for_once(guide, mta, net, far):
    guide.run()
    for _ in range(2):
        mta.send("nobody@far.test")
        mta.once()
    assert far.count("RCPT") == 1
    assert net.home.reports() == [("nobody@far.test", "failed", "5.1.1")] * 2


# recipes.md


@follows("docs/recipes.md", "A staging host")
def test_a_staging_host(guide, mta, net, far):
    guide.run()
    guide.run()
    mta.send("ann@far.test", "qa@home.test")
    mta.once()
    [kept] = mta.maildir("staging")
    assert b"Delivered-To: staging-ann@far.test" in kept
    assert (far.clients, net.home.recipients) == ([], ["qa@home.test"])


@follows("docs/recipes.md", "IPv4 only")
def test_ipv4_only(guide, mta, net, far):
    net.dns.records["mx.far.test", "AAAA"] = net.dns.records["six.test", "AAAA"] = ["::1"]
    guide.run()
    [route] = mta.json("check", "--route", "ann@far.test", "--connect")
    assert route["hosts"] == [f"mx.far.test ({far.ip})"]
    assert "4.4.4" in mta.qsend("check", "--route", "ann@six.test", status=1)


@follows("docs/recipes.md", "Forwards that pass DMARC")
def test_forwards_that_pass_dmarc(guide, mta, net, far):
    mta.set(aliases="sales: bob@far.test")
    key = guide.run().splitlines()[0]
    mta.send("sales@qsend.test", sender="ann@bank.test", content=b"From: Ann <ann@bank.test>\n\n")
    mta.send("own@far.test")
    mta.once()
    forward, own = sorted(far.inbox, key=lambda message: message.recipients)
    assert (forward.sender, own.sender) == ("forwards@home.test", ALICE)
    assert b'From: "Ann (ann at bank.test)" <forwards@home.test>\n' in forward.data
    assert b"Reply-To: ann@bank.test\n" in forward.data
    assert is_signed(forward, key) and is_signed(own, key)


@follows("docs/recipes.md", "A laptop")
def test_a_laptop(guide, mta, net):
    guide.run()
    mta.set(smtproutes=":smtp.relay.test")
    mta.start()
    mta.send("ann@far.test")
    assert mta.results(1)[0]["result"] == "deferral"  # DNS denies that the relay exists.
    relay = net.host("smtp.relay.test")
    guide.shell(f"set -- wlan0 up\n{guide.take()}")
    assert relay.wait().recipients == ["ann@far.test"]


@follows("docs/recipes.md", "Without root")
def test_without_root(guide, mta, provider):
    guide.skip("pip install")  # It needs a package index; .ci/run installs a wheel in this way.
    # The new home gets the settings that keep it on loopback.
    control = guide.directory / ".local/share/qsend/control"
    control.mkdir(parents=True)
    (control / "resolvers").write_text((mta.path / "control/resolvers").read_text())
    (control / "tlscafile").write_text(f"{mta.path}/authority.pem")
    guide.run("secret\n")
    assert provider.recipients == ["ann@far.test"] and mta.log() == ""


# troubleshooting.md


@follows("docs/troubleshooting.md", "Troubleshooting", "Mail bounces", "Too much mail is queued")
def test_troubleshooting(guide, mta, far):
    far.replies["RCPT"] = "451 4.7.1 greylisted"
    mta.start()
    mta.send("ann@far.test", "nobody@far.test")
    mta.results(2)
    far.replies["RCPT"] = refuse("no")
    assert guide.run().count("451 4.7.1 greylisted") == 3  # once by status, and twice by trace
    guide.run()
    mta.results(5)
    assert far.recipients == ["ann@far.test"]
    assert guide.run().count("550 5.1.1 no such user") >= 2  # by trace and by stats

    mta.stop()
    mta.send("bob@far.test", sender="app@home.test")
    mta.send("carol@far.test")
    assert "bob@far.test" in guide.run()
    assert mta.only()[0].sender == ALICE


# Two blocks of the reference, which people copy as they would a guide's.


@follows("docs/listener.md", "STARTTLS and logins")
def test_the_listener_with_tls_and_a_login(guide, mta):
    guide.changes |= {"-o qsend ": "", "192.0.2.0/24": "127.0.0.1"}
    certificate = AUTHORITY.issue_cert("127.0.0.1")
    certificate.private_key_pem.write_to_path(guide.directory / "privkey.pem")
    certificate.cert_chain_pems[0].write_to_path(guide.directory / "fullchain.pem")
    (guide.directory / "logins.txt").write_text("app:secret\n")
    port = mta.listen()
    guide.run()
    mta.start()
    AUTHORITY.configure_trust(context := ssl.create_default_context())
    with smtplib.SMTP("127.0.0.1", port, "app.test") as client:
        client.starttls(context=context)
        client.ehlo()
        assert client.mail(ALICE)[0] == 530
        client.login("app", "secret")
        assert client.mail(ALICE)[0] == 250


@follows("docs/monitoring.md", "What to alert on")
def test_the_cron_line_writes_metrics_while_the_daemon_is_down(guide):
    guide.changes["/var/lib/node_exporter"] = guide.directory
    guide.environment["PATH"] = "/usr/bin:/bin"
    guide.shell(f"set +e\n{guide.take().removeprefix('* * * * * ')}")
    assert "\nqsend_up 0\n" in (guide.directory / "qsend.prom").read_text()
