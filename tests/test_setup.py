"""qsend init with its flags, set, reload, check --dns, and run --once on a terminal."""

import os
import pty
import shutil
import socket
import subprocess
import sys

import pytest

from harness.instance import BIN
from harness.waiting import wait_for
from qsend.cli.setup import set_and_reload
from qsend.config.settings import load_settings
from qsend.errors import QsendError
from support import ALICE, TESTS, refuse

OWNER = "ann@provider.test"
INIT = f"init --me host.test --relay relay.test:587 --login {OWNER} --postmaster {OWNER}".split()


def control(mta):
    return {file.name: file.read_text() for file in (mta.path / "control").iterdir()}


def on_a_terminal(mta, *arguments, answer=b""):
    ours, theirs = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    command = [BIN / "qsend", *arguments]
    with subprocess.Popen(command, env=mta.environment, start_new_session=True, **streams):
        os.close(theirs)
        shown = b""
        with open(ours, "r+b", buffering=0) as terminal, pytest.raises(OSError):  # EIO at the end
            while True:
                shown += terminal.read(4096)
                if answer and shown.endswith(b": "):
                    terminal.write(answer)
    return shown.decode()


def test_init_makes_a_working_home(mta, tmp_path):
    home = tmp_path / "new"
    said = mta.qsend(*INIT, "--home", home, input=b"p#ss word\r\n", umask=0o077)
    assert "rewritesender" in said and "--connect" in said and "p#ss" not in said
    shutil.copy(mta.path / "control/resolvers", home / "control")
    assert "0 errors, 0 warnings" in mta.qsend("check", "--home", home)
    settings = load_settings(str(home))
    assert settings.router.destination("a@b.test").login[:2] == (OWNER, "p#ss word")
    assert settings.rewritesender.table == {"": OWNER, "<>": OWNER}
    assert (home / "control/smtproutes").stat().st_mode & 0o777 == 0o600


def test_init_asks_for_the_password_without_showing_it(mta):
    shown = on_a_terminal(
        mta, "init", "--relay", "r.test:587", "--login", "key", answer=b"s3cret\n"
    )
    assert "Password for key: " in shown and "s3cret" not in shown
    assert control(mta)["smtproutes"] == ":r.test:587 key s3cret\n"
    assert "rewritesender" not in control(mta)


def test_init_changes_only_the_entries_it_is_given(mta):
    mta.set(smtproutes="x.test:x.test\n:old.test a b", aliases="Root: a,\n b\n# ours\nops: root")
    said = mta.qsend(*INIT, input=b"one\n")
    first = control(mta)
    assert "replaces Root: a," in said and "old.test" not in said
    assert first["smtproutes"] == f"x.test:x.test\n:relay.test:587 {OWNER} one\n"
    assert first["aliases"].startswith("root: postmaster\n# ours\nops: root\npostmaster: ")
    assert "replaces" not in mta.qsend(*INIT, input=b"one\n") and control(mta) == first


@pytest.mark.parametrize(
    ("flags", "password", "complaint"),
    [
        ("--login a", b"x\n", "needs --relay"),
        ("--me a@b.test", b"", "--me: "),
        ("--postmaster ann", b"", "--postmaster: "),
        ("--sender ann", b"", "--sender: "),
        ("--me b.test --postmaster a@b.test", b"", "delivered here"),
        ("--relay r.test:0", b"", "--relay: "),
        ("--relay r.test --login a", b"", "needs a password"),
        ("--relay r.test --login a", b"half # gone\n", "cannot hold this password"),
    ],
)
def test_init_with_a_wrong_flag_creates_nothing(mta, tmp_path, flags, password, complaint):
    done = mta.run("qsend", "init", *flags.split(), "--home", tmp_path / "new", input=password)
    assert done.returncode and complaint in done.stderr.decode() and b"half" not in done.stderr
    assert not (tmp_path / "new").exists()


