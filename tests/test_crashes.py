"""Stop at every file operation, restart from every disk that could leave, and count the mail."""

import itertools
import os
import shutil
from collections import Counter
from typing import NamedTuple

import crashing
import pytest

from qsend.bounces import read_bounce
from qsend.model import header
from qsend.model.envelope import Recipient
from support import ALICE, LETTER, refuse

RUN = ["run", "--once"]
BIG = LETTER + b"a long letter\n" * 10_000


class Scenario(NamedTuple):
    to: list
    expected: list  # what must happen, as in `evidence`
    command: list = RUN
    sender: str = ALICE
    content: bytes = LETTER
    settings: tuple = ()
    undone: list | None = None  # what may happen instead, until the command has succeeded
    twist: str = ""


INJECT = ["inject", "-f", ALICE, "a@far.test"]
ALL = ["--older-than", "0"]
FIRST_ONLY = ["--to", "later@far.test", "--only-matching"]
LATER = ["later@far.test", "later-too@far.test"]
GOT = [f"got {recipient}" for recipient in LATER]
SCENARIOS = {
    "injection": Scenario([], ["got a@far.test"], INJECT, undone=[]),
    "large injection": Scenario([], ["got a@far.test"], INJECT, content=BIG, undone=[]),
    "delivery": Scenario(["a@far.test"], ["got a@far.test"]),
    "partial delivery": Scenario(
        ["a@far.test", "no@far.test", "later@far.test"],
        ["got a@far.test", "failed no@far.test", "got later@far.test"],
    ),
    "bounce": Scenario(["no@far.test"], ["failed no@far.test"], content=BIG),
    "double bounce": Scenario(
        ["no@far.test"], ["failed nor-me@far.test"], sender="nor-me@far.test"
    ),
    "triple bounce": Scenario(["no@far.test"], ["dead"], sender="#@[]"),
    "alias": Scenario(
        [Recipient("team@qsend.test", "SUCCESS")],
        ["expanded team@qsend.test", "got a@far.test", "got team"],
        settings=(("aliases", "team: a@far.test, mail/team/"),),
    ),
    "hold": Scenario(["later@far.test"], ["got later@far.test"], ["hold", *ALL]),
    "flush": Scenario(["later@far.test"], ["got later@far.test"], ["flush"]),
    "bounce order": Scenario(
        LATER[:1], ["failed later@far.test"], ["bounce", *ALL], undone=GOT[:1]
    ),
    "delete": Scenario(LATER[:1], [], ["delete", *ALL], undone=GOT[:1]),
    "delete one recipient": Scenario(LATER, GOT[1:], ["delete", *FIRST_ONLY], undone=GOT),
    "bounce one recipient": Scenario(
        LATER, ["failed later@far.test", GOT[1]], ["bounce", *FIRST_ONLY], undone=GOT
    ),
    "requeue": Scenario(
        ["no@far.test"],
        ["got a@far.test"],
        ["requeue", "ID", "a@far.test"],
        sender="#@[]",
        undone=["dead"],
    ),
    "listener": Scenario([], GOT[:1], ["run"], undone=[], twist=crashing.CLIENT),
    "another user's submission": Scenario(
        ["a@far.test"], ["got a@far.test"], twist=crashing.FOREIGN
    ),
    "no room for a journal": Scenario(
        ["a@far.test", "no@far.test", "later@far.test"],
        ["got a@far.test", "failed no@far.test", "got later@far.test"],
        twist=crashing.NO_JOURNALS,
    ),
}


def restore(mta, image):
    for name in crashing.WATCHED:
        shutil.rmtree(mta.path / name)
    for name, content in sorted(image.items()):
        path = mta.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.mkdir(exist_ok=True) if content is None else path.write_bytes(content)
        os.utime(path, (0, 0))  # long ago, so that debris may be cleared


def evidence(mta, net, far, content):
    """How often each thing happened, and for each report the distinct notices that made it."""
    happened, notices = Counter(), {}
    for mail in far.inbox:
        assert mail.data.endswith(content.partition(b"\n\n")[2]), "truncated"
        happened.update(f"got {recipient}" for recipient in mail.recipients)
    for data in mta.maildir("team"):
        assert data.endswith(content), "truncated"
        happened["got team"] += 1
    for data in [mail.data for mail in net.home.inbox] + mta.maildir():
        assert data.endswith((content, b"--\n")), "truncated"
        for report in read_bounce(data):
            happened[what := f"{report.action} {report.recipient}"] += 1
            notices.setdefault(what, set()).update(header.message_ids(header.leading(data)))
    happened.update("dead" for file in mta.files("queue/dead") if content in file.read_bytes())
    return happened, notices


