"""The classification of failures, and the words that a notice opens with."""

import email
import email.policy
import pathlib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_notices import FAR, FORGERIES, REFUSED, SETTINGS, plain, write

from qsend.bounces._reader import diagnoses
from qsend.config.files import Control
from qsend.config.settings import Settings
from qsend.model import causes, speakers
from qsend.model.envelope import Recipient
from qsend.model.reply import Reply, ReplyReader
from qsend.model.result import Result
from qsend.notices import compose, samples, templates
from qsend.notices.advice import POSTMASTER, SENDER, Situation, advice, advice_in
from support import TESTS

SENTENCES = {
    "HELO": "Connected to 192.0.2.7 but my name was rejected.",
    "MAIL": "Connected to 192.0.2.7 but sender was rejected.",
    "RCPT": "192.0.2.7 does not like recipient.",
    "dot": "192.0.2.7 failed after I sent the message.",
}
REPLIES = """
RCPT no-mailbox       550 5.4.1 Recipient address rejected: Access denied. AS(201806281)
RCPT no-mailbox       550 5.1.10 RESOLVER.ADR.RecipientNotFound; Recipient not found
RCPT no-mailbox       550 5.5.0 Requested action not taken: mailbox unavailable (S2017062302).
RCPT no-mailbox       550 <spam@far.test> does not exist
RCPT no-mailbox       550 5.1.1 The email account that you tried to reach does not exist. Please try
RCPT no-mailbox       550 No such user; check the address and try again
RCPT no-mailbox       550 RESOLVER.ADR.RecipNotFound
RCPT no-mailbox       550 No such user at spam.test.
RCPT mailbox-disabled 554 30 Sorry, your message cannot be delivered. This mailbox is disabled
RCPT policy           554 5.7.1 <a@far.test>: Recipient address rejected: Access denied
RCPT try-later        550 5.1.1 User unknown, try again
RCPT try-later        450 4.1.1 User unknown
RCPT unknown          550 mailbox unavailable, invalid DNS MX or A/AAAA resource record
RCPT host-blocked     550 mailbox unavailable: your IP is on a blacklist
RCPT host-blocked     550 5.1.1 Helo command rejected: Host not found
RCPT sender-refused   550 5.1.1 Your account has been disabled
RCPT unknown          553 no
RCPT mailbox-full     452 4.2.2 The recipient's inbox is out of storage space
RCPT rate-limit       550 5.2.1 The user you are trying to contact is receiving mail at a rate that
RCPT greylisted       450 4.2.0 <a@far.test>: Recipient address rejected: Greylisted
RCPT tls-policy       530 5.7.0 Must issue a STARTTLS command first
HELO host-blocked     550 5.1.1 Host unknown
MAIL sender-refused   550 5.1.1 No such user
MAIL too-large        552 Message size exceeds fixed limit
MAIL sending-limit    550 Sender quota exceeded
dot  unknown          550 5.1.1 No such user
dot  sending-limit    554 5.2.2 mailbox full; STOREDRV.Exception:SubmissionQuotaExceededException
dot  sending-limit    550 5.4.5 Daily user sending limit exceeded
dot  unauthenticated  550 5.7.515 Access denied, sending domain does not meet the required level
dot  unauthenticated  421 4.7.26 Your email has been rate limited because it is unauthenticated
dot  loop             554 5.4.14 Hop count exceeded
dot  loop             552 The "Received:" header count is above the maximum
RCPT no-mailbox       550 Undeliverable: the next host said: 550 User unknown (in reply to RCPT)
RCPT no-mailbox       550 5.1.1 undeliverable address: host mx[192.0.2.1] said: 550 User unknown
RCPT unknown          550 5.1.1 undeliverable address: host mx[192.0.2.1] said: 554 go away
RCPT unknown          550 5.1.1 Error: user lookup failed
RCPT rate-limit       421 Too many errors from your IP
RCPT no-domain        556 The domain does not accept mail
RCPT no-smtputf8      553 5.1.3 The address has non-ASCII characters
RCPT relay-refused    550 Only registered users may send here
RCPT try-later        451 4.4.2 Timed out while verifying the recipient
dot  sender-refused   554 5.7.1 Outbound sending is disabled for this account
dot  rate-limit       550 5.7.0 Too many emails per second. Please upgrade your plan
dot  mailbox-full     552 The user has no storage space left
"""
# No phrase settles these: the cause follows from their topics, or is left vague on purpose.
BY_TOPIC = """
RCPT host-blocked     553 User defined policy matched for 192.0.2.1
RCPT host-blocked     550 Reject due to policy restrictions (IP based)
MAIL host-blocked     550 Your network is not welcome
RCPT host-blocked     550 Spam origin
dot  host-blocked     550 Suspected spam ip
RCPT host-blocked     550 Your MTA is listed in too many DNSBLs
RCPT host-blocked     550 Email blocked by bb.barracudacentral.org
dot  sender-refused   550 5.1.1 From header must end with @x.test
dot  sender-refused   550 Sending from this domain is paused
dot  sender-refused   550 5.7.1 Account blocked for sending spam
RCPT sender-refused   550 Your domain has no MX record
RCPT relay-refused    550 Not authenticated
RCPT relay-refused    550 5.1.2 This server is not responsible for far.test
dot  sending-limit    554 Domains are limited to 100 messages / hour
RCPT rate-limit       550 This IP has sent too many messages this hour
MAIL rate-limit       452 Message threshold exceeded
RCPT mailbox-full     550 The user's space has been used up
RCPT tls-policy       553 This route requires high-strength ciphers
dot  content-refused  550 HTML tag unacceptable
dot  content-refused  554 Duplicate header 'DKIM-Signature'
dot  try-later        451 Temporary failure in content filter, please retry
dot  try-later        450 Virus scanner timed out
dot  try-later        450 Error unpacking archive
dot  content-refused  550 Virus scanner error: message is infected
dot  content-refused  550 5.7.0 Too many MIME parts
RCPT greylisted       451 192.0.2.1 is not yet authorized to deliver mail
RCPT try-later        451 Temporary failure looking up 192.0.2.1 for client
RCPT policy           550 5.7.1 Message rejected by a rule set up by the user
RCPT policy           550 5.7.1 No such user (client 192.0.2.1 failed)
RCPT unknown          550 Mailbox unused for more than 90 days
dot  unknown          552 Requested mail action aborted, mailbox not found
RCPT mailbox-disabled 550 Mailbox is locked due to inactivity
"""


