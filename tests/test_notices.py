"""The choice of notice and the two formats. UPDATE_GOLDEN=1 rewrites the golden files."""

import email
import os

import pytest
from flufl.bounce import all_failures
from hypothesis import given
from hypothesis import strategies as st
from test_addresses import ADDRESSES

from qsend.bounces import read_bounce
from qsend.model import header
from qsend.model.envelope import DOUBLE_BOUNCE, NOTICE, TLS_REQUIRED, Envelope, Recipient
from qsend.model.result import Progress, Result
from qsend.model.retry import Schedule
from qsend.notices import compose, policy
from qsend.notices.notice import Notice, Original
from support import ALICE, LETTER, TESTS, dsn_groups

BORN = 1767261600
SETTINGS = policy.NoticeSettings(
    "qsend.test", "qsend.test", "MAILER-DAEMON@qsend.test", "postmaster@qsend.test", False, 0,
    Schedule(400, 604800, 14400),
)  # fmt: skip
FAR = {"host": "mx.far.test", "ip": "192.0.2.7"}
REFUSED = Result(
    "failed", "5.1.1", "192.0.2.7 does not like recipient.",
    "550-5.1.1 no such user\n550 5.1.1 check the spelling", "Giving up on 192.0.2.7.", **FAR,
)  # fmt: skip
BUSY = Result("delayed", "4.3.0", "192.0.2.7 failed on DATA command.", "451 4.3.0 try later", **FAR)
TOO_LARGE = Result(
    "failed", "5.3.4", "The message has 31415926 bytes, and 192.0.2.8 takes at most 10240000."
)
UNREACHABLE = Result(
    "failed", "4.4.1", "Cannot connect to mx.down.test (192.0.2.9 port 25): timed out.",
    closing="I am giving up now; this message has been in the queue too long.",
)  # fmt: skip
TAKEN = Result("relayed", "2.0.0", "192.0.2.7 accepted message.", "250 ok", **FAR)


def composed(items, sender=ALICE, content=LETTER, request=None, chunk=7, age=60, **settings):
    envelope = Envelope(sender, [recipient for recipient, _ in items], **request or {})

    def chunks():
        return (content[at : at + chunk] for at in range(0, len(content), chunk))

    notice = Notice(
        SETTINGS._replace(**settings),
        Original(1767261600000001, BORN, envelope, len(content), header.leading(content), chunks),
        [(recipient, Progress(result, BORN + age, 1)) for recipient, result in items],
        1767261660000002,
        BORN + age,
        "=_boundary",
    )
    return compose.compose(notice)


def write(items, **options):
    return b"".join(composed(items, **options)[1])


def shorten(*chunks):
    return b"".join(compose.again(Envelope("", [Recipient(ALICE)]), iter(chunks))[2])


def plain(result=REFUSED, **options):
    return write([(Recipient("bob@far.test"), result)], **options)


def asked(notify, result, mailbox="bob@far.test", **options):
    return write([(Recipient(mailbox, notify), result)], **options)


GOLDEN = {
    "qsbmf": plain,
    "qsbmf-causes": lambda: write(
        [
            (Recipient("bob@far.test"), REFUSED),
            (Recipient("carol@small.test"), TOO_LARGE),
            (Recipient("dan@down.test"), UNREACHABLE),
        ],
        age=604800,
        texts={"help": "Questions? Write to help@qsend.test."},
    ),
    "qsbmf-shortened": lambda: shorten(plain()),
    "double-bounce": lambda: write([(Recipient(ALICE), REFUSED)], sender="", content=plain()),
    "dsn-failed": lambda: write(
        [(Recipient("bob@far.test", "FAILURE", "rfc822;Bob+2Btea@Far.test"), REFUSED)],
        request={"ret": "FULL", "envid": "order+3D7", "client": "app.test ([192.0.2.1])"},
    ),
    "dsn-delayed": lambda: asked("DELAY", BUSY),
    "dsn-relayed": lambda: asked("SUCCESS", TAKEN),
    "dsn-delivered": lambda: asked(
        "SUCCESS", Result("delivered", "2.0.0", "Delivered to a Maildir."), "help@qsend.test"
    ),
    "dsn-expanded": lambda: asked(
        "SUCCESS", Result("expanded", "2.0.0", "Forwarded."), "team@qsend.test"
    ),
    "dsn-international": lambda: asked("FAILURE", REFUSED, "jörg@far.test"),
}


