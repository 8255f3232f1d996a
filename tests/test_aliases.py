"""Aliases as sendmail sites write them, lists within lists, and the commands that check them."""

import os
import pwd

import pytest
import uvloop

from harness.instance import BIN
from qsend.cli.setup.alias_checks import findings
from qsend.config.settings import load_settings
from qsend.delivery.local import expansion, maildir
from qsend.errors import ConfigError
from qsend.model.envelope import TLS_REQUIRED, Envelope, Recipient
from qsend.process import run_shell
from support import ALICE, LETTER

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other users")
ANN = 61002

ETC_ALIASES = r"""# comment
MAILER-DAEMON:	postmaster
staff:	ann@far.test,
# between the lines
	bob@far.test
	, cy@far.test
"help desk" : \
staff
late:
	\Ann, /dev/null
post:	"|/bin/post a,b # c
	d", |"/bin/archive news", bob@far.test # why
pipe:	|/bin/post a
	--to b
more:	":include:lists/more", :INCLUDE: /etc/more
"""


def leads_to(mta, name, aliases):
    mta.set(aliases=aliases)
    found = expansion.members(load_settings(mta.home.path).router, name)
    return [member.target or member.address for member in found]


def said(mta, aliases):
    mta.set(aliases=aliases)
    found = findings(load_settings(mta.home.path))
    return [f"{level}:{text.removeprefix('control/aliases:')}" for level, text in found]


def include(mta, name, text, mode=0o644):
    mta.path.chmod(0o755)
    (mta.path / name).write_text(text)
    (mta.path / name).chmod(mode)


def test_the_syntax_of_etc_aliases(mta):
    mta.set(aliases=ETC_ALIASES)
    read = load_settings(mta.home.path).router.aliases
    assert [read[name] for name in ("staff", "help desk", "late", "post", "pipe", "more")] == [
        ("ann@far.test", "bob@far.test", "cy@far.test"),
        ("staff",),
        ("\\ann", "/dev/null"),
        ("|/bin/post a,b # c d", "|/bin/archive news", "bob@far.test"),
        ("|/bin/post a --to b",),
        (":include:lists/more", ":include:/etc/more"),
    ]


@pytest.mark.parametrize(
    "text", ["a: :include:", "a: \\../x", 'a: |""', 'a: "|x\n y', "a:", "a: b\nc", "a: <\x01>"]
)
def test_bad_aliases_name_their_line(mta, text):
    mta.set(aliases=text)
    with pytest.raises(ConfigError, match=f"^control/aliases:{len(text.splitlines())}: "):
        load_settings(mta.home.path)


@pytest.mark.parametrize(
    ("name", "aliases", "expected"),
    [
        ("root@localhost", "", ["mail/postmaster/"]),
        ("root", "postmaster: a@far.test\ndefault: mail/x/", ["a@far.test"]),
        ("root", "postmaster: x\nx: root@localhost, a@far.test", ["mail/postmaster/"]),
        ("postmaster", "postmaster: root, a@far.test", ["mail/postmaster/", "a@far.test"]),
        ("root", "root: a@far.test", ["a@far.test"]),
        ("ann", "ann: \\ann, a@far.test", ["mail/ann/", "a@far.test"]),
        ("x", "x: \\ann\nann: a@far.test, Maildir/", ["Maildir/"]),
        ("x", "x: \\a@far.test", ["a@far.test"]),
    ],
)
def test_where_a_name_leads(mta, name, aliases, expected):
    assert leads_to(mta, name, aliases) == expected


def test_an_include_is_read_at_delivery_and_waits_while_it_is_bad(mta, net, far):
    mta.set(aliases="x: :include:staff, /dev/null\nnobody: /dev/null")
    mta.start()
    mta.send("x", "nobody")
    assert [(e["result"], e["status"]) for e in mta.results(2)].count(("deferral", "4.3.0")) == 1
    assert "staff:_No_such_file" in mta.log()
    include(mta, "staff", "# staff\r\na@far.test, b@far.test\r\n:include:staff\nmail/x/\n")
    mta.flush()
    mta.drain()
    assert far.recipients == ["a@far.test", "b@far.test"]
    assert len(mta.maildir("x")) == 1 and not net.home.inbox


