"""Bounces that follow no standard, and mail that only looks like a bounce."""

import json

import pytest
from test_bounce_reader import DSN, GROUP, QSBMF, report

from qsend.bounces import read_bounce

DAEMON = "From: MAILER-DAEMON@x.test\nTo: me@home.test\nSubject: Undeliverable\n"
POSTMASTER = "From: postmaster@x.test\nTo: me@home.test\n"
COPY = "\n------ This is a copy of the message ------\n\nTo: other@x.test\n\nthird@x.test: 550 no\n"
BAD = [("a@x.test", "failed", "bad-address")]


def brief(message):
    data = message if isinstance(message, bytes) else message.encode()
    return [(r.recipient, r.action, r.category) for r in read_bounce(data)]


@pytest.mark.parametrize(
    "message",
    [
        "X-Failed-Recipients: a@x.test\n\nIt failed:\n\n  a\n    Unrouteable address\n" + COPY,
        DAEMON + "\nFrom me@home.test. Contact help@x.test.\n\n  a@x.test\n    550 no such user\n",
        DAEMON + "\nAsk postmaster@x.test.\nThere was an error delivering to <a@x.test>.\n\n"
        "mx did not like our RCPT TO:\n550 5.1.1 gone\n" + COPY,
        DAEMON + "\n550 x.test... Host unknown\n554 <a@x.test>... 550 Host unknown\n" + COPY,
        DAEMON + "\nBecause of\n\n550 5.1.1 gone\n\nfor:\n a@x.test\n\nSender: <me@home.test>\n",
        DAEMON + "\nUser not listed in the Address Book\na@x.test\n\nReceived: for <b@x.test>\n",
        DAEMON + "\n To: list@x.test\n\na@x.test on Monday\n  550 5.1.1 gone, said\n  <b@x.test>\n",
        DAEMON
        + "\na@x.test\nTry again later, or ask about our policy.\nIt said '550 5.1.1 gone'\n",
        DAEMON + "Content-Type: text/html\n\n<p>Failed:</p><b>a@x.test</b><br>user&#32;unknown",
        POSTMASTER + "Subject: Returned mail\n\nUnknown user: a@x.test\n",
        POSTMASTER + "Subject: Re: tea\n\nError: 550 no such user\n\n RCPT TO: a@x.test\n",
        "From: admin@x.test\nSubject: Delivery failure\n\nFailed recipient: a@x.test\nNo such user",
    ],
    ids=range(12),
)
def test_the_recipient_and_the_reason_are_found(message):
    assert brief(message) == BAD


def test_each_recipient_has_the_text_beside_it():
    text = "\na@x.test: 550 5.1.1 gone\nb@x.test: 552 5.2.2 full\nc@x.test:\n  timed out\n" + COPY
    others = [("b@x.test", "failed", "full"), ("c@x.test", "failed", "temporary")]
    assert brief(DAEMON + text) == BAD + others


def test_a_warning_is_a_delay():
    [found] = read_bounce(f"{DAEMON}\nIt has not yet been delivered to:\n a@x.test\n".encode())
    assert found[2:4] + found[5:] == ("delayed", "4.0.0", "temporary")


def test_a_recipient_taken_from_the_copy_is_never_called_bad():
    assert brief(DAEMON + "\n550 user unknown\n" + COPY) == [("other@x.test", "failed", "other")]


@pytest.mark.parametrize(
    ("prose", "category"),
    [
        ("<a@x.test>: host said: 550 no such user (in reply to RCPT TO command)", "bad-address"),
        ("<a@x.test>: host said: 550 no such user (in reply to end of DATA\n  command)", "other"),
        ("a@x.test\n SMTP error after MAIL FROM:<me@home.test>:\n 550 no such user", "policy"),
        ("a@x.test\n SMTP error after HELO home.test:\n 550 no such user", "policy"),
        ("<a@x.test>\n>>> DATA\n<<< 550 no such user\n554 5.0.0 Service unavailable", "other"),
        ("<a@x.test>\n>>> DATA\n<<< 550 no such user\n<<< 503 Need RCPT", "bad-address"),
    ],
)
@pytest.mark.parametrize("diagnostic", ["", "Diagnostic-Code: smtp; 550 no such user\n"])
def test_a_dsns_prose_gives_the_stage_and_a_missing_reason(prose, category, diagnostic):
    [found] = read_bounce(report(GROUP + diagnostic).replace(b"Sorry.", prose.encode()))
    assert found.category == category and found.diagnostic.startswith("550 no such user")


def test_a_failed_pipe_is_named_by_its_address():
    piped = report(GROUP.replace("a@x.test", "|/bin/list"))
    assert brief(b"X-Failed-Recipients: a@x.test\n" + piped) == BAD


def test_fields_as_json():
    failed = {"emailAddress": "a@x.test", "action": "failed", "diagnosticCode": "smtp; 550 5.1.1"}
    assert brief("A: b\n\n" + json.dumps({"bounce": {"bouncedRecipients": [failed]}})) == BAD
    assert brief("A: b\n\n" + json.dumps({"bounce": {"bouncedRecipients": [1]}})) == []


BODY = QSBMF.partition(b"\n\n")[2].decode()


@pytest.mark.parametrize(
    "message",
    [
        "From: ann@x.test\nSubject: what is this?\n\n" + BODY,
        "From: ann@x.test\nSubject: Fwd: failure notice\n\n" + BODY,
        "From: ann@x.test\nSubject: Undeliverable mail\n\na@x.test: 550 5.1.1 user unknown\n",
        b"From: ann@x.test\nSubject: Fw: x\n"
        + DSN.replace(b"report; report-type=d", b"mixed; x=x"),
        POSTMASTER + "Subject: Re: Undeliverable\n\nYour mail failed:\n\na@x.test: 550 no\n",
        POSTMASTER + "Subject: Delivery failure\nUser-Agent: Mutt\n\na@x.test failed, I see.\n",
        POSTMASTER + "Subject: Maintenance\n\nThe disk failed. Write to\na@x.test\n",
        "Return-Path: <>\nFrom: a@x.test\nSubject: Automatic reply: Undeliverable\n\n" + GROUP,
        "Return-Path: <>\nFrom: a@x.test\nSubject: =?utf-8?Q?Auto=3A_failed?=\n\nb@x.test helps.\n",
        "Return-Path: <>\nFrom: a@x.test\nSubject: Away\n\nI can not be reached. Try\nb@x.test\n",
        "Return-Path: <>\n" + POSTMASTER + "\nI am on leave and can not be reached.\nb@x.test\n",
        "From: no-reply@shop.test\nSubject: Delivery failed\n\nWe failed to deliver to\na@x.test\n",
        "From: MAILER-DAEMON@x.test\nSubject: Delivery status\n\nSuccess for:\na@x.test\n",
    ],
    ids=range(13),
)
def test_not_failures(message):
    assert brief(message) == []


@pytest.mark.parametrize(
    ("text", "found"),
    [
        (
            ">>> RCPT To:<a@x.test>\n<<< 550 User unknown\n554 <b@y.test>... Host unknown\n",
            [*BAD, ("b@y.test", "failed", "bad-address")],
        ),
        ("Error delivering to <abuse@x.test>.\n" + COPY, [("abuse@x.test", "failed", "other")]),
        ("a@x.test Invalid Address, code :550, Rejected\n", [("a@x.test", "failed", "other")]),
    ],
    ids=range(3),
)
def test_transcripts_role_addresses_and_a_reporters_own_label(text, found):
    assert brief(f"{DAEMON}\n{text}") == found
