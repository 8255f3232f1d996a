"""One host's life, step by step: install, init, cron's mail, an upgrade, removal.

This changes /usr, /etc, /var and /opt, so it is not part of the suite: .ci/try-install runs it
where those are throwaway copies.
"""

import base64
import email
import email.policy
import os
import re
import shutil
import smtplib
import subprocess
from pathlib import Path

import pytest
import trustme

from harness.waiting import is_listening, wait_for
from support import Peer, server_context

if "QSEND_TRIAL" not in os.environ or "overlay /usr " not in Path("/proc/mounts").read_text():
    pytest.skip("run .ci/try-install", allow_module_level=True)

TRIAL = Path(os.environ["QSEND_TRIAL"])
ENVIRONMENT = {
    "PATH": f"/usr/local/bin:/usr/bin:/usr/sbin:{TRIAL}/debian/usr/bin:{TRIAL}/debian/usr/sbin",
    "PIP_NO_INDEX": "1",
    "PIP_FIND_LINKS": str(TRIAL / "wheels"),
}
NAMES = [Path("/usr", n) for n in ("sbin/sendmail", "lib/sendmail", "bin/mailq", "bin/newaliases")]
UNIT = Path("/etc/systemd/system/qsend.service")
OWNER, PASSWORD = "ann@provider.test", "correct horse"


def sh(command, status=0, input="", **options):
    done = subprocess.run(
        command, shell=True, input=input, capture_output=True, text=True, timeout=300,
        **{"env": ENVIRONMENT, "cwd": TRIAL / "clone", "umask": 0o077} | options,
    )  # fmt: skip
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def daemon_pid():
    found = re.search(r'"pid": (\d+)', sh("qsend status --json || true"))
    return found and int(found[1])


def subjects(relay):
    return [email.message_from_bytes(mail.data)["Subject"] for mail in relay.inbox]


@pytest.fixture(scope="module", autouse=True)
def relay():
    """A host with runit and no MTA, and a provider that wants TLS, a login and its own sender."""
    for path in (*NAMES, Path("/etc/resolv.conf"), Path("/etc/crontab")):
        path.unlink(missing_ok=True)
    sh("rm -rf /etc/cron.d /var/spool/cron /etc/service /var/qsend /opt/qsend /opt/qsend-versions")
    sh("mkdir -p /etc/cron.d /var/spool/cron/crontabs /etc/service /etc/systemd/system", umask=0o22)
    shutil.copy(TRIAL / "debian/etc/pam.d/cron", "/etc/pam.d")
    Path("/etc/resolv.conf").write_text("nameserver 127.0.0.1\n")
    Path("/etc/hosts").write_text("127.0.0.1 localhost\n127.0.0.2 smtp.provider.test\n")
    authority = trustme.CA()
    authority.cert_pem.write_to_path("/etc/ssl/certs/ca-certificates.crt", append=True)

    def check_sender(path):
        login = "PLAIN " + base64.b64encode(f"\0{OWNER}\0{PASSWORD}".encode()).decode()
        if server.logins[-1:] != [(login, True)]:
            return "530 5.7.0 start TLS and log in"
        return None if path.startswith(f"<{OWNER}>") else "553 5.7.1 not your address"

    def check_from(data):
        [author] = email.message_from_string(data, policy=email.policy.default)["From"].addresses
        return None if author.addr_spec == OWNER else "554 5.7.1 not your From"

    tls = server_context(authority, "smtp.provider.test")
    server = Peer("127.0.0.2", 587, tls=tls, also=["AUTH PLAIN"], MAIL=check_sender, DOT=check_from)
    with subprocess.Popen(["runsvdir", "/etc/service"], env=ENVIRONMENT) as runit:
        yield server
        runit.terminate()


def test_what_cannot_work_changes_nothing():
    assert "as root" in sh("sh scripts/install", 1, user=65534)
    assert "Python 3.11 or later" in sh("PYTHON=/bin/false scripts/install", 1)
    assert "pip failed" in sh("PIP_FIND_LINKS=/nowhere scripts/install", 1)
    assert not list(Path("/opt").glob("qsend*/*")) and not Path("/var/qsend").exists()


def test_two_commands_get_the_output_of_cron_through(relay):
    assert "qsend init --me" in sh("scripts/install")
    sh(
        f"qsend init --me host.example.test --relay smtp.provider.test:587 --login {OWNER}"
        f" --postmaster {OWNER}",
        input=f"{PASSWORD}\n",
    )
    Path("/etc/cron.d/backup").write_text(
        "@reboot root echo backup failed\nMAILTO=postmaster\n@reboot nobody echo disk full\n"
    )
    with subprocess.Popen(["cron", "-f"], env=ENVIRONMENT) as cron:
        try:
            relay.wait(2, seconds=60)
        finally:
            cron.terminate()
    mail = [email.message_from_bytes(m.data, policy=email.policy.default) for m in relay.inbox]
    assert {(m["From"].addresses[0].display_name, m.get_content().strip()) for m in mail} == {
        ("Cron Daemon (root at host.example.test)", "backup failed"),
        ("Cron Daemon (root at host.example.test)", "disk full"),
    }
    assert relay.recipients == [OWNER, OWNER]


