"""Local names: forwards, lists, Maildirs and programs."""

import os
import pwd

import pytest

from qsend.model.envelope import Recipient
from support import ALICE, LETTER


def test_which_entry_a_name_finds(mta):
    keys = ["ann", "ann@other.test", "list-default", "list-a-default", "shop-default", "boss-vip"]
    mta.set(
        locals="qsend.test\nOther.test",
        virtualdomains=".shop.test:shop\nvip@far.test:boss\nfree.shop.test:",
        aliases="\n".join(f"{key}: mail/{n}/" for n, key in enumerate(keys)),
    )
    mta.send(
        "ANN",
        "ann@other.test",
        "list-../../x@qsend.test",
        "list-a-b@qsend.test",
        "x@a.shop.test",
        "vip@far.test",
        "x@free.shop.test",
    )
    mta.once()
    stamps = [data.split(b"\n")[1].decode() for n in range(6) for data in mta.maildir(str(n))]
    assert [stamp.removeprefix("Delivered-To: ") for stamp in stamps] == [
        "ANN@qsend.test", "ann@other.test", "list-../../x@qsend.test", "list-a-b@qsend.test",
        "shop-x@a.shop.test", "boss-vip@far.test",
    ]  # fmt: skip
    assert "to remote x@free.shop.test" in mta.log() and len(mta.files("mail")) == 6


def test_a_bounce_names_the_address_without_its_virtual_prefix(mta, net):
    mta.set(virtualdomains="shop.test:shop")
    mta.send("x@shop.test")
    mta.once()
    assert net.home.reports() == [("x@shop.test", "failed", "5.1.1")]
    assert (
        b"no mailbox here by that name" in net.home.inbox[0].data and "local shop-x@" in mta.log()
    )


@pytest.mark.parametrize(
    ("aliases", "mail", "parameters", "action"),
    [
        (
            "x: a@far.test",
            f"<{ALICE}> RET=FULL ENVID=e",
            " NOTIFY=SUCCESS,DELAY ORCPT=rfc822;o",
            None,
        ),
        (
            "x: a@far.test,\n  y\ny: mail/y/, a@far.test",
            f"<{ALICE}> RET=FULL ENVID=e",
            " NOTIFY=DELAY ORCPT=rfc822;o",
            "expanded",
        ),
        ("x: a@far.test\nowner-x: mail/owner/", "<owner-x@qsend.test>", "", "delivered"),
    ],
    ids=["one", "several", "list"],
)
def test_what_becomes_of_the_dsn_request(mta, net, far, aliases, mail, parameters, action):
    mta.set(aliases=aliases)
    mta.send(Recipient("x@qsend.test", "SUCCESS,DELAY", "rfc822;o"), ret="FULL", envid="e")
    mta.once()
    [copy] = far.inbox
    assert copy[:2] == (mail, [f"<a@far.test>{parameters}"])
    assert copy.data.startswith(b"Delivered-To: x@qsend.test\nReceived:") and copy.data.endswith(
        LETTER
    )
    assert net.home.reports() == ([("x@qsend.test", action, "2.0.0")] if action else [])


def test_a_confidential_forward_fails_to_its_owner(mta, net, far):
    mta.set(aliases="x: no@far.test\nowner-x: mail/owner/")
    mta.send("x@qsend.test")
    mta.once()
    assert not net.home.inbox and b"<no@far.test>:" in mta.maildir("owner")[0]


def test_a_tangled_loop_bounces_once_and_the_rest_get_one_copy(mta, net, far):
    mta.set(aliases="a: b, c\nb: a, c, x@far.test\nc: a, b, x@far.test")
    mta.send("a@qsend.test")
    mta.once()
    assert net.home.reports() == [("a@qsend.test", "failed", "5.4.6")] and len(far.inbox) == 1


def test_a_failing_target_never_repeats_the_others(mta, far):
    mta.set(aliases='x: mail/x/, "|exit 111", a@far.test, blocked/Maildir/')
    (mta.path / "blocked").write_text("a file in the way")
    mta.send("x@qsend.test")
    mta.once()
    (mta.path / "blocked").unlink()
    mta.qsend("flush")
    mta.once()
    assert len(mta.maildir("x")) == len(far.inbox) == len(mta.files("blocked/Maildir/new")) == 1
    assert [message.pending() for message in mta.queued()] == [[1]]


def test_program_exit_codes(mta):
    mta.set(aliases="x-default: |exit $DEFAULT\nkilled: |kill -9 $$")
    mta.send(
        "killed@qsend.test",
        *(f"x-{code}@qsend.test" for code in (0, 99, 100, 77, 111, 1)),
        notify="NEVER",
    )
    mta.once()
    assert {who.partition("@")[0]: result for who, result, _ in mta.outcomes()} == {
        "x-0": "success", "x-99": "success", "x-100": "failure", "x-77": "failure",
        "x-111": "deferral", "x-1": "deferral", "killed": "deferral",
    }  # fmt: skip


def test_a_program_sees_addresses_only_in_its_environment_and_is_never_root(mta):
    mta.set(
        aliases='p-default: |printf "%s\\n" "$SENDER" "$LOCAL" "$HOST" "$DEFAULT" "${USER-}";'
        " id -u; tail -n 1"
    )
    mta.send("p-$(echo x);`y`@qsend.test")
    mta.once()
    *said, uid, last_line = mta.results()[0]["reply"].split("\n")
    assert said == [ALICE, "p-$(echo x);`y`", "qsend.test", "$(echo x);`y`", ""]
    assert int(uid) == (os.getuid() or pwd.getpwnam("nobody").pw_uid)
    assert last_line == "Bring cake."


def test_a_program_has_a_time_limit_and_a_bound_on_output(mta):
    mta.set(
        timeoutprogram=1, aliases="slow: |sleep 50\nloud: |yes | head -c 9000000\nforks: |sleep 3 &"
    )
    mta.send("slow@qsend.test", "loud@qsend.test", "forks@qsend.test")
    mta.once()
    assert [result for _, result, _ in mta.outcomes()] == ["success", "success", "deferral"]
    assert len(mta.log("events.jsonl")) < 30_000


@pytest.mark.parametrize(
    ("aliases", "recipient"),
    [
        ("v-news: no@far.test\nv-owner-news: mail/owner/", "news@v.test"),
        ("v-news: no@far.test\nowner-v-news: mail/owner/", "news@v.test"),
        ("s-default: no@far.test\nowner-s-default: mail/owner/", "s-x@qsend.test"),
    ],
)
def test_owners_of_virtual_and_default_names(mta, net, far, aliases, recipient):
    mta.set(virtualdomains="v.test:v", aliases=aliases)
    mta.send(recipient)
    mta.once()
    assert not net.home.inbox and len(mta.maildir("owner")) == 1