def crash_everywhere(mta, net, far, scenario, skipped_sync=""):
    """Returns how many disks were checked."""

    def defer_later(path):
        return refuse("no")(path) or refuse("later", reply="451 later")(path)

    mta.set(**dict(scenario.settings))
    (mta.path / "input").write_bytes(scenario.content)
    far.replies["RCPT"] = defer_later
    if scenario.to:
        mta.send(*scenario.to, sender=scenario.sender, content=scenario.content)
    start = crashing.run(mta.path, RUN if scenario.command != RUN else ["list"])[1][0]
    dead_id = "".join(file.name.partition(".")[0] for file in mta.files("queue/dead"))
    command = [dead_id if word == "ID" else word for word in scenario.command]
    if scenario.twist == crashing.CLIENT:
        mta.listen()
    checked, seen = 0, []
    for step in itertools.count(1):
        restore(mta, start)
        far.replies["RCPT"], far.inbox, net.home.inbox = defer_later, [], []
        status, images = crashing.run(mta.path, command, step, skipped_sync, scenario.twist)
        assert status in (None, 0)
        far.replies["RCPT"] = refuse("no")
        sent = [*far.inbox], [*net.home.inbox]
        for image in images:
            if (state := (image, status, *map(len, sent))) not in seen:
                seen.append(state)
                restore(mta, image)
                far.inbox, net.home.inbox = map(list, sent)
                check_recovery(mta, net, far, scenario, finished=status == 0)
                checked += 1
        if status == 0:
            return checked
    raise AssertionError


def check_recovery(mta, net, far, scenario, finished):
    crashing.run(mta.path, RUN, twist=scenario.twist.replace(crashing.CLIENT, ""))
    if waiting := mta.queued():
        assert not (finished and scenario.command[0] == "hold") or waiting[0].held, "order lost"
        assert not (finished and scenario.command[0] == "flush"), "order lost"
        crashing.run(mta.path, ["release", *ALL])
        crashing.run(mta.path, RUN)
    happened, notices = evidence(mta, net, far, scenario.content)
    allowed = [set(scenario.expected)]
    if not finished and scenario.undone is not None:
        allowed.append(set(scenario.undone))
    assert set(happened) in allowed, "lost"
    assert all(len(ids) == 1 for ids in notices.values()), "a notice was made twice"
    most_copies = 1 + (scenario.command == RUN or scenario.twist == crashing.CLIENT)
    assert max(happened.values(), default=1) <= (1 if finished else most_copies), "repeated"
    files = [str(p.relative_to(mta.path)) for p in mta.path.glob("[qm]*/*/**/*") if p.is_file()]
    assert all("/new/" in name or "/dead/" in name for name in files), f"debris: {files}"
    assert "damaged entry" not in mta.log() and "internal error" not in mta.log(), "damaged"


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_crash_at_every_step(mta, net, far, name, record_property):
    checked = crash_everywhere(mta, net, far, SCENARIOS[name])
    record_property("disks", checked)
    assert checked >= 3


@pytest.mark.parametrize(
    ("name", "skipped_sync", "harm"),
    [
        ("injection", "queue/incoming/* file", "lost|debris"),
        ("injection", "queue/incoming", "lost"),
        ("delivery", "queue/mess", "lost"),
        ("bounce order", "queue/tmp/* file", "lost|debris"),
        ("bounce order", "queue/handover", "lost|repeated"),
        ("hold", "queue/journal/* file", "order lost"),
        ("listener", "queue/mess", "lost"),
        ("another user's submission", "queue/tmp/* file", "lost|debris"),
        ("no room for a journal", "queue/mess/* file", "repeated|a notice was made twice"),
        ("requeue", "queue/dead", "lost"),
        ("alias", "mail/team/new", "lost"),
    ],
)
def test_the_check_notices_a_missing_sync(mta, net, far, name, skipped_sync, harm):
    with pytest.raises(AssertionError, match=f"^({harm})"):
        crash_everywhere(mta, net, far, SCENARIOS[name], skipped_sync)