def test_an_include_that_others_can_change_holds_only_addresses(mta):
    include(mta, "open", "a@far.test\n", 0o666)
    assert leads_to(mta, "x", "x: :include:open") == ["a@far.test"]
    for target in ("|true", "mail/x/", ":include:control/smtproutes", "\\ann"):
        include(mta, "open", f"a@far.test\n{target}\n", 0o666)
        with pytest.raises(ConfigError, match="open:2: others can change"):
            leads_to(mta, "x", "x: :include:open")
    mta.path.chmod(0o777)
    (mta.path / "link").symlink_to("control/me")
    os.mkfifo(mta.path / "fifo")
    for name, words in (("link", "symbolic links"), ("fifo", "not a regular file")):
        with pytest.raises(ConfigError, match=words):
            leads_to(mta, "x", f"x: :include:{name}")


def test_lists_that_contain_each_other_give_one_copy_under_each_owner(mta, net, far):
    names = "abcde"
    lines = [f"{n}: {n}@far.test, all@far.test, {', '.join(names)}" for n in names]
    mta.set(aliases="\n".join([*lines, *(f"owner-{n}: {ALICE}" for n in names), "top: a, b"]))
    mta.send("top")
    mta.once()
    senders = sorted((to, mail[0]) for mail in far.inbox for to in mail.recipients)
    expected = [(f"{n}@far.test", f"<owner-{n}@qsend.test>") for n in names]
    assert senders == sorted([*expected, ("all@far.test", "<owner-a@qsend.test>")])
    assert not net.home.inbox and mta.is_empty()


def test_endless_nesting_is_an_error_that_says_so(mta):
    with pytest.raises(ConfigError, match="nested too deeply"):
        leads_to(mta, "a0", "\n".join(f"a{n}: a{n + 1}" for n in range(2000)))


def test_a_list_of_nothing_but_itself_bounces(mta, net):
    mta.set(aliases="a: b\nb: a\nowner-a: mail/o/\nowner-b: mail/o/")
    mta.send("a@qsend.test")
    mta.once()
    assert net.home.reports() == [("a@qsend.test", "failed", "5.4.6")]


@pytest.mark.parametrize("owner", ["", "owner-x@qsend.test"])
def test_requests_survive_a_forward(owner):
    envelope = Envelope(ALICE, [], tls_request=TLS_REQUIRED, smtputf8=True)
    members = [expansion.Member("a@far.test")]
    _, onward = expansion.onward(envelope, ALICE, Recipient("x"), members, owner)
    assert (onward.tls_request, onward.smtputf8) == (TLS_REQUIRED, True)


def test_unknown_user_and_host_from_a_program_are_permanent(mta, net):
    mta.set(aliases="x-default: |exit $DEFAULT")
    mta.send("x-67", "x-68")
    mta.once()
    assert [report[1:] for report in net.home.reports()] == [
        ("failed", "5.1.1"),
        ("failed", "5.1.2"),
    ]


@pytest.mark.parametrize(
    ("aliases", "expected"),
    [
        ("postmaster: root\nx: root", []),
        (
            "postmaster: gone",
            ["warning: root@", "error: postmaster@", "warning: postmaster leads to"],
        ),
        (
            "root: root",
            ["warning: root@qsend.test leads nowhere", "warning: root leads into a loop"],
        ),
        ("root: /dev/null", ["warning: root@qsend.test leads only to /dev/null"]),
        (
            "a: b, x@far.test\nb: a\nowner-a: root",
            ["warning: a leads into a", "warning: b leads into"],
        ),
        ("a: :include:/no/such\nb: a", ["error: /no/such: No such file"]),
    ],
)
def test_findings(mta, aliases, expected):
    found = said(mta, aliases)
    assert len(found) == len(expected) and all(map(str.startswith, found, expected)), found


