"""control/rewritesender, as the standard library and dkimpy read the result."""

import asyncio
import email
import email.policy

import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_dkim import publish, verifies

from qsend.config.files import Control
from qsend.config.settings import Settings
from qsend.delivery.remote.outgoing import Preparer
from qsend.model import author, header
from qsend.model.destination import Destination
from qsend.model.encoded_words import decoded
from qsend.model.envelope import Envelope
from qsend.spool.queue_file import QueueFile
from support import ALICE, LETTER, assert_clean_wire

OWNER = "ann@provider.test"
EVERYONE = f":{OWNER}\n<>:{OWNER}"


def settings_with(rules):
    control = Control("/nonexistent", {"me": b"qsend.test", "rewritesender": rules.encode()})
    return Settings(control), control.errors


def leaving(content, rules=EVERYONE, sender="root@qsend.test", **destination):
    queue_file = QueueFile(1, 0, 0, 0)
    queue_file.envelope, queue_file.content = Envelope(sender, []), content
    queue_file.size, queue_file.lines = len(content), content.count(b"\n")
    preparer = Preparer(settings_with(rules)[0])
    outgoing = asyncio.run(preparer.prepare(queue_file, Destination("r.test", **destination)))
    data = b"".join(outgoing.chunks())
    assert outgoing.size == len(data.replace(b"\n", b"\r\n"))
    return outgoing.sender(sender), data


def parsed(data):
    return email.message_from_bytes(data, policy=email.policy.default)


def test_the_narrowest_key_wins():
    rules = ":all@x.test\n.b.test:sub@x.test\nb.test:b@x.test\nAl@b.test:al@x.test\nown.test:"
    stand_in = settings_with(rules)[0].rewritesender.stand_in
    senders = ["aL@B.test", "al@b.test-@[]", "x@b.test", "x@a.b.test", "x@c.test", "x@own.test", ""]
    assert [stand_in(s).partition("@")[0] for s in senders] == [
        "al",
        "al",
        "b",
        "sub",
        "all",
        "",
        "",
    ]


@pytest.mark.parametrize(
    "line", [":ann", ":Ann <a@x.test>", ":a-@x.test-@[]", "a@x.test", ":@x.test"]
)
def test_a_stand_in_is_one_plain_address(line):
    [error] = settings_with(line)[1]
    assert error.startswith("control/rewritesender:1: ")


@pytest.mark.parametrize(
    ("field", "name"),
    [
        ("root@qsend.test (Cron Daemon)", "Cron Daemon (root at qsend.test)"),
        ("<root@qsend.test>", "root at qsend.test"),
        ('"Doe, \\"J\\"" <j@x.test>', 'Doe, "J" (j at x.test)'),
        ("=?iso-8859-1?q?Zo=EB?=\n <z@x.test>", "Zoë (z at x.test)"),
        ("Zoë <z@x.test>", "Zoë (z at x.test)"),
        ("=?utf-8?q?a=0ABcc=3A_b?= <z@x.test>", "a Bcc: b (z at x.test)"),
        ("=?utf-é?q?J?= <z@x.test>", "=?utf-é?q?J?= (z at x.test)"),
        ("Shop [beta <z@x.test>", "Shop [beta (z at x.test)"),
        ("a@x.test, b@x.test", "a at x.test"),
        ("<>", "root at qsend.test"),
    ],
)
def test_the_reader_sees_who_wrote(field, name):
    sender, data = leaving(f"To: a@b.test\nFrom: {field}\n\nFrom: the body\n".encode())
    [shown] = parsed(data)["From"].addresses
    assert (sender, shown.addr_spec, shown.display_name) == (OWNER, OWNER, name)
    assert header.values(data, b"from")[0].isascii()
    assert data.endswith(f"X-Original-From: {field}\n\nFrom: the body\n".encode())


@pytest.mark.parametrize(
    ("fields", "reply_to"),
    [
        ("From: shop@x.test", "shop@x.test"),
        ("From: shop@x.test\nReply-To: help@x.test", "help@x.test"),
        ("From: shop@x.test\nReply-To: www@localhost", "shop@x.test"),
        ("From: root@qsend.test\nReply-To: root@qsend.test", None),
        ("From: nas@nas.lan", None),
        ("Subject: no author", None),
    ],
)
def test_replies_reach_a_real_address(fields, reply_to):
    message = parsed(leaving(f"{fields}\n\n".encode())[1])
    assert message.get_all("Reply-To") == (reply_to and [reply_to]) and OWNER in message["From"]


def test_a_signature_is_set_aside_only_if_from_changes():
    signed = b"DKIM-Signature: v=1\nSender: ann@provider.test\nFrom: Ann <%s>\n\nhi\n"
    assert leaving(signed % OWNER.encode()) == (OWNER, signed % OWNER.encode())
    message = parsed(leaving(signed % b"a@x.test")[1])
    assert "DKIM-Signature" not in message and "Sender" not in message