@pytest.mark.parametrize("name", GOLDEN)
def test_golden(name):
    path = TESTS / "golden" / f"{name}.eml"
    if os.environ.get("UPDATE_GOLDEN"):
        path.write_bytes(GOLDEN[name]())
    assert GOLDEN[name]() == path.read_bytes()


@pytest.mark.parametrize(
    ("name", "temporary", "permanent"),
    [
        ("qsbmf", [], [b"bob@far.test"]),
        ("qsbmf-shortened", [], [b"bob@far.test"]),
        ("double-bounce", [], [b"alice@home.test"]),
        ("dsn-failed", [], [b"Bob+tea@Far.test"]),
        ("dsn-delayed", [b"bob@far.test"], []),
        ("dsn-relayed", [], []),
        ("dsn-delivered", [], []),
        ("dsn-expanded", [], []),
    ],
)
def test_an_independent_reader_agrees(name, temporary, permanent):
    assert all_failures(email.message_from_bytes(GOLDEN[name]())) == (
        set(temporary),
        set(permanent),
    )


DECISIONS = """
    NOTIFY                 failed  delayed  delivered  relayed  expanded  passed
    -                      yes     no       no         no       no        no
    NEVER                  no      no       no         no       no        no
    SUCCESS                no      no       yes        yes      yes       no
    failure                yes     no       no         no       no        no
    DELAY                  no      yes      no         no       no        no
    Success,Failure        yes     no       yes        yes      yes       no
    SUCCESS,FAILURE,DELAY  yes     yes      yes        yes      yes       no
"""
ACTIONS, *ROWS = (line.split() for line in DECISIONS.strip().split("\n"))


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_who_hears(row):
    recipient = Recipient("b@far.test", row[0].strip("-"))
    for action, answer in zip(ACTIONS[1:], row[1:], strict=True):

        def audience(sender, overdue=True, action=action, **kind):
            envelope = Envelope(sender, [recipient], **kind)
            state = Progress(Result(action, "5.0.0", ""), BORN + 14399 + overdue, 1)
            return "".join(policy.owed(envelope, [(0, state)], BORN, SETTINGS.schedule))

        assert audience(ALICE) == (policy.SENDER if answer == "yes" else policy.NOBODY)
        assert audience("") == (policy.POSTMASTER if action == "failed" else policy.NOBODY)
        assert audience("#@[]") == (policy.DEAD if action == "failed" else policy.NOBODY)
        assert action != "delayed" or audience(ALICE, overdue=False) == policy.NOBODY


@pytest.mark.parametrize(
    ("kind", "full_copy", "status", "reply", "expected"),
    [
        (NOTICE, True, "5.3.4", "", policy.AGAIN),
        (NOTICE, True, "5.0.0", "554 message too large", policy.AGAIN),
        (DOUBLE_BOUNCE, True, "5.2.3", "", policy.AGAIN),
        (NOTICE, True, "5.2.2", "552 5.2.2 full", policy.POSTMASTER),
        (NOTICE, False, "5.3.4", "", policy.POSTMASTER),
    ],
)
def test_a_notice_refused_for_size_is_shortened_once(kind, full_copy, status, reply, expected):
    envelope = Envelope("", [Recipient(ALICE)], kind=kind, full_copy=full_copy)
    result = Result("failed", status, "", reply)
    assert policy.audience(envelope, envelope.recipients[0], result) == expected


