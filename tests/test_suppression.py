"""control/suppressdays and qsend suppress."""

import re
import shlex
import signal
import sqlite3
import time

import pytest

from harness.waiting import wait_for
from qsend.bounces import read_bounce
from qsend.model.result import FAILED, Result
from qsend.spool.suppression_list import DAY, Suppression, SuppressionList
from support import refuse

REFUSAL = Result(FAILED, "5.1.1", "127.0.0.9 does not like recipient.", "550 5.1.1 gone", host="mx")


@pytest.fixture(autouse=True)
def learning(mta):
    mta.set(suppressdays=30)


def listed(mta):
    return [row["address"] for row in mta.json("suppress", "list")]


def learnt(mta, address, days_ago):
    SuppressionList(mta.home, 5).add([Suppression(address, time.time() - days_ago * DAY, REFUSAL)])


def deliver(mta, *to, **options):
    mta.send(*to, **options)
    mta.once()


@pytest.mark.parametrize("form", ["auto", "dsn"])
def test_a_bad_address_is_asked_for_once_and_reported_alike_each_time(mta, net, far, form):
    mta.set(bounceformat=form)
    deliver(mta, "nobody@far.test")
    deliver(mta, "nobody@FAR.test", "bob@far.test")
    assert far.count("RCPT") == 2
    assert far.recipients == ["bob@far.test"]
    first, second = (read_bounce(each.data)[0] for each in net.home.inbox)
    assert (second.status, second.category) == (first.status, first.category)
    assert second.category == "bad-address"
    notice = net.home.inbox[1].data.decode()
    assert "Remote host said: 550 5.1.1 no such user" in notice
    assert "qsend suppress remove nobody@far.test" in notice
    assert "Not tried: this address is suppressed until" in mta.qsend("trace", "nobody@far.test")
    assert mta.log().count("failure:") == 2

    [row] = mta.json("suppress", "list")
    assert (row["address"], row["cause"]) == ("nobody@far.test", "no-mailbox")
    assert "no such user" in row["reason"]
    assert row["since"] < row["until"]
    assert (mta.path / "queue/suppressed.db").stat().st_mode & 0o777 == 0o600


def test_it_is_off_by_default(mta, far):
    mta.set(suppressdays="")
    deliver(mta, "nobody@far.test")
    deliver(mta, "nobody@far.test")
    assert far.count("RCPT") == 2
    assert mta.qsend("suppress", "list") == "No address is suppressed.\n"
    assert not (mta.path / "queue/suppressed.db").exists()


def test_nothing_but_a_servers_verdict_on_the_address_is_learnt(mta, net, far):
    net.domain("rule.test", RCPT="550 5.7.1 not allowed by our policy")
    net.domain("block.test", RCPT="550 5.1.1 your host is listed at spamhaus")
    net.domain("full.test", RCPT="552 5.2.2 mailbox full")
    net.domain("sender.test", MAIL="550 5.1.1 no such user")
    net.domain("late.test", RCPT="550 Reverse-path mailbox does not exist")
    net.domain("expired.test", RCPT="450 4.1.1 no such user")
    mta.set(aliases="program: |echo 550 5.1.1 no such user; exit 67", queuelifetime=0)
    domains = ["rule", "block", "full", "sender", "late", "expired", "nowhere"]
    remote = [f"x@{each}.test" for each in domains]
    mta.send("program@qsend.test", *remote)
    mta.send("nobody@far.test", sender="")
    mta.once()
    failed = {address for address, result, _ in mta.outcomes() if result == "failure"}
    assert failed >= {"program@qsend.test", "nobody@far.test", *remote}
    assert listed(mta) == []


def test_a_relay_may_pass_the_verdict_on(mta, net):
    relay = net.host("relay.test", RCPT=refuse("no"))
    mta.set(smtproutes=f"far.test:[{relay.ip}]:{relay.port}")
    deliver(mta, "nobody@far.test")
    assert listed(mta) == ["nobody@far.test"]