def test_lmtp_and_other_senders_are_left_alone():
    assert leaving(LETTER, sender=ALICE, lmtp=True) == (ALICE, LETTER)
    assert leaving(LETTER, f"qsend.test:{OWNER}\n<>:{OWNER}", ALICE) == (ALICE, LETTER)


@pytest.mark.parametrize(
    ("sender", "lmtp", "named"),
    [
        ("root@qsend.test", False, OWNER),
        ("root@qsend.test", True, "root@qsend.test"),
        ("list-@qsend.test-@[]", False, OWNER),
        ("list-@home.test-@[]", False, "list-bob=far.test@home.test"),
        ("", False, "null@provider.test"),
    ],
)
def test_the_envelope_sender_is_known_without_a_message(sender, lmtp, named):
    preparer = Preparer(settings_with(f"qsend.test:{OWNER}\n<>:null@provider.test")[0])
    destination = Destination("far.test", lmtp=lmtp)
    assert preparer.envelope_sender(sender, "bob@far.test", destination) == named


def test_the_null_key_alone_covers_the_from_of_notices():
    sender, data = leaving(b"From: MAILER-DAEMON@qsend.test\n\n", f"<>:{OWNER}", "")
    assert sender == OWNER and OWNER in parsed(data)["From"]


WORDS = [*(bytes([c]) for c in b'<>()"\\@,;:. a\r\xff'), b"\n ", b"=?x?b?!?=", "é".encode() * 99]


@given(st.lists(st.sampled_from(WORDS), max_size=12))
def test_any_from_becomes_exactly_one_stand_in(words):
    data = leaving(b"From: " + b"".join(words) + b"\nfrom : x@y.test\n\nbody\n")[1]
    fields = header.read([data])
    assert data == fields + b"\nbody\n" and len(header.values(fields, b"from")) == 1
    assert author.read(fields).address == OWNER


def test_a_large_list_message_is_rewritten_and_then_signed(mta, net, far):
    mta.set(rewritesender=EVERYONE)
    publish(mta, records := {}, "provider.test")
    content = b"X-Long: 0123456789\n" * 5000 + LETTER + b"more\n" * 50_000
    mta.send("a@far.test", "b@far.test", sender="list-@home.test-@[]", content=content)
    mta.once()
    assert far.recipients == ["a@far.test", "b@far.test"]
    for mail in far.inbox:
        assert mail.sender == OWNER and verifies(mail, records)
        assert mail.data.endswith(content.partition(b"alice@home.test\n")[2])
        assert_clean_wire(mail.wire)


def test_a_bounce_finds_the_real_sender_and_cannot_loop(mta, net, far):
    mta.set(rewritesender=EVERYONE)
    mta.send("no@far.test")
    mta.send("no@far.test", sender="nobody@far.test")
    mta.once()
    [bounce] = net.home.inbox
    assert (bounce.sender, bounce.recipients) == (OWNER, [ALICE])
    assert OWNER in parsed(bounce.data)["From"] and bounce.data.endswith(LETTER)
    assert len(mta.maildir()) == 1 and mta.is_empty() and OWNER not in mta.log()


@pytest.mark.parametrize("key", ["@qsend.test", "*@qsend.test", "Root", '"root"@qsend.test'])
def test_a_key_as_other_servers_write_it(key):
    stand_in = settings_with(f"{key}:{OWNER}")[0].rewritesender.stand_in
    assert (stand_in("root@qsend.test"), stand_in("root@far.test")) == (OWNER, "")


@pytest.mark.parametrize(
    "name",
    [
        "山田\u3000太郎",
        "Zoë\u00a0B",
        "\u0639\u0644\u06cc\u200c\u0631\u0636\u0627",
        "ශ්\u200dරී",
        "👩\u200d💻",
    ],
)
def test_a_name_keeps_its_blanks_and_joiners(name):
    data = leaving(f"From: {name} <a@x.test>\n\n".encode())[1]
    assert decoded(author.read(data).name) == f"{name} (a at x.test)"


def test_a_name_cannot_break_or_reorder_its_line():
    data = leaving("From: a\u202eb\u2028c\x1bd <a@x.test>\n\n".encode())[1]
    assert author.read(data).name == "a?b?c?d (a at x.test)"


@pytest.mark.parametrize("writer", [OWNER, "root@qsend.test"])
def test_no_sender_or_return_path_keeps_the_old_address(writer):
    old = f"Return-Path: <root@qsend.test>\nSender: root@qsend.test\nFrom: {writer}\n\nhi\n"
    message = parsed(leaving(old.encode())[1])
    assert "Sender" not in message and "Return-Path" not in message and OWNER in message["From"]


@pytest.mark.parametrize(("signed", "stays"), [("from:\n Sender", True), ("from:x-sender", False)])
def test_a_sender_that_is_signed_stays_while_from_does(signed, stays):
    fields = f"DKIM-Signature: bh=x; h={signed}; s=a\nSender: s@x.test\nFrom: {OWNER}\n"
    message = parsed(leaving(f"{fields}\n".encode())[1])
    assert "DKIM-Signature" in message and ("Sender" in message) == stays