FORGERIES = [
    "\n\n",
    "\n<ceo@x.test>:",
    "\n--- Below this line is",
    "\n--=_boundary",
    "(#5.9.9)",
    "\nAction: delivered",
    "\r",
    "\x1b",
    "\udcff",
    "é" * 700,
]
REPLIES = st.lists(st.sampled_from(FORGERIES) | st.text(max_size=9), max_size=6).map(
    lambda parts: "550 " + "".join(parts)
)
ORIGINALS = st.lists(
    st.sampled_from(
        [LETTER, b"\xe9\n", "é\n".encode(), b"\0\n", b"x" * 3000 + b"\n", b"\r", b"<x@y.test>:\n"]
    ),
    max_size=4,
).map(lambda parts: LETTER + b"".join(parts) + b"\n")


@given(
    st.lists(ADDRESSES, min_size=1, max_size=3), REPLIES, ORIGINALS, st.booleans(), st.booleans()
)
def test_what_we_write_reads_back(mailboxes, reply, content, as_dsn, shortened):
    result = REFUSED._replace(reply=reply)
    items = [(Recipient(mailbox), result) for mailbox in mailboxes]
    notice = write(items, content=content, always_dsn=as_dsn, chunk=1000)
    if shortened:
        notice = shorten(*(notice[at : at + 700] for at in range(0, len(notice), 700)))
        assert b"Subject: tea" in notice and b"Bring cake" not in notice and b"shortened" in notice
    reports = read_bounce(notice)
    assert [(r.recipient, r.action, r.status) for r in reports] == [
        (m, "failed", "5.1.1") for m in mailboxes
    ]
    assert (
        max(map(len, notice.split(b"\n"))) <= 998 and b"\r" not in notice and b"\x1b" not in notice
    )
    message = email.message_from_bytes(notice)
    assert not message.defects and (not as_dsn or len(message.get_payload()) == 3)
    label = message["Content-Transfer-Encoding"]
    assert label != "7bit" or notice.isascii()
    assert label == "binary" or b"\0" not in notice


@pytest.mark.parametrize(
    ("content", "charset", "part_type"),
    [
        (LETTER, "us-ascii", "message/rfc822"),
        (LETTER + "é\n".encode(), "utf-8", "message/rfc822"),
        (b"X: \xe9\n" + LETTER, "unknown-8bit", "message/rfc822"),
        ("X: é\n".encode() + LETTER, "utf-8", "message/global"),
    ],
)
def test_labels_fit_the_bytes(content, charset, part_type):
    assert email.message_from_bytes(plain(content=content)).get_content_charset() == charset
    parts = email.message_from_bytes(plain(content=content, always_dsn=True)).get_payload()
    assert [part.get_content_type() for part in parts[1:]] == ["message/delivery-status", part_type]


def test_a_capped_copy_ends_with_a_whole_line_and_says_so():
    notice = plain(max_bytes=len(LETTER) - 3)
    assert notice.endswith(b"At four.\n.\n") and b"shortened" in notice
    report = plain(max_bytes=len(LETTER) - 3, always_dsn=True)
    assert b"text/rfc822-headers" in report and b"shortened" in report and b"At four" not in report
    assert plain(max_bytes=len(LETTER)) == plain()


def test_the_body_returns_only_with_a_failure():
    assert b"At four" not in asked("SUCCESS", TAKEN, request={"ret": "FULL"})
    assert b"At four" not in asked("FAILURE", REFUSED, request={"ret": "hdrs"})
    assert b"At four" in asked("NEVER", REFUSED, request={"ret": "HDRS"}, sender="")


def test_a_name_without_dots_is_not_called_a_dns_name():
    assert (
        dsn_groups(plain(always_dsn=True, me="box"))[0]["Reporting-MTA"] == "x-local-hostname; box"
    )


@pytest.mark.parametrize(
    ("host", "written"),
    [
        ("192.0.2.7", "dns; [192.0.2.7]"),
        ("[192.0.2.7]", "dns; [192.0.2.7]"),
        ("2001:db8::7", "dns; [IPv6:2001:db8::7]"),
        ("[ipv6:2001:db8::7]", "dns; [IPv6:2001:db8::7]"),
        ("7.test", "dns; 7.test"),
        ("/run/dovecot/lmtp", None),
    ],
)
def test_remote_mta_is_a_name_or_a_literal(host, written):
    stored = Result("delivered", "2.0.0", f"{host} accepted message.", "250 ok", host=host, ip=host)
    group = dsn_groups(asked("SUCCESS", stored))[1]
    assert (group["Action"], group.get("Remote-MTA")) == ("delivered", written)