def test_a_relays_failed_look_up_of_a_domain_is_not_learnt(mta, net):
    relay = net.host("relay.test", RCPT="550 5.1.2 Recipient address rejected: Domain not found")
    mta.set(smtproutes=f"far.test:[{relay.ip}]:{relay.port}")
    deliver(mta, "bob@far.test")
    assert mta.results()[0]["cause"] == "no-domain" and listed(mta) == []


def test_an_answer_to_mail_that_wants_no_notice_is_not_learnt(mta, far):
    deliver(mta, "nobody@far.test", notify="NEVER")
    assert mta.results()[0]["cause"] == "no-mailbox" and listed(mta) == []


def test_a_backups_verdict_is_not_learnt(mta, net, far):
    far.replies["RCPT"] = "450 4.2.0 Greylisted"
    net.host("backup.test", RCPT="550 5.1.1 User unknown in relay recipient table")
    net.dns.records["far.test", "MX"] = ["10 mx.far.test.", "20 backup.test."]
    deliver(mta, "bob@far.test")
    assert mta.results()[0]["cause"] == "no-mailbox" and listed(mta) == []


@pytest.mark.parametrize(
    ("reply", "stand_in", "is_learnt"),
    [
        ("550 5.1.1 <alice@home.test>... User unknown", "", False),
        ("550 Unknown domain home.test", "", False),
        ("550 Invalid address: out@provider.test.", "out@provider.test", False),
        ("550 5.1.1 <bob@far.test> from <alice@home.test>: User unknown", "", True),
        ("550 5.1.1 User unknown at mx.home.test", "", True),
    ],
)
def test_a_reply_that_names_only_the_sender_is_not_learnt(mta, far, reply, stand_in, is_learnt):
    far.replies["RCPT"] = reply
    mta.set(rewritesender=f":{stand_in}")
    deliver(mta, "bob@far.test")
    assert mta.results()[0]["cause"].startswith("no-")
    assert listed(mta) == ["bob@far.test"] * is_learnt


def test_mail_with_a_null_sender_is_always_tried(mta, far):
    mta.qsend("suppress", "add", "bob@far.test")
    deliver(mta, "bob@far.test", sender="")
    assert far.recipients == ["bob@far.test"]


def test_a_learnt_entry_covers_its_own_spelling_and_one_by_hand_covers_any(mta, far):
    learnt(mta, "Ann@far.test", 1)
    mta.qsend("suppress", "add", "Bob Brown <BOB@Far.Test>")
    deliver(mta, "Ann@far.test", "ann@far.test", "Bob@far.test")
    assert far.recipients == ["ann@far.test"]


def test_an_entry_lasts_for_as_long_as_suppressdays_now_says(mta, far):
    for name, days_ago in {"new": 1, "older": 29, "ended": 31, "future": -400}.items():
        learnt(mta, f"{name}@far.test", days_ago)
    mta.qsend("suppress", "add", "hand@far.test")
    assert listed(mta) == ["hand@far.test", "new@far.test", "older@far.test"]
    mta.set(suppressdays=2)
    deliver(mta, "new@far.test", "older@far.test", "ended@far.test", "future@far.test")
    assert far.recipients == ["ended@far.test", "future@far.test", "older@far.test"]
    mta.set(suppressdays=0)
    [row] = mta.json("suppress", "list")
    assert (row["address"], row["cause"], row["until"]) == ("hand@far.test", "cancelled", None)


def test_learning_clears_ended_entries_away_and_keeps_those_by_hand(mta, far):
    learnt(mta, "ended@far.test", 31)
    suppressed = SuppressionList(mta.home, 5)
    suppressed.add([Suppression("hand@far.test", 0)])
    learnt(mta, "hand@far.test", 31)
    deliver(mta, "nobody@far.test")
    assert [each.address for each in suppressed.entries()] == ["hand@far.test", "nobody@far.test"]