def test_the_installation_is_sound():
    assert "0 errors, 0 warnings" in sh("qsend check")
    assert "Permission denied" in sh("cat /var/qsend/control/smtproutes", 1, user=65534)
    assert Path(f"/proc/{daemon_pid()}").owner() == "qsend"
    assert sh("git status --porcelain --ignored") == ""
    sh("newaliases && mailq")
    for page in ("qsend", "qsend-sendmail", "5 qsend-control-files", "qsend-install"):
        assert "mail queue runner" in sh(f"man {page}", user=65534)
    if shutil.which("systemd-analyze"):
        assert "qsend" not in sh(f"systemd-analyze verify {UNIT}")


def test_a_refused_setting_is_taken_back_and_port_25_works_after_a_restart(relay):
    assert "nothing was changed" in sh("qsend set listen 127.0.0.1:25", 1)
    sh("sv -w 30 down /etc/sv/qsend && qsend set listen 127.0.0.1:25 && sv up /etc/sv/qsend")
    wait_for(lambda: is_listening(25))
    with smtplib.SMTP("127.0.0.1", 25, "nas.test") as client:
        client.sendmail("nas@nas.lan", "root", "From: nas@nas.lan\nSubject: bay 2\n\nhot\n")
    wait_for(lambda: "bay 2" in subjects(relay))


def test_an_upgrade_keeps_the_queue_the_settings_and_an_edited_unit(relay):
    sh("qsend set concurrencyremote 0 && echo 'Subject: waits' | sendmail root")
    UNIT.write_text(edited := UNIT.read_text() + "# mine\n")
    before = daemon_pid()
    sh("sed -i 's/^__version__ = .*/__version__ = \"99\"/' qsend/__init__.py")
    sh("echo '# newer' >> scripts/deploy/runit/run")
    assert f"{UNIT} is not as this script left it" in sh("scripts/install")
    assert sh("qsend --version") == "qsend 99\n" and UNIT.read_text() == edited
    assert "# newer" in Path("/etc/sv/qsend/run").read_text()
    wait_for(lambda: daemon_pid() not in (None, before), step=0.2)
    assert "waits" not in subjects(relay)
    sh("qsend set concurrencyremote ''")
    wait_for(lambda: "waits" in subjects(relay))


def test_the_container_script_as_process_1(relay):
    Path("/run/secrets").mkdir()
    Path("/run/secrets/password").write_text(PASSWORD)
    sh("sv -w 30 down /etc/sv/qsend")  # it has port 25
    variables = {
        "QSEND_HOME": "/var/container", "ME": "apps.test", "RELAY": "smtp.provider.test:587",
        "LOGIN": OWNER, "POSTMASTER": OWNER, "CLIENTS": "127.0.0.0/8",
    }  # fmt: skip
    command = ["unshare", "--pid", "--kill-child", TRIAL / "clone/scripts/deploy/container"]
    with subprocess.Popen(command, env=ENVIRONMENT | variables) as container:
        try:
            wait_for(lambda: is_listening(25))
            with smtplib.SMTP("127.0.0.1", 25, "app.test") as client:
                client.sendmail("app@app.test", "a@b.test", "Subject: order\n\nthanks\n")
            wait_for(lambda: "order" in subjects(relay))
        finally:
            container.kill()
    wait_for(lambda: not is_listening(25))
    sh("sv up /etc/sv/qsend")
    wait_for(daemon_pid, step=0.2)


def test_uninstalling_leaves_only_the_home():
    sh("qsend set concurrencyremote 0 && echo 'Subject: kept' | sendmail a@b.test")
    pid = daemon_pid()
    sh("scripts/install --uninstall && scripts/install --uninstall")
    assert not Path(f"/proc/{pid}").exists() and not any(map(os.path.lexists, NAMES))
    assert sh("find /usr/local/bin /usr/local/share/man /opt /etc -maxdepth 3 -name 'qsend*'") == ""
    assert "Subject: kept" in sh("grep -rh Subject /var/qsend/queue")


def test_beside_another_mta_and_under_systemd():
    """systemctl is a stand-in that prints its arguments: systemd cannot run in here."""
    NAMES[0].write_text("another MTA")
    Path("/run/systemd/system").mkdir(parents=True)
    sh("ln -s /bin/echo /usr/local/bin/systemctl")
    said = sh("scripts/install")
    assert "belongs to another MTA" in said and "enable qsend\nrestart qsend\n" in said
    assert "a@b.test" in sh("qsend list")
    assert "disable --now qsend" in sh("scripts/install --uninstall")
    assert NAMES[0].read_text() == "another MTA" and not UNIT.exists()