def test_no_header_line_is_one_that_ezmlm_drops():
    for notice in (plain(), plain(always_dsn=True)):
        assert b"\nAuto-Submitted:" not in notice
        assert email.message_from_bytes(notice)["Auto-Submitted"] == "auto-replied"


def test_a_delay_warning_does_not_talk_of_giving_up():
    assert b"Giving up" not in asked("DELAY", BUSY._replace(closing=REFUSED.closing))


def test_a_default_warning_is_a_dsn_apart_from_the_bounce():
    recipients = [Recipient("gone@far.test"), Recipient("slow@far.test")]
    states = [Progress(result, BORN + 14400, 1) for result in (REFUSED, BUSY)]

    def owed(schedule):
        found = policy.owed(Envelope(ALICE, recipients), enumerate(states), BORN, schedule)
        return sorted(list(named) for named in found.values())

    assert owed(SETTINGS.schedule) == [[0]]
    assert owed(SETTINGS.schedule._replace(warns_by_default=True)) == [[0], [1]]
    assert dsn_groups(plain(BUSY))[1]["Action"] == "delayed"


@pytest.mark.parametrize("ret", ["", "FULL"])
@pytest.mark.parametrize("sender", [ALICE, ""])
def test_requiretls_keeps_the_body_out_of_a_protected_notice(ret, sender):
    request = {"ret": ret, "tls_request": TLS_REQUIRED}
    envelope, content = composed([(Recipient("b@far.test"), REFUSED)], sender, request=request)
    notice = b"".join(content)
    assert b"Subject: tea" in notice and b"At four" not in notice
    assert envelope.tls_request == TLS_REQUIRED
    assert [report.recipient for report in read_bounce(notice)] == ["b@far.test"]


def test_a_protected_notice_that_finds_no_verified_tls_goes_again_without_the_request():
    items = [(Recipient("b@far.test"), REFUSED)]
    envelope, content = composed(items, request={"tls_request": TLS_REQUIRED})
    notice = b"".join(content)

    def audience(envelope, result):
        return policy.audience(envelope, envelope.recipients[0], result)

    unmet = Result("failed", "5.7.10", "The server cannot be verified.")
    assert audience(envelope, unmet) == policy.AGAIN
    assert audience(envelope, REFUSED) == audience(envelope, TOO_LARGE) == policy.POSTMASTER
    _, second, content = compose.again(envelope, iter([notice]))
    assert (second.tls_request, b"".join(content)) == ("", notice)
    assert audience(second, unmet) == policy.POSTMASTER


@pytest.mark.parametrize("as_dsn", [False, True])
def test_a_long_notice_is_made_and_shortened_in_small_blocks(as_dsn):
    items = [(Recipient(f"r{number}@far.test"), REFUSED) for number in range(2000)]
    envelope, content = composed(items, always_dsn=as_dsn)
    blocks = list(content)
    shorter = list(compose.again(envelope, iter(blocks))[2])
    assert max(map(len, blocks + shorter)) < 70_000 < sum(map(len, shorter)) / 4
    notice = b"".join(shorter)
    assert len(read_bounce(notice)) == 2000 and b"shortened" in notice and b"At four" not in notice


@pytest.mark.parametrize("as_dsn", [False, True])
@pytest.mark.parametrize(
    "local", ["x" * 975, "x" * 990, "é" * 496, "x" * 600 + " " + "x" * 390], ids=range(4)
)
def test_an_address_too_long_for_a_line_reads_back(local, as_dsn):
    notice = write([(Recipient(f"{local}@far.test"), REFUSED)], always_dsn=as_dsn)
    assert [(r.recipient, r.status) for r in read_bounce(notice)] == [
        (f"{local}@far.test", "5.1.1")
    ]