def test_a_running_daemon_follows_add_and_remove_and_fails_mail_without_dns(mta, net, far):
    mta.start()
    mta.qsend("suppress", "add", "bob@far.test", "ann@gone.test")
    mta.send("bob@far.test", "ann@gone.test")
    notice = net.home.wait().data.decode()
    assert notice.count("An administrator has suppressed this address") == 2
    assert {report.category for report in read_bounce(notice.encode())} == {"other"}
    assert not far.clients
    assert mta.qsend("suppress", "remove", "FAR.test") == "FAR.test: 1 suppression lifted.\n"
    mta.send("bob@far.test")
    far.wait()


def test_deferred_mail_meets_the_list_at_its_next_try(mta, net, far):
    far.replies["RCPT"] = "450 4.2.0 not now"
    deliver(mta, "bob@far.test")
    mta.qsend("suppress", "add", "bob@far.test")
    mta.once()
    assert len(mta.queued()) == 1
    mta.qsend("flush")
    mta.once()
    assert net.home.reports() == [("bob@far.test", "failed", "5.0.0")]
    assert far.count("RCPT") == 1


def test_the_list_survives_a_kill(mta, far):
    mta.start()
    mta.send("nobody@far.test")
    wait_for(lambda: listed(mta))
    mta.drain()
    mta.stop(signal.SIGKILL)
    deliver(mta, "nobody@far.test")
    assert far.count("RCPT") == 1


def test_a_long_list_is_read_and_changed_in_pages(mta, far):
    addresses = [f"u{number:04}@far.test" for number in range(1200)]
    mta.qsend("suppress", "add", *addresses)
    assert listed(mta) == addresses
    deliver(mta, *addresses, "bob@far.test")
    assert far.recipients == ["bob@far.test"]
    assert "1000 suppressions" in mta.qsend("suppress", "remove", "u0*@far.test", "U1199@far.test")
    assert listed(mta) == addresses[1000:-1]


@pytest.mark.parametrize("word", ["bob", "far.test", "@far.test", "*@far.test", "a@b c", "a\x01@b"])
def test_add_takes_only_whole_addresses(mta, word):
    mta.qsend("suppress", "add", "ann@far.test", word, status=2)
    assert listed(mta) == []


@pytest.mark.parametrize("odd", ["*@far.test", "-x@far.test", "a b@far.test"])
def test_the_command_in_the_notice_lifts_that_entry_alone(mta, net, odd):
    learnt(mta, odd, 1)
    learnt(mta, "other@far.test", 1)
    deliver(mta, odd)
    command = re.search(r"qsend (suppress remove .*)", net.home.wait().data.decode())[1]
    mta.qsend(*shlex.split(command))
    assert listed(mta) == ["other@far.test"]


def test_remove_takes_an_address_as_add_did(mta):
    for action in ("add", "remove"):
        mta.qsend("suppress", action, '"a b"@far.test')
    assert listed(mta) == []
    assert "nor UTF-8" in mta.qsend("suppress", "remove", "\udcff@far.test", status=2)


def test_remove_says_when_nothing_matches(mta):
    assert "matches no suppressed" in mta.qsend("suppress", "remove", "bob@far.test", status=1)


@pytest.mark.parametrize("trouble", ["damaged", "locked"])
def test_trouble_with_the_list_holds_up_no_mail(mta, far, trouble):
    mta.qsend("suppress", "add", "ann@far.test")
    path = mta.path / "queue/suppressed.db"
    other = sqlite3.connect(path)
    if trouble == "locked":
        other.execute("BEGIN EXCLUSIVE")
    else:
        path.write_bytes(b"junk" * 1000)
        assert "suppressed.db: file is not a database" in mta.qsend("suppress", "list", status=1)
    deliver(mta, "bob@far.test")
    other.close()
    assert far.recipients == ["bob@far.test"]
    assert "alert: mail is tried without the suppression list" in mta.log()