PROVIDERS = [
    line
    for line in (TESTS / "provider_replies.txt").read_text().splitlines()
    if line and not line.startswith("#")
]


def read_back(notice):
    return [found.cause for found in diagnoses(notice, complaints=False)]


def opening(notice):
    return notice.decode().split("\n\n")[1]


@pytest.mark.parametrize(
    "row", REPLIES.strip().split("\n") + BY_TOPIC.strip().split("\n") + PROVIDERS
)
def test_a_reply_has_one_cause_in_the_log_and_in_both_formats(row):
    stage, cause, text = row.split(None, 2)
    status = Reply(int(text[:3]), text).status(stage)
    result = Result("failed", status, SENTENCES[stage], text, **FAR)
    assert causes.of_result(result) == cause
    assert read_back(plain(result)) == read_back(plain(result, always_dsn=True)) == [cause]


@pytest.mark.parametrize(
    ("reply", "by_relay"),
    [
        ("550 Account suspended", "unknown"),
        ("550 User disabled", "unknown"),
        ("550 Invalid account", "unknown"),
        ("550 5.2.1 Account suspended", "mailbox-disabled"),
        ("550 <bob@far.test>: Account suspended", "mailbox-disabled"),
        ("550 User unknown", "no-mailbox"),
    ],
)
def test_a_relay_that_may_mean_our_own_account_condemns_no_address(reply, by_relay):
    result = Result("failed", "5.1.1", SENTENCES["RCPT"], reply, **FAR)
    assert causes.category(causes.of_result(result)) == "bad-address"
    assert causes.of_result(result._replace(speaker=speakers.RELAY)) == by_relay