def test_no_password_is_written_into_the_checkout(mta):
    (mta.path / "qsend").symlink_to(TESTS.parent / "qsend")
    assert "checkout" in mta.qsend(*INIT, input=b"x\n", status=1)
    assert "smtproutes" not in control(mta)


def test_roots_mail_is_kept_when_the_postmaster_refuses_it(mta, net):
    server = net.domain("provider.test")
    mta.qsend("init", "--postmaster", OWNER)
    mta.send("root", "postmaster", sender="root@qsend.test")
    mta.once()
    assert server.recipients == [OWNER, OWNER] and not mta.maildir()
    server.replies["RCPT"] = refuse("")
    mta.send("root", sender="root@qsend.test")
    mta.once()
    [kept] = mta.maildir()
    assert b"Bring cake." in kept and b"no such user" in kept and mta.is_empty()
    assert mta.json("status", status=3)[0]["dead"] == 1


@pytest.mark.parametrize(
    ("name", "value", "status", "complaint"),
    [
        ("retrybase", "soon", 1, "control/retrybase:1: "),
        ("retrybase", "1\n2", 1, "only the first value"),
        ("me", "", 1, "name is missing"),
        ("aliases", "-", 1, "standard input is empty"),
        ("aliases", "postmaster: typo", 1, "nobody gets double bounces"),
        ("bouncetext/policy", "{nobody}", 1, "control/bouncetext/policy:1: "),
        ("retrybas", "1", 2, "did you mean retrybase?"),
        ("../queue/version", "2", 2, "not a qsend setting"),
        ("dkim", "x", 2, "is a directory"),
    ],
)
def test_set_refuses_and_changes_nothing(mta, name, value, status, complaint):
    before = control(mta)
    assert complaint in mta.qsend("set", name, value, status=status) and control(mta) == before


def test_set_mends_one_wrong_file_at_a_time_and_leaves_links_alone(mta, tmp_path):
    mta.set(retrybase="x", queuelifetime="y")
    assert b"control/queuelifetime:1" in mta.run("qsend", "set", "retrybase", "5").stderr
    mta.qsend("set", "queuelifetime", "")
    assert (control(mta)["retrybase"], control(mta)["queuelifetime"]) == ("5\n", "")
    assert b"warning: control/aliases: a " in mta.run("qsend", "set", "aliases", "a: typo").stderr
    (mta.path / "control/locals").symlink_to(tmp_path / "locals")
    assert "is a link" in mta.qsend("set", "locals", "qsend.test", status=1)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_set_gives_secrets_to_the_daemon_alone(mta):
    os.chown(mta.path / "queue", 61001, 61001)
    mta.qsend("set", "smtproutes", "-", input=b":r.test a b", umask=0)
    mta.qsend("set", "databytes", "1", umask=0o077)
    stats = [(mta.path / "control" / name).stat() for name in ("smtproutes", "databytes")]
    assert [(s.st_uid, s.st_mode & 0o777) for s in stats] == [(61001, 0o600), (0, 0o644)]


def test_set_and_reload_report_the_daemons_answer(mta):
    assert "not running" in mta.qsend("reload", status=3)
    mta.start()
    assert "has reloaded" in mta.qsend("set", "aliases", "ann: mail/ann/")
    mta.send("ann")
    mta.drain()
    assert mta.maildir("ann") and str(mta.daemon.pid) in mta.qsend("reload")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        said = mta.qsend("set", "listen", "{}:{}".format(*taken.getsockname()), status=1)
    assert "nothing was changed" in said and "listen" not in control(mta)
    mta.set(retrybase="soon")
    assert "control/retrybase:1" in mta.qsend("reload", status=1)


