"""scripts/deploy/container, as any uid but root. .ci/try-install runs it as root and process 1."""

import base64
import os
import re
import shlex
import shutil
import smtplib
import subprocess

import pytest
import trustme
from guides import follows
from sessions import AUTHORITY, trust

from harness.instance import BIN
from harness.waiting import free_port, wait_for
from support import TESTS, server_context

SCRIPT = TESTS.parent / "scripts/deploy/container"


class Container:
    """A volume with nothing in it but the settings that keep the test on loopback."""

    def __init__(self, mta, tmp_path):
        self.mta = mta
        self.port = free_port()
        self.password = tmp_path / "password"
        self.output = tmp_path / "output"
        shutil.rmtree(mta.path / "queue")
        (mta.path / "control/me").unlink()
        # When root runs the suite, this id has the script treat it as any other uid.
        (tmp_path / "bin").mkdir()
        (tmp_path / "bin/id").write_text("#!/bin/sh\necho 4711\n")
        (tmp_path / "bin/id").chmod(0o755)
        mta.environment |= {
            "PATH": f"{tmp_path}/bin:{BIN}:{os.defpath}",
            "ME": "apps.test",
            "LISTEN": f"127.0.0.1:{self.port}",
            "PASSWORD_FILE": str(self.password),
        }

    def start(self, **variables):
        assert self.mta.stop() in (None, 0)
        self.mta.environment |= variables
        with open(self.output, "w") as output:
            self.mta.start("sh", SCRIPT, stdout=output, wait=False)
        wait_for(lambda: self.mta.daemon.poll() is not None or self.has_started(), 120, 0.05)
        assert self.mta.daemon.returncode is None

    def has_started(self):
        return "status: local" in self.output.read_text()

    def docker(self, block):
        """Do what docker's commands would, but for the isolation. Returns the output of exec."""
        output = ""
        for line in block.replace("\\\n", "").splitlines():
            _, command, *words = shlex.split(line)
            if command == "build":
                assert (TESTS.parent / words[words.index("-f") + 1]).parent == SCRIPT.parent
            elif command == "run":
                variables = [words[at + 1] for at, word in enumerate(words) if word == "-e"]
                self.start(**dict(each.split("=") for each in variables))
            else:
                assert (command, words[0]) == ("exec", "mail")
                output += self.mta.run(*words[1:], check=True).stdout.decode()
        return output

    def refusal(self, **variables):
        environment = self.mta.environment | variables
        done = subprocess.run(["sh", SCRIPT], env=environment, capture_output=True, text=True)
        assert done.returncode != 0 and "Traceback" not in done.stderr
        return done.stderr

    def send(self, recipient, client="127.0.0.1"):
        with smtplib.SMTP("127.0.0.1", self.port, "app.test", source_address=(client, 0)) as smtp:
            smtp.sendmail("app@app.test", recipient, "Subject: order\n\nthanks\n")

    def setting(self, name):
        return (self.mta.path / "control" / name).read_text()


@pytest.fixture
def container(mta, tmp_path):
    return Container(mta, tmp_path)


@follows("docs/container.md", "In a container", "Changing a setting")
def test_the_guide_sets_up_a_relay(container, guide, mta, net):
    trust(mta)
    tls = server_context(AUTHORITY, "smtp.relay.test")
    provider = net.host("smtp.relay.test", tls=tls, also=["AUTH PLAIN"])
    container.password.write_text("secret\n")
    guide.changes |= {":587": f":{net.port}", "172.18.": "127.18."}
    assert "running" in container.docker(guide.take())
    container.send("root@apps.home.test", "127.18.0.2")
    assert (provider.wait().sender, provider.recipients) == ("you@relay.test", ["you@relay.test"])

    container.docker(guide.take())
    container.start()
    assert container.setting("queuelifetime") == "172800\n"


@follows("docs/container.md", "Without root, and read-only")
def test_the_guide_sets_up_a_relay_without_root(container, guide, net):
    relay = net.host("relay.home.test")
    listen = f"127.0.0.1:{container.port}"
    guide.changes |= {"0.0.0.0:2525": listen, ":25 ": f":{net.port} ", "172.18.": "127.18."}
    container.docker(guide.take())
    container.send("a@far.test", "127.18.0.2")
    assert relay.wait().recipients == ["a@far.test"]


def test_without_a_relay_it_delivers_by_mx_for_several_networks(container, far):
    container.start(CLIENTS="127.0.1.0/24, 127.0.2.0/24 127.0.3.7 # the office")
    for client in ("127.0.1.5", "127.0.2.5", "127.0.3.7"):
        container.send("a@far.test", client)
    far.wait(3)
    with pytest.raises(smtplib.SMTPException):
        container.send("a@far.test", "127.0.4.5")


def test_the_health_check_leaves_no_line_in_the_log(container):
    [check] = re.findall(r"(?m)^HEALTHCHECK CMD (.*)", SCRIPT.with_name("Dockerfile").read_text())

    def health():
        environment = container.mta.environment
        done = subprocess.run(check, shell=True, env=environment, capture_output=True)
        return done.returncode, done.stdout + done.stderr

    container.start()
    wait_for(lambda: health() == (0, b""), 120)
    container.mta.stop()
    assert health()[0] == 1
    lines = container.output.read_text().splitlines()
    assert [line for line in lines if not line.startswith("status: ")] == []


def test_a_restart_keeps_settings_and_takes_up_what_has_changed(container, mta, net, tmp_path):
    plain = net.host("plain.test")
    container.start(RELAY="plain.test", POSTMASTER="ann@far.test", CLIENTS="127.0.0.1")
    container.send("a@far.test")
    assert plain.wait().recipients == ["a@far.test"] and not plain.logins

    mta.set(relayclients="127.0.0.0/24", aliases="postmaster: bob@far.test", me="mine.test")
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    relay = net.host("relay.test", tls=server_context(authority, "relay.test"), also=["AUTH PLAIN"])
    container.password.write_text("first\n")
    container.start(RELAY="relay.test", LOGIN="key", SSL_CERT_FILE=str(tmp_path / "ca.pem"))
    container.send("b@far.test", "127.0.0.9")
    relay.wait()
    assert relay.logins == [("PLAIN " + base64.b64encode(b"\0key\0first").decode(), True)]

    container.password.write_text("second\n")
    container.start()
    assert container.setting("smtproutes") == ":relay.test key second\n"
    assert container.setting("relayclients") == "127.0.0.0/24\n"
    assert container.setting("aliases") == "postmaster: bob@far.test\n"
    assert container.setting("me") == "mine.test\n"
    assert "error:" not in mta.qsend("check")


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"ME": ""}, "set ME to"),
        ({"LOGIN": "key"}, "LOGIN needs RELAY"),
        ({"LOGIN": "key", "RELAY": "relay.test"}, "LOGIN needs its password in"),
        ({"QSEND_HOME": "/proc/none"}, "cannot write to /proc/none"),
        ({"CLIENTS": "127.0.0.1 everyone"}, "control/relayclients:2"),
    ],
)
def test_what_is_wrong_is_named(container, variables, words):
    assert words in container.refusal(**variables)
