"""What is added to, and read from, a message on its way in."""

import email
import errno
import os
import pwd
from email.header import decode_header, make_header

import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_injection import inject, sendmail
from test_listener import BEGIN
from test_wire import CUTS, cut

from qsend.config.files import load_submit_settings
from qsend.config.settings import load_settings
from qsend.intake.prepare import Submitter
from qsend.intake.smtp_server import ServerSession
from qsend.model.envelope import TLS_OPTIONAL, TLS_REQUIRED
from qsend.spool.store import Store
from support import LETTER

WAIVER = b"tls-required:\n  NO \n"


def session(mta, ip="127.0.0.1", **options):
    options.setdefault("new_draft", Store(mta.home).new_draft)
    server = ServerSession(load_submit_settings(mta.home.path), ip=ip, **options)
    return server, server.feed(b"EHLO app.test\r\n")


def by_smtp(mta, text, mail="<a@x.test>", rcpt="<b@x.test>", places=(), **options):
    """The envelope, and the content after our Received field."""
    server, _ = session(mta, **options)
    server.feed(f"MAIL FROM:{mail}\r\nRCPT TO:{rcpt}\r\nDATA\r\n".encode())
    for chunk in cut(text.replace(b"\n", b"\r\n") + b".\r\n", places):
        server.feed(chunk)
    server.finished.seal()
    queue_file = server.finished.queue_file
    return queue_file.envelope, queue_file.content.split(b"\n", 3)[3]


@pytest.mark.parametrize(
    ("text", "added"),
    [
        (b"Subject: s\n\nDate: in the body\nFrom: x\n", ["Date", "Message-ID", "From"]),
        (b"DATE : x\nfrom : a@b\n\n", ["Message-ID"]),
        (b"Message-Id: <a@b>\nX: y\n date: z\n", ["Date", "From"]),
        (b"", ["Date", "Message-ID", "From"]),
        (b"not a field\nFrom: a@b\n\n", ["Date", "Message-ID"]),
        (b"Bcc: b@x\nFrom: root\nReceived: by x\n\n", []),
        (b"DKIM-Signature: v=1\nBcc: b@x\n\n", []),
    ],
)
@given(places=CUTS)
def test_a_submission_gets_what_it_lacks(mta, text, added, places):
    content = by_smtp(mta, text, places=places)[1]
    assert content.endswith(text)
    assert list(email.message_from_bytes(content[: len(content) - len(text)])) == added


def test_indented_text_does_not_continue_an_added_field(mta):
    assert by_smtp(mta, b"  bay 2\n")[1].endswith(b"\nFrom: a@x.test\n\n  bay 2\n")


DATED = b"Date: x\nMessage-ID: <a@b>\n"


@given(places=CUTS)
def test_a_submission_loses_its_blind_copies(mta, places):
    text = b"BCC : a@x.test,\n\tb@x.test\nFrom: c@d\nResent-Bcc: e\nBcc-X: f\nBcc:\n\nBcc: body\n"
    assert by_smtp(mta, DATED + text, places=places)[1] == (
        DATED + b"From: c@d\nBcc-X: f\n\nBcc: body\n"
    )


def test_sendmail_bs_edits_the_header_too(mta):
    mta.run("qsend-sendmail", "-bs", input=BEGIN + b"Bcc: b@x.test\r\n\r\nhi\r\n.\r\n")
    assert mta.only()[1].endswith(b"@qsend.test>\nFrom: a@x.test\n\nhi\n")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (" root", " root@qsend.test"),
        (" root (me@work)", " root@qsend.test (me@work)"),
        (' "a@b"\n <scan>', ' "a@b"\n <scan@qsend.test>'),
        ("", " a@x.test"),
        (" Scanner <>", " Scanner <a@x.test>"),
        (" Front\n Desk", ' "Front Desk"\n <a@x.test>'),
        (' "Front Desk"', ' "Front Desk"\n <a@x.test>'),
        (" =?utf-8?q?Zo=C3=AB?=", " =?utf-8?q?Zo=C3=AB?=\n <a@x.test>"),
        (" Zoë", " =?utf-8?b?Wm/Dqw==?=\n <a@x.test>"),
        (" Cron Daemon root@box", None),
        (" (note) root@box", None),
        (" Ann <ann", None),
    ],
)
def test_a_bare_from_is_completed(mta, given, expected):
    content = by_smtp(mta, DATED + f"From:{given}\n\n".encode())[1]
    assert content == DATED + f"From:{expected or given}\n\n".encode()