def test_newaliases_checks_the_file_and_has_it_reread(mta, far, tmp_path):
    (tmp_path / "newaliases").symlink_to(BIN / "qsend-sendmail")
    assert mta.run(tmp_path / "newaliases").returncode == 0
    mta.start()
    mta.set(aliases="x: <open")
    done = mta.run("qsend-sendmail", "-bi")
    assert done.returncode == 78 and b"control/aliases:1: " in done.stderr
    mta.set(aliases="x: a@far.test")
    assert mta.run(tmp_path / "newaliases").returncode == 0
    mta.send("x")
    assert far.wait().recipients == ["a@far.test"]


def test_sendmail_bv(mta):
    mta.set(aliases="x: a@far.test, root, |cat\nloop: loop", smtproutes="no colon")
    done = mta.run("qsend-sendmail", "-bv", "x")
    assert done.returncode == 0 and done.stdout.decode().splitlines() == [
        "a@far.test... deliverable: mailer esmtp, host far.test, user a@far.test",
        "postmaster@qsend.test... deliverable: mailer local, user mail/postmaster/",
        "x@qsend.test... deliverable: mailer prog, user |cat",
    ]
    done = mta.run("qsend-sendmail", "-bv", "gone", "loop", "root")
    assert done.returncode == 67 and done.stdout.count(b"deliverable") == 1
    assert b"gone@qsend.test... User unknown" in done.stdout and mta.is_empty()


@pytest.fixture
def anns(tmp_path):
    (tmp_path / "ann").mkdir()
    os.chown(tmp_path / "ann", ANN, ANN)
    return tmp_path / "ann"


@as_root
def test_root_makes_a_users_maildir_as_that_user(tmp_path, anns):
    (tmp_path / "link").symlink_to(anns)
    for path in ("ann/a/Maildir", "link/a/Maildir"):
        maildir.deliver(f"{tmp_path}/{path}", [LETTER], str(tmp_path))
    assert {(each.stat().st_uid, each.stat().st_gid) for each in anns.rglob("*")} == {(ANN, ANN)}
    assert [each.read_bytes() for each in anns.glob("a/Maildir/new/*")] == [LETTER] * 2


@as_root
def test_a_users_link_leads_only_where_that_user_may_write(tmp_path, anns):
    (tmp_path / "roots").mkdir()
    (anns / "Maildir").symlink_to(tmp_path / "roots")
    with pytest.raises(OSError, match=f"as uid {ANN}: "):
        maildir.deliver(f"{anns}/Maildir", [LETTER], str(tmp_path))
    assert not os.listdir(tmp_path / "roots")


@as_root
def test_no_shell_command_runs_as_root():
    nobody = pwd.getpwnam("nobody")
    code, output, _ = uvloop.run(run_shell("id -u; id -G", with_errors=True))
    assert (code, output.split()) == (0, [b"%d" % nobody.pw_uid, b"%d" % nobody.pw_gid])


def test_a_user_among_their_own_targets_keeps_a_copy(mta):
    assert leads_to(mta, "root", "root: Root, ann@far.test") == ["mail/root/", "ann@far.test"]
    assert said(mta, "root: root, ann@far.test") == []
    assert said(mta, "no-user: no-user, ann@far.test") == ["warning: no-user leads into a loop"]


def test_a_comma_in_a_members_comment(mta):
    found = leads_to(mta, "x", "x: ann@far.test (Lee, Ann), (Ng, Bo) bo@far.test")
    assert found == ["ann@far.test", "bo@far.test"]


