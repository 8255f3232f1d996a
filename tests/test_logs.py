"""The two logs, and the commands that answer from them."""

import json
import re

from harness.waiting import wait_for
from support import ALICE


def test_the_lines_are_qmails(mta, net):
    far = net.domain("far.test", RCPT="550 no")
    mta.send("a 100%@far.test")
    output = mta.qsend("run", "--once", "--stdout")
    first, second = (event["id"] for event in mta.events("queued"))
    lines = re.sub(r"(bytes|qp|uid) \d{1,9}\b", r"\1 N", output).splitlines()
    assert [line for line in lines if not line.startswith("status:")] == [
        f"new msg {first}",
        f"info msg {first}: bytes N from <{ALICE}> qp N uid N",
        f"starting delivery 1: msg {first} to remote a_100_@far.test",
        f"delivery 1: failure: {far.ip}_does_not_like_recipient./Remote_host_said:_550_no/"
        f"Giving_up_on_{far.ip}./(#5.0.0)/",
        f"bounce msg {first} qp {second}",
        f"end msg {first}",
        f"new msg {second}",
        f"info msg {second}: bytes N from <> qp {second} uid N",
        f"starting delivery 2: msg {second} to remote {ALICE}",
        "delivery 2: success: 127.0.0.1_accepted_message./Remote_host_said:_250_2.0.0_queued/",
        f"end msg {second}",
    ]
    assert (lines[0], lines[-1]) == ("status: local 0/10 remote 0/20", "status: exiting")
    assert lines[4] == "status: local 0/10 remote 1/20" and not mta.log()


def test_remote_text_is_whole_in_events_and_harmless_elsewhere(mta, net):
    reply = "550-5.1.1 caf\udce9 \x1b[2J\rend msg 1\n550 5.1.1 \u202eno"
    far = net.domain("far.test", RCPT=reply)
    mta.send("a@far.test")
    mta.once()
    event = mta.results()[0]
    assert (event["reply"], event["host"], event["ip"], event["sender"]) == (
        reply,
        "mx.far.test",
        far.ip,
        ALICE,
    )
    assert re.fullmatch(r"(\d{4}-\d\d-\d\dT[\d:.]{12}Z [ -~]+\n)+", mta.log())
    for output in (mta.qsend("trace", "a@far.test"), mta.qsend("stats")):
        assert "caf?" in output and output.replace("\n", "").isprintable()


def test_trace_reads_rotated_and_compressed_logs(mta, far):
    mta.start_faulty("import qsend.logs.files as m; m.ROTATE_AT = 700")
    mta.send("no@far.test", sender="nor-me@far.test")
    mta.send("other@far.test", content=b"\n")
    mta.drain()
    mta.stop()
    assert list(mta.path.glob("log/qsend.log.*")) and list(mta.path.glob("log/events.jsonl.*"))
    stories = mta.json("trace", "NO@far.test")
    assert [story["events"][0]["kind"] for story in stories] == ["mail", "notice", "double-bounce"]
    assert mta.json("trace", "<tea@home.test>") == mta.json("trace", stories[0]["id"]) == stories
    assert "other@" not in mta.qsend("trace", "no@far.test")
    assert "nothing about o@far.test" in mta.qsend("trace", "o@far.test", status=1)


def test_trace_knows_what_is_still_queued(mta):
    mta.send("a@x.test")
    assert "Still in the queue for 1 recipient" in mta.qsend("trace", "tea@home.test")


def test_hup_reopens_the_logs(mta):
    mta.start()
    wait_for(mta.log)
    (mta.path / "log/qsend.log").rename(mta.path / "log/moved")
    mta.reload()
    mta.send("postmaster")
    wait_for(lambda: "end msg" in mta.log())
    assert "end msg" not in mta.log("moved")


def test_stats(mta):
    def result(hour, outcome, domain, delay=0, reply=None):
        when = f"2026-01-01T{hour:02}:00:00.000Z"
        fields = {"time": when, "event": "result", "result": outcome, "recipient": f"a@{domain}"}
        return (
            json.dumps(fields | {"delay": delay, "status": "5.1.1", "reply": reply, "text": "x"})
            + "\n"
        )

    lines = [result(1, "success", "ok.test", n) for n in range(1, 101)]
    lines += [result(3, "failure", "bad.test", reply=f"550 <u{n}@bad.test> no") for n in range(3)]
    (mta.path / "log/events.jsonl").write_text("".join(lines) + result(4, "deferral", "slow.test"))
    [figures] = mta.json("stats")
    assert (figures["delivered"], figures["deferred"], figures["bounced"]) == (100, 1, 3)
    assert figures["delay"] == {"p50": 50, "p90": 90, "p99": 99, "max": 100}
    assert figures["failing_destinations"][0] == {"domain": "bad.test", "deferred": 0, "bounced": 3}
    assert figures["reasons"][0] == {"count": 3, "status": "5.1.1", "reason": "550 no"}
    assert re.search(r"2026-01-01 01:00 +100  [█#]{40}\n", mta.qsend("stats"))
    assert mta.json("stats", "--since", "2026-01-01T03:00")[0]["bounced"] == 3
    assert mta.json("stats", "--since", "1s")[0]["timeline"] == []