@pytest.mark.parametrize(
    ("mail", "author"), [("<>", b"MAILER-DAEMON@qsend.test"), ("<l-@x.test-@[]>", b"l-@x.test")]
)
def test_the_from_of_a_special_sender(mta, mail, author):
    assert by_smtp(mta, DATED, mail)[1] == b"From: " + author + b"\n" + DATED


@pytest.mark.parametrize(
    "path",
    ["<The Team <a@x.test>>", '<"<b@c>, d"<a@x.test> >', "<<a@x.test>>", "<a@x.test <a@x.test>>"],
)
def test_a_name_in_the_envelope_is_dropped(mta, path):
    envelope, _ = by_smtp(mta, b"", f"{path} RET=HDRS", path)
    assert envelope.sender == envelope.recipients[0].address == "a@x.test"
    assert envelope.ret == "HDRS"


@pytest.mark.parametrize("path", ["<b@x.test, Ann <a@x.test>>", "<A <a@x>, B <b@x>>", "<A <>>"])
def test_a_name_in_the_envelope_hides_no_address(mta, path):
    assert session(mta)[0].feed(f"MAIL FROM:{path}\r\n".encode()).startswith(b"501 5.1.7")


@pytest.mark.parametrize(
    ("mail", "rcpt", "expected"),
    [
        ("<cron>", "<root>", ("cron@out.test", "root@in.test")),
        ("<a@x.test.>", "<b@x.test.>", ("a@x.test", "b@x.test")),
        ("<>", "<b@localhost>", ("", "b@localhost")),
        ("<l-@x.test.-@[]>", "<b@[IPv6:::1]>", ("l-@x.test-@[]", "b@[IPv6:::1]")),
        ("<#@[]>", "<b@faß.test>", ("", "b@faß.test")),
    ],
)
def test_smtp_addresses_are_completed(mta, mail, rcpt, expected):
    mta.set(defaulthost="out.test")
    envelope, _ = by_smtp(mta, b"", mail, rcpt, envnoathost="in.test")
    assert (envelope.sender, envelope.recipients[0].address) == expected


def test_malformed_domains_are_refused_at_once(mta):
    for domain in ("x..test", ".test", ".", "x.test..", "-x.test", "x!.test", "[1.2.3]", "x" * 64):
        script = f"MAIL FROM:<a@{domain}>\r\nMAIL FROM:<>\r\nRCPT TO:<b@{domain}>\r\n"
        sender, _, recipient = session(mta)[0].feed(script.encode()).splitlines()
        assert sender.startswith(b"501 5.1.7") and recipient.startswith(b"501 5.1.3"), domain


@pytest.mark.parametrize(
    ("ip", "offered"), [("", 1), ("127.0.0.2", 1), ("::1", 1), ("192.0.2.1", 0)]
)
def test_requiretls_is_offered_only_within_this_host(mta, ip, offered):
    server, offers = session(mta, ip)
    assert offers.count(b"250-REQUIRETLS\r\n") == offered
    assert server.feed(b"MAIL FROM:<> REQUIRETLS\r\n")[:3] == (b"250" if offered else b"555")