@pytest.mark.parametrize(
    "line",
    [
        '"a@far.test","","b@far.test"',
        '"a@far.test";"b@far.test"',
        '"Ann <a@far.test>, b@far.test"',
        "'a@far.test', \u201cb@far.test\u201d",
        "Ann <a@far.test>; 'Bob' <'b@far.test'>;",
        "a@far.test\tb@far.test.",
        "\u200ea@far.test\u200b,\u00a0B\u200cb\u00a0<b@far.test>",
        "mailto:a@far.test?subject=hi, Bob <mailto:b@far.test>",
        "a@far.test<mailto:a@far.test>, Bob [mailto:b@far.test]",
        "[a@far.test], [Bob](mailto:b@far.test)",
        "1. a@far.test, \u2022b@far.test",
        "Ann B. a@far.test, - b@far.test",
        "Ann [ann@work.test] <a@far.test>, [b@far.test]",
        "a@far.test,\nmailto:b@far.test",
    ],
)
def test_pasted_addresses_are_read_as_meant(mta, line):
    mta.path.chmod(0o755)
    (mta.path / "list").write_text(line + "\r\n", "utf-16")
    for entry in (line, ":include:list", f"\n {line}"):
        assert leads_to(mta, "x", f"x: {entry}") == ["a@far.test", "b@far.test"]


@pytest.mark.parametrize("text", ['"a@far.test;Ann"', '"Ann (a@far.test"', '"Ann a@far.test"'])
def test_a_quoted_string_that_is_no_address_is_named_and_stops_nothing(mta, text):
    mta.set(aliases=f"x: {text}, b@far.test")
    assert f"warning: control/aliases: x leads to {text[1:-1]}@, whose" in mta.qsend("check")


def test_only_a_link_spells_a_mark_with_a_percent_sign(mta):
    entry = "x: mailto:a%2Bb@far.test, c%2Bd@far.test"
    assert leads_to(mta, "x", entry) == ["a+b@far.test", "c%2Bd@far.test"]


def test_a_link_that_continues_no_entry_is_the_alias_mailto(mta):
    assert leads_to(mta, "mailto", "x: a@far.test\nmailto:b@far.test") == ["b@far.test"]
    assert "aliases:2: mailto is taken as a name" in mta.qsend("check")
    mta.qsend("set", "--remove", "aliases", "x")
    assert mta.qsend("get", "aliases") == "mailto:b@far.test\n"


def test_a_command_keeps_its_tab_beside_text_that_is_not_ascii(mta):
    assert leads_to(mta, "x", "x: |grep '\u00e9\t'") == ["|grep '\u00e9\t'"]


@pytest.mark.parametrize("text", ["Ann a@far.test", "&lt;a@far.test&gt;"])
def test_a_word_beside_an_address_does_not_become_a_member(mta, text):
    with pytest.raises(ConfigError, match="is not one address"):
        leads_to(mta, "x", f"x: {text}")


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ("'a@far.test", "stray mark"),
        ("a@far.test!", "not a host name"),
        ("Doe, John <j@far.test>", "Doe, which only the catch-all takes"),
    ],
)
def test_check_names_members_that_are_not_what_they_seem(mta, members, words):
    include(mta, "list", members)
    [finding] = said(mta, "x: :include:list\ndefault: mail/rest/")
    assert finding.startswith("warning: x leads to ") and words in finding


def test_an_account_without_an_alias_follows_root(mta, net, far):
    mta.set(aliases="root: a@far.test", virtualdomains="v.test:v")
    mta.send("daemon", "no-such-account@qsend.test", "daemon@v.test")
    mta.once()
    assert far.recipients == ["a@far.test"]
    assert [name for name, *_ in net.home.reports()] == [
        "daemon@v.test",
        "no-such-account@qsend.test",
    ]
    assert leads_to(mta, "daemon", "root: a@far.test\ndefault: mail/x/") == ["mail/x/"]
    assert said(mta, "x: daemon") == [
        "warning: x leads to daemon, an account with no alias, whose mail goes to root"
    ]
    assert "warning: root leads to daemon@qsend.test, which is unknown" in said(mta, "root: daemon")