def test_check_dns(mta, net):
    def findings(status):
        rows = mta.json("check", "--dns", status=status)
        return "\n".join(f"{row['level']}: {row['text']}" for row in rows)

    mta.set(me="mx.site.test")
    key = mta.qsend("dkim-key", "mx.site.test").partition("TXT ")[2].strip()
    found = findings(1)
    assert "error: mx.site.test has no A" in found and "is not published" in found
    assert "warning: SPF: " in found and "warning: DMARC: " in found
    net.dns.records |= {
        ("mx.site.test", "A"): ["127.0.0.9"],
        ("9.0.0.127.in-addr.arpa", "PTR"): ["MX.site.test."],
        ("mx.site.test", "TXT"): ['"v=spf1 a" " -all"', '"something else"'],
        ("_dmarc.site.test", "TXT"): ['"v=DMARC1; p=none"'],
        ("qsend._domainkey.mx.site.test", "TXT"): [key],
    }
    found = findings(0)
    assert found.count("ok: ") == 4 and "v=spf1 a -all" in found and "through site.test" in found
    mta.set(outgoingip="0.0.0.0")  # It only chooses the address family.
    assert findings(0) == found
    net.dns.records |= {
        ("9.0.0.127.in-addr.arpa", "PTR"): ["pool.isp.test."],
        ("mx.site.test", "TXT"): ['"v=spf1 a"', '"v=spf1 mx"'],
        ("_dmarc.site.test", "TXT"): "SERVFAIL",
        ("qsend._domainkey.mx.site.test", "TXT"): [key.replace("p=MII", "p=MIJ")],
    }
    found = findings(1)
    for words in ("back to pool.isp.test", "has 2 records", "cannot look up", "does not match"):
        assert words in found
    assert "ok: " not in found


def test_run_once_tells_a_terminal_what_was_deferred(mta, net):
    net.domain("far.test", RCPT=refuse("busy", reply="451 4.7.1 greylisted"))
    mta.send("fine@far.test", *(f"busy{n}@far.test" for n in range(11)))
    shown = on_a_terminal(mta, "run", "--once")
    assert "Deferred: busy0@far.test" in shown and "451 4.7.1 greylisted" in shown
    assert "fine@" not in shown and "There are more" in shown
    assert mta.qsend("run", "--once") == ""


def test_the_man_pages_hold_all_of_the_docs(tmp_path):
    docs = TESTS.parent / "docs"
    subprocess.run(
        [sys.executable, docs / "../scripts/deploy/manual.py", docs, tmp_path], check=True
    )
    for page in docs.glob("*.md"):
        name = "qsend" if page.stem == "commands" else f"qsend-{page.stem}"
        [roff] = [file.read_text() for file in tmp_path.glob(f"man?/{name}.?")]
        prose = [line for line in page.read_text().splitlines() if not line.startswith("#")]
        words = {word for line in prose if "|" not in line for word in line.split()}
        assert [
            word for word in words if word.isalpha() and word.isascii() and word not in roff
        ] == []
    provider = (tmp_path / "man7/qsend-provider.7").read_text().replace("\\:", "")
    assert "<https://docs.aws.amazon.com/console/ses/smtp>" in provider


def test_a_new_password_needs_only_the_login(mta):
    mta.set(smtproutes="x.test:x.test\n# :older.test\n:smtps://r.test:4650 key old # ours")
    assert "--connect" in mta.qsend("init", "--login", "key", input=b"new\n")
    assert control(mta)["smtproutes"].endswith("# :older.test\n:smtps://r.test:4650 key new\n")
    mta.set(smtproutes=":r.test\n: # by MX after all")
    assert "needs --relay" in mta.qsend("init", "--login", "key", input=b"new\n", status=2)


def test_init_says_what_it_dropped_and_what_it_chose(mta, tmp_path):
    assert " is dropped" not in mta.qsend(*INIT, input=b"one\n")
    assert f"login {OWNER} is dropped" in mta.qsend("init", "--relay", "relay.test:465")
    said = mta.qsend("init", "--relay", "r.test", "--home", tmp_path / "new")
    assert f"calls itself {os.uname().nodename};" in said


