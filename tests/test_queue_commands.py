import re
import subprocess
import threading

import pytest

from harness.instance import BIN
from harness.waiting import wait_for
from support import ALICE, refuse


@pytest.fixture
def slow(net):
    return net.domain("slow.test", RCPT="451 4.3.0 come back \x1b[2Jlater")


@pytest.mark.parametrize("daemon_is_up", [True, False], ids=["up", "down"])
def test_each_order(mta, net, slow, daemon_is_up):
    def settle():
        wait_for(lambda: all(m.held for m in mta.queued())) if daemon_is_up else mta.once()

    for name in ("held", "deleted", "bounced", "flushed"):
        mta.send(f"{name}@slow.test")
    mta.start() if daemon_is_up else mta.once()
    mta.results(4)
    slow.replies.clear()
    mta.qsend("hold", "--to", "held@slow.test")
    assert mta.qsend("delete", "--to", "deleted@*") == "1 message deleted\n"
    mta.qsend("bounce", mta.json("list", "--to", "bounced@slow.test")[0]["id"])
    mta.qsend("flush")
    settle()
    assert slow.recipients == ["flushed@slow.test"]
    assert net.home.reports() == [("bounced@slow.test", "failed", "5.0.0")]
    assert b"come back" in net.home.inbox[0].data
    mta.qsend("release", "--from", ALICE)
    mta.drain() if daemon_is_up else mta.once()
    assert slow.recipients == ["flushed@slow.test", "held@slow.test"]
    assert all(
        f"warning: {order} msg" in mta.log() for order in ("hold", "release", "delete", "bounce")
    )


def test_mail_the_daemon_has_never_seen_can_be_held(mta, far):
    mta.send("a@far.test")
    mta.set(tlspolicy="broken")
    mta.qsend("hold", "--older-than", "0")
    assert "on hold" in mta.qsend("flush", mta.json("list")[0]["id"], status=1)
    assert mta.run("qsend-sendmail", "-q").returncode == 0 and not mta.events("flush")
    mta.set(tlspolicy="")
    mta.once()
    assert mta.json("list")[0]["held"] and not far.clients and mta.log().count("new msg") == 1


def test_selection(mta):
    mta.send("a@x.test", "b@y.test")
    mta.send("c@sub.x.test", sender="")
    first, second = (row["id"] for row in mta.json("list"))
    for arguments, expected in {
        "--to X.test": [first],
        "--to *.test": [first, second],
        "--to @y.test --from home.test": [first],
        "--from <>": [second],
        "--older-than 1h": [],
        f"{second} --to x.test": [],
    }.items():
        assert [row["id"] for row in mta.json("list", *arguments.split())] == expected


def test_destructive_orders_are_careful(mta):
    mta.send("a@x.test")
    assert "say what to delete" in mta.qsend("delete", status=2)
    assert "must not be empty" in mta.qsend("delete", "--to", "", status=2)
    assert "message 42: not in the queue" in mta.qsend("bounce", 42, status=1)
    assert "only once" in mta.qsend("delete", "--to", "b@x.test", "--to", "x.test", status=2)
    assert "would delete" in mta.qsend("delete", "--dry-run", "--to", "x.test")
    assert len(mta.queued()) == 1


def test_an_order_waits_for_a_delivery_in_flight(mta, net):
    gate = threading.Event()
    far = net.domain("far.test", DOT=lambda _: gate.wait(20) and None)
    mta.send("a@far.test")
    mta.start()
    wait_for(lambda: far.secure)
    command = [BIN / "qsend", "bounce", "--to", "far.test"]
    with subprocess.Popen(command, env=mta.environment, stderr=subprocess.PIPE) as order:
        with pytest.raises(subprocess.TimeoutExpired):
            order.wait(1.5)
        gate.set()
        assert order.wait(20) == 1
    assert len(far.inbox) == 1 and not net.home.inbox and mta.is_empty()


def test_list_show_status_and_mailq(mta, net, slow, far, tmp_path):
    mta.send("ok@far.test", "no@far.test", "a@slow.test", "postmaster@qsend.test")
    mta.once()
    [row] = mta.json("list")
    assert [r["state"] for r in row["recipients"]] == [
        "delivered",
        "failed",
        "deferred",
        "delivered",
    ]
    texts = [mta.qsend("list"), mta.qsend("show", row["id"]), mta.qsend("status", status=3)]
    assert all("come back ?[2Jlater" in text and "\x1b" not in text for text in texts)
    assert "Subject: tea" in texts[1] and "NOT RUNNING" in texts[2]
    (tmp_path / "mailq").symlink_to(BIN / "qsend-sendmail")
    assert re.fullmatch(
        rf"\d+ \w+ \d+ [\d:]+ GMT  #{row['id']}  {row['size']}  <{ALICE}>  bouncing\n"
        r"  done\tremote\tok@far.test\n  done\tremote\tno@far.test\n\tremote\ta@slow.test\n",
        mta.run(tmp_path / "mailq").stdout.decode(),
    )
    mta.start()
    metrics = mta.qsend("status", "--prometheus")
    assert (
        "\nqsend_up 1\n" in metrics and 'qsend_stuck_recipients{domain="slow.test"} 1\n' in metrics
    )
    assert mta.json("status")[0]["pid"] == mta.daemon.pid
    slow.replies["RCPT"] = refuse("nobody")
    assert mta.run("qsend-sendmail", "-q").returncode == 0
    slow.wait()


def test_a_closed_pipe_is_quiet(mta):
    mta.send(*(f"u{n}@x.test" for n in range(9000)))
    done = subprocess.run(
        f"'{BIN}/qsend' list | head -n 1", shell=True, env=mta.environment, capture_output=True
    )
    assert done.stdout.startswith(b"ID") and not done.stderr


@pytest.mark.parametrize(("redirection", "status"), [(">&-", 0), ("<&-", 0), (">/dev/full", 1)])
def test_unusable_standard_descriptors(mta, redirection, status):
    command = f"'{BIN}/qsend' list {redirection}"
    done = subprocess.run(command, shell=True, env=mta.environment, capture_output=True)
    assert (done.returncode, done.stderr.count(b"\n")) == (status, status)


def test_either_spelling_of_an_international_domain_finds_a_message(mta):
    mta.set(concurrencyremote=0)
    mta.send("z@bücher.test")
    mta.once()
    for domain in ("Bücher.test", "xn--bcher-kva.test"):
        assert mta.json("list", "--to", domain) and mta.json("trace", f"z@{domain}")[0]["events"]