@pytest.mark.parametrize("cause", causes.CAUSES)
@pytest.mark.parametrize("kind", ["bounce", "failed", "double-bounce"])
def test_every_cause_has_a_sample_that_gives_its_advice(kind, cause):
    sample = samples.notice(SETTINGS, kind, samples.result(kind, cause), 1767261600)
    notice = b"".join(compose.compose(sample)[1])
    words = advice_in(Situation(cause, reader=POSTMASTER if kind == "double-bounce" else SENDER))
    assert words and words in " ".join(notice.decode().split())
    assert kind == "double-bounce" or advice(cause).startswith(words)
    assert read_back(notice) == [cause]


def test_what_a_reporter_says_before_the_reply_is_no_topic_of_it():
    assert causes.of_report("5.0.0", "sending server at 192.0.2.7 got: 550 Rejected") == "unknown"
    assert causes.of_report("5.0.0", "550 Rejected: sending server at 192.0.2.7") == "host-blocked"


def test_the_last_host_gives_the_stage_and_an_administrator_overrules_it():
    other_host = f"{SENTENCES['HELO']} 554 go away\n"
    assert causes.of_result(REFUSED._replace(text=other_host + REFUSED.text)) == "no-mailbox"
    ended = REFUSED._replace(closing="An administrator has ended the attempts to deliver this.")
    assert read_back(plain(ended, always_dsn=True)) == ["cancelled"]
    deleted = REFUSED._replace(closing="An administrator has deleted this recipient.")
    assert causes.of_result(deleted) == "cancelled"
    assert causes.of_result(Result("relayed", "2.0.0", "")) is None


def test_only_a_deferral_is_shown_without_giving_up():
    assert "Giving up" in causes.for_display(REFUSED)
    assert "Giving up" not in causes.for_display(REFUSED._replace(action="delayed"))


@pytest.mark.parametrize(
    ("data", "replies"),
    [
        (b"554-go\r\n554-away\r\n", [Reply(554, "554-go\n554-away")]),
        (b"421 closing", [Reply(421, "421 closing")]),
        (b"250 ok", []),
        (b"250-ok\r\n", []),
        (b"5x", []),
    ],
)
def test_only_a_refusal_survives_a_hang_up(data, replies):
    reader = ReplyReader()
    reader.feed(data)
    reader.finish()
    assert reader.replies == replies


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        (b"Subject: =?utf-8?q?Gr=C3=BC=C3=9Fe?=\n", '"Grüße" of 1 Jan 2026 10:00:00 +0000'),
        (
            b"Subject: =?x?q?a?=\nDate: Tue, 3 Mar 2026 09:15:00 +0100\n",
            "3 Mar 2026 09:15:00 +0100",
        ),
        (b'Subject: "<a@b.test>:\n https://x.test\n', '"\'(a(at)b.test): https:/ /x.test" of'),
        (b"Subject: " + b"x" * 5000 + b"\nDate: <a@b>:\n", '"' + "x" * 57 + '..." of 1 Jan'),
        (b"Subject: =?utf-8?q?a=0A=0A--_b=1B?=\n", '"a -- b?" of'),
    ],
    ids=range(5),
)
def test_the_message_is_named_in_inert_text(fields, named):
    assert named in opening(plain(content=fields + b"\nbody\n")).split("\n")[1]


def test_a_size_limit_is_given_only_if_the_server_told_it():
    def about(reply):
        result = Result("failed", "5.3.4", SENTENCES["dot"], reply, **FAR)
        return opening(plain(result, content=b"A: b\n\n" + b"x\n" * 9997, chunk=9999))

    assert "has 20 kB (20000 bytes).\nThe server takes at most 10 kB" in about("552 limit is 10240")
    assert about("552 too big").endswith("has 20 kB (20000 bytes).")