@pytest.mark.parametrize(
    ("command", "warning"),
    [
        ("set concurrencyremote 0", b"0 pauses"),
        ("set me box", b"without dots"),
        (f"init --me provider.test --relay r.test --login {OWNER}", b"bounces could loop"),
    ],
)
def test_a_change_draws_the_warnings_of_check_once(mta, command, warning):
    done = mta.run("qsend", *command.split(), input=b"secret\n")
    assert done.returncode == 0 and warning in done.stderr
    assert warning not in mta.run("qsend", "set", "logdays", "3").stderr


def test_check_does_not_judge_a_name_that_is_missing(mta):
    (mta.path / "control/me").unlink()
    [finding] = [f for f in mta.json("check", status=1) if "control/me" in f["text"]]
    assert "missing" in finding["text"]


def test_a_closed_control_socket_is_explained(mta, monkeypatch):
    def closed(*_):
        raise PermissionError

    monkeypatch.setattr(socket.socket, "connect", closed)
    with pytest.raises(QsendError, match="only root and the daemon's account"):
        set_and_reload.reload(mta.home)


def test_list_and_trace_say_why_due_mail_is_not_leaving(mta, net):
    net.domain("busy.test", MAIL="421 4.7.0 slow down")
    for n in range(9):
        mta.send(f"u{n}@busy.test")
    story = mta.qsend("trace", "u1@busy.test")
    assert f"from <{ALICE}>" in story and "daemon is not running" in story
    assert "daemon is not running" in on_a_terminal(mta, "list")
    assert mta.qsend("list").endswith("9 messages\n")
    mta.qsend("hold", "--to", "u1@busy.test")
    story = mta.qsend("trace", "u1@busy.test")
    assert "on hold until qsend release" in story and "not running" not in story
    mta.start()
    wait_for(lambda: "paused server" in mta.qsend("trace", "busy.test"))
    wait_for(lambda: "paused server" in on_a_terminal(mta, "list"))


def test_set_says_that_it_wrote_even_if_the_daemon_is_silent(mta, monkeypatch):
    monkeypatch.setattr(set_and_reload, "_ANSWER_SECONDS", 0.05)
    with socket.socket(socket.AF_UNIX) as silent:
        silent.bind(f"{mta.home.run}/control")
        silent.listen()
        with pytest.raises(QsendError, match="is written, but the daemon did not answer"):
            set_and_reload.set_value(mta.home, "logdays", "5")
    assert control(mta)["logdays"] == "5\n"


def test_check_warns_while_new_mail_is_refused(mta):
    mta.set(minfree=10**14)
    assert "warning: new mail is refused" in mta.qsend("check")


def test_init_keeps_a_stand_in_that_was_chosen_and_asks_for_one_that_is_missing(mta):
    def stand_ins(*flags):
        said = mta.qsend("init", "--relay", "r.test", *flags, input=b"secret\n")
        return said, set(load_settings(mta.home.path).rewritesender.table.values())

    said, table = stand_ins("--login", "apikey")
    assert "root@qsend.test" in said and "--sender" in said and not table
    assert stand_ins("--login", "a@p.test")[1] == {"a@p.test"}
    assert stand_ins("--login", "b@p.test")[1] == {"b@p.test"}
    # A stand-in outlasts its login, but only until another login can take its place.
    said, table = stand_ins()
    assert "still leaves from b@p.test" in said and table == {"b@p.test"}
    assert stand_ins("--login", "apikey")[1] == {"b@p.test"}
    assert stand_ins("--login", "a@p.test")[1] == {"a@p.test"}
    stand_ins()
    stand_ins("--sender", "a@p.test")
    assert stand_ins("--login", "b@p.test")[1] == {"a@p.test"}
    assert stand_ins("--login", "b@p.test", "--sender", OWNER)[1] == {OWNER}
    said, table = stand_ins("--login", "c@p.test")
    assert f"still leaves from {OWNER}" in said and table == {OWNER}
    mta.set(rewritesender="")
    assert not stand_ins("--login", "c@p.test")[1]