@pytest.mark.parametrize(
    ("parameters", "text", "expected"),
    [
        ("", WAIVER, (TLS_OPTIONAL, False)),
        ("requiretls", WAIVER, (TLS_REQUIRED, False)),
        ("", b"TLS-Required: Yes\n\n" + WAIVER, ("", False)),
        ("SMTPUTF8", "Subject: é\n\n".encode(), ("", True)),
        ("SMTPUTF8", "Subject: e\n\né\n".encode(), ("", False)),
        ("", "Subject: é\n\n".encode(), ("", False)),
    ],
)
def test_requests_by_smtp(mta, parameters, text, expected):
    envelope, _ = by_smtp(mta, text, f"<a@x.test> {parameters}".strip())
    assert (envelope.tls_request, envelope.smtputf8) == expected


@pytest.mark.parametrize("command", [inject, sendmail])
@pytest.mark.parametrize(("flags", "wish"), [([], TLS_OPTIONAL), (["--requiretls"], TLS_REQUIRED)])
def test_tls_requests_by_command(mta, command, flags, wish):
    assert command(mta, *flags, "b@x.test", text=WAIVER + LETTER)[0].tls_request == wish


def test_a_full_disk_is_452_with_its_cause(mta):
    def no_room():
        raise OSError(errno.ENOSPC, "low on space")

    replies = session(mta, new_draft=no_room)[0].feed(BEGIN)
    assert replies.endswith(b"452 4.3.1 cannot queue the message: low on space\r\n")


def test_every_command_names_minfree(mta):
    mta.set(minfree=10**15 - 1)
    for program, code in (("qsend-inject", 111), ("qsend-sendmail", 75), ("qsend-queue", 53)):
        done = mta.run(program, "b@x.test", input=LETTER)
        assert done.returncode == code and b"control/minfree" in done.stderr
    reply = mta.run("qsend-sendmail", "-bs", input=BEGIN).stdout.splitlines()[-1]
    assert reply.startswith(b"452 4.3.1") and b"control/minfree" in reply and mta.is_empty()


@pytest.mark.parametrize("variables", [{}, {"USER": ""}])
def test_sendmail_falls_back_on_the_account_name(mta, variables):
    del mta.environment["USER"]
    envelope, _, content = sendmail(mta, "b@x.test", text=b"", **variables)
    try:
        account = pwd.getpwuid(os.getuid()).pw_name
    except KeyError:  # as in a container that runs as any uid
        account = "anonymous"
    assert envelope.sender == f"{account}@qsend.test"
    assert f"From: {envelope.sender}\n".encode() in content


@given(st.text('aé日😀 "(\\', max_size=60), st.sampled_from(["", "c"]))
def test_a_name_is_encoded_and_reads_back(mta, name, letters):
    name = f"ë{name}x"
    environment = {"USER": "zoe", "NAME": name, "QMAILINJECT": letters}
    author = Submitter(load_submit_settings(mta.home.path), environment, 0, 0).author()
    assert author.isascii() and max(map(len, f"From: {author}".split("\n"))) <= 76
    words = [part for part in decode_header(author) if part[1]]
    assert str(make_header(words)) == name and "zoe@qsend.test" in author


def test_placeholders_beside_a_recipient(mta):
    text = b"To: <>, <undisclosed-recipients:;>\nCc: Events @ The Hall <a@x.test>\n\n"
    _, to, content = inject(mta, text=text)
    assert to == ["a@x.test"] and content.endswith(text)


def test_a_dotless_local_name_is_whole(mta):
    mta.set(locals="Box\nqsend.test")
    given = ["a@box", "a@other", "a"]
    settings = load_settings(mta.home.path)
    expected = ["a@box", "a@other.qsend.test", "a@qsend.test"]
    assert inject(mta, *given)[1] == expected
    assert [settings.router.as_injected(each, settings) for each in given] == expected


def test_a_bad_locals_file_does_not_stop_injection(mta):
    mta.set(locals="not a domain")
    assert inject(mta, "b@x.test")[1] == ["b@x.test"]