def test_each_cause_names_a_few_addresses_and_counts_the_rest():
    items = [(Recipient(f"{n}@far.test"), REFUSED) for n in range(5)]
    items.append((Recipient("odd one@far.test"), REFUSED._replace(reply="552 5.2.2 full")))
    text = opening(write(items))
    assert "\n* 0@far.test, 1@far.test, 2@far.test, +2:\n  There is no" in text
    assert "\n* +1:\n  The recipient's mailbox" in text


def read_texts(home, texts):
    proposed = {f"bouncetext/{name}": text.encode(errors="replace") for name, text in texts.items()}
    control = Control(str(home), proposed | {"me": b"qsend.test"})
    return Settings(control).notices.texts, control.errors


@pytest.mark.parametrize(
    ("name", "text", "complaint"),
    [
        ("failed", "# a comment\n\n<help@x.test>:", "failed:3: a line may not start with '<'"),
        ("help", "ok\n  --- Below this line", "help:2: a line may not start with '-'"),
        ("help", "Action: call us", "help:1: a line may not start with 'Action:'"),
        ("failed", "{subjekt}", "failed:1: 'subjekt' is not a placeholder"),
        ("failed", "{subject.__class__}", "is not a placeholder"),
        ("too-large", "{limit}", "is not a placeholder"),
        ("failed", "{date", "a brace has no partner"),
        ("failed", "\x1b[0m", "a control character"),
        ("failed", "x" * 301, "over 300 bytes"),
        ("subject-delay", "one\ntwo", "subject-delay:2: a subject has only one line"),
    ],
)
def test_a_bad_template_is_an_error_with_its_line(tmp_path, name, text, complaint):
    [error] = read_texts(tmp_path, {name: text})[1]
    assert error.startswith("control/bouncetext/") and complaint in error


PIECES = [*FORGERIES, "{subject}", "{age}", "\n", "Content-Description: Returned message", "é"]
TEMPLATES = st.lists(st.sampled_from(PIECES) | st.text(max_size=5), max_size=5).map("".join)


@given(TEMPLATES, st.booleans())
def test_no_template_breaks_a_format(text, as_dsn):
    texts, _ = read_texts("/nonexistent", dict.fromkeys(templates.NAMES, text))
    notice = plain(texts=texts, always_dsn=as_dsn)
    [found] = diagnoses(notice, complaints=False)
    assert (found.report.recipient, found.cause) == ("bob@far.test", "no-mailbox")
    message = email.message_from_bytes(notice)
    assert not message.defects and message["Auto-Submitted"] and notice.split(b"\n\n")[0].isascii()
    assert len(message.get_payload()) == 3 if as_dsn else notice.split(b"\n\n")[2][:4] == b"<bob"


def test_preview_and_check_use_the_sites_wording(mta):
    folder = pathlib.Path(mta.home.path, "control/bouncetext")
    folder.mkdir()
    (folder / "failed").write_text("\ufeffÉchec\xa0: {subject}\r\n\r\naprès {days} jours\r\n")
    (folder / "unreachable").write_text("Injoignable.")
    (folder / "help").write_text("E-Mail: aide@qsend.test #4")
    (folder / "subject-failure").write_text("Échec de {subject}")
    (folder / "faild").write_text("")
    assert "bouncetext/faild: no notice uses" in mta.qsend("check")
    notice = mta.run("qsend", "preview", "failed", "unreachable").stdout
    assert email.message_from_bytes(notice, policy=email.policy.default)["Subject"] == (
        'Échec de "Lunch"'
    )
    assert (
        '\n\nÉchec\xa0: "Lunch"\naprès 7 jours\nInjoignable.\nAttempts went on for 7 days.\n'
        "E-Mail: aide@qsend.test #4\n\n<bob"
    ) in notice.decode()
    assert "choose from no-mailbox" in mta.qsend("preview", "bounce", "nonsense", status=2)
    assert "choose from bounce" in mta.qsend("preview", "nonsense", status=2)
    (folder / "help").write_text("{nope}")
    assert "control/bouncetext/help:1: " in mta.qsend("check", status=1)
