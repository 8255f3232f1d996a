"""One host's life, step by step: install, init, cron's mail, its neighbours, upgrades, removal.

This changes /usr, /etc, /var and /opt, so it is not part of the suite: .ci/try-install runs it
where those are throwaway copies.
"""

import base64
import contextlib
import email
import email.policy
import os
import re
import shutil
import smtplib
import subprocess
import threading
from fnmatch import fnmatch
from pathlib import Path

import pytest
import trustme
from guides import blocks_by_heading

from harness.waiting import is_listening, wait_for
from support import Peer, server_context

if "QSEND_TRIAL" not in os.environ or "overlay /usr " not in Path("/proc/mounts").read_text():
    pytest.skip("run .ci/try-install", allow_module_level=True)

TRIAL = Path(os.environ["QSEND_TRIAL"])
ENVIRONMENT = {
    "PATH": f"/usr/local/bin:/usr/bin:/usr/sbin:{TRIAL}/debian/usr/bin:{TRIAL}/debian/usr/sbin",
    "DEBIAN_FRONTEND": "noninteractive",
    "PIP_NO_INDEX": "1",
    "PIP_FIND_LINKS": str(TRIAL / "wheels"),
}
NAMES = [Path("/usr", n) for n in ("sbin/sendmail", "lib/sendmail", "bin/mailq", "bin/newaliases")]
UNIT = Path("/etc/systemd/system/qsend.service")
RUN_SCRIPT = Path("/etc/sv/qsend/run")
LATER_PYTHON = Path("/opt/later-python/bin/python3")  # from .ci/packages
RELEASES = {"1.0.0": "0dea3af", "1.1.0": "d9d162a"}
NOBODY = 65534
OWNER, PASSWORD = "ann@provider.test", "correct horse"
GUIDE = blocks_by_heading("docs/install.md")


def sh(command, status=0, input="", **options):
    done = subprocess.run(
        command, shell=True, input=input, capture_output=True, text=True, timeout=900,
        **{"env": ENVIRONMENT, "cwd": TRIAL / "clone", "umask": 0o077} | options,
    )  # fmt: skip
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def daemon_pid():
    found = re.search(r'"pid": (\d+)', sh("qsend status --json || true"))
    return found and int(found[1])


def subjects(relay):
    return [email.message_from_bytes(mail.data)["Subject"] for mail in relay.inbox]


def delivers(relay, subject):
    sh(f"echo 'Subject: {subject}' | /usr/sbin/sendmail root", user=NOBODY)
    wait_for(lambda: subject in subjects(relay), 60)


def restarted_since(pid):
    wait_for(lambda: daemon_pid() not in (None, pid), 60, step=0.2)


def installed_packages():
    listing = sh("dpkg-query -W -f '${db:Status-Status} ${Package}\\n'")
    return set(re.findall(r"(?m)^installed (\S+)", listing))


def make_package(name, version, fields, links):
    """A stand-in for one of Debian's. `links` maps each path to its target."""
    root = TRIAL / f"{name}-{version}"
    (root / "DEBIAN").mkdir(parents=True)
    (root / "DEBIAN/control").write_text(
        f"Package: {name}\nVersion: {version}\nArchitecture: all\n"
        f"Maintainer: test <test@host.test>\nDescription: a stand-in\n{fields}"
    )
    for path, target in links.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).symlink_to(target)
    sh(f"chmod -R u=rwX,go=rX {root} && dpkg-deb --build {root} {root}.deb")
    return f"{root}.deb"


def unpack_release(version):
    directory = TRIAL / version
    sh(f"mkdir {directory} && git archive {RELEASES[version]} | tar -xC {directory}", umask=0o22)
    return directory


@contextlib.contextmanager
def mail_all_the_while(relay, name):
    """Every call meanwhile must succeed, as must one that waits all along for its input."""
    statuses = []
    done = threading.Event()
    command = ["/usr/sbin/sendmail", "root"]

    def keep_calling():
        while not done.wait(0.05):
            text = f"Subject: {name} {len(statuses)}\n".encode()
            statuses.append(subprocess.run(command, input=text, user=NOBODY, env={}).returncode)

    caller = threading.Thread(target=keep_calling)
    with subprocess.Popen(command, stdin=subprocess.PIPE, user=NOBODY, env={}) as slow:
        caller.start()
        try:
            yield
        finally:
            done.set()
            caller.join()
        slow.communicate(f"Subject: {name} slow\n".encode())
    assert {*statuses, slow.returncode} == {0}
    sent = {f"{name} {each}" for each in [*range(len(statuses)), "slow"]}
    wait_for(lambda: sent <= set(subjects(relay)), 300, step=0.5)


@pytest.fixture(scope="module", autouse=True)
def relay():
    """A host with runit and no MTA, and a provider that wants TLS, a login and its own sender."""
    providers = sh("dpkg-query -W -f '${Package} ${Provides}\\n'")
    for package in re.findall(r"(?m)^(\S+) .*mail-transport-agent", providers):
        sh(f"dpkg --remove {package}")
    for path in (*NAMES, Path("/etc/resolv.conf"), Path("/etc/crontab")):
        path.unlink(missing_ok=True)
    sh("rm -rf /etc/cron.d /var/spool/cron /etc/service /var/qsend /opt/qsend /opt/qsend-versions")
    sh("mkdir -p /etc/cron.d /var/spool/cron/crontabs /etc/service /etc/systemd/system", umask=0o22)
    shutil.copy(TRIAL / "debian/etc/pam.d/cron", "/etc/pam.d")
    shutil.copy(TRIAL / "debian/usr/bin/sv", "/usr/bin")  # apt gives packages a PATH of its own.
    Path("/etc/resolv.conf").write_text("nameserver 127.0.0.1\n")
    Path("/etc/hosts").write_text("127.0.0.1 localhost\n127.0.0.2 smtp.provider.test\n")
    authority = trustme.CA()
    authority.cert_pem.write_to_path("/etc/ssl/certs/ca-certificates.crt", append=True)
    if LATER_PYTHON.exists():
        authority.cert_pem.write_to_path(LATER_PYTHON.parents[1] / "ssl/cacert.pem", append=True)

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
    assert "as root" in sh("sh scripts/install", 1, user=NOBODY)
    assert "Python 3.11 or later" in sh("PYTHON=/bin/false scripts/install", 1)
    assert "pip failed" in sh("PIP_FIND_LINKS=/nowhere scripts/install", 1)
    assert not list(Path("/opt").glob("qsend*")) and not Path("/var/qsend").exists()


def test_two_commands_get_the_output_of_cron_through(relay):
    install, init = GUIDE["Installing"][0].split("\n", 1)
    assert "qsend init --me" in sh(install)
    init = init.replace("you@example.net", OWNER).replace("example.net", "provider.test")
    sh(init.replace("example.org", "example.test"), input=f"{PASSWORD}\n")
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
    assert "Permission denied" in sh("cat /var/qsend/control/smtproutes", 1, user=NOBODY)
    assert Path(f"/proc/{daemon_pid()}").owner() == "qsend"
    assert sh("git status --porcelain --ignored") == ""
    sh("newaliases && mailq")
    for page in ("qsend", "qsend-sendmail", "5 qsend-control-files", "qsend-install"):
        assert "mail queue runner" in sh(f"man {page}", user=NOBODY)
    if shutil.which("systemd-analyze"):
        assert "qsend" not in sh("systemd-analyze verify /usr/lib/systemd/system/qsend.service")


def assert_released_paths():
    version = sh("qsend --version")
    for directory in ("/opt/qsend/bin", "/usr/local/bin"):
        for name in ("qsend", "qsend-inject", "qsend-queue", "qsend-sendmail"):
            assert sh(f"{directory}/{name} --version", user=NOBODY) == version
    assert Path("/usr/sbin/sendmail").read_text().startswith("#!/usr/bin/python3 -IS\n")
    code = "import qsend.bounces; print('qsend', qsend.__version__)"
    assert sh(f'/opt/qsend/bin/python -c "{code}"', user=NOBODY, cwd="/") == version
    assert "mail queue runner" in sh("man qsend-sendmail", user=NOBODY)
    assert Path("/opt/qsend/share/qsend.service").exists()


def test_the_packages_are_sound():
    assert {"qsend", "qsend-mta"} <= installed_packages()
    assert_released_paths()
    assert "qsend-mta" in sh("dpkg --search /usr/sbin/sendmail")
    assert "mail queue runner" in sh("man sendmail", user=NOBODY)
    assert "/usr/lib/qsend" not in sh("dpkg --verify qsend qsend-mta")
    assert sh("find /opt/qsend/ /usr/lib/qsend ! -type l -perm /6022") == ""
    sh("lintian --fail-on error,warning /var/cache/qsend/*.deb")


def test_a_package_that_needs_an_mta_brings_none(relay):
    before = installed_packages()
    sh(f"apt-get install -y {TRIAL}/bsd-mailx_*.deb")
    assert installed_packages() - before <= {"bsd-mailx"} and before <= installed_packages()
    sh("echo hello | mail -s 'by mailx' root", user=NOBODY)
    wait_for(lambda: "by mailx" in subjects(relay))
    assert "nothing was changed" in sh("scripts/install --uninstall", 1)
    delivers(relay, "still installed")


def test_another_mta_is_noticed_and_removed_only_when_asked(relay):
    fields = "".join(f"{f}: mail-transport-agent\n" for f in ("Provides", "Conflicts", "Replaces"))
    other = make_package("other-mta", "1", fields, {"usr/sbin/sendmail": "/bin/true"})
    sh(f"apt-get install -y {other}")
    assert "warning: /usr/sbin/sendmail was qsend's, and now belongs" in sh("qsend check")

    said = sh("scripts/install")
    assert "other-mta" in installed_packages() and os.readlink(NAMES[0]) == "/bin/true"
    sh("echo 'Subject: beside' | qsend-sendmail root", user=NOBODY)
    wait_for(lambda: "beside" in subjects(relay))

    advised = GUIDE["If the host has another MTA"][0].strip()
    assert fnmatch(re.search(r"apt install \S+", said)[0], advised)
    sh(f"{advised} -y")
    assert "0 errors, 0 warnings" in sh("qsend check") and "bsd-mailx" in installed_packages()
    delivers(relay, "ours again")
    sh("dpkg --purge bsd-mailx other-mta")


def test_a_refused_setting_is_taken_back_and_port_25_works_after_a_restart(relay):
    assert "nothing was changed" in sh("qsend set listen 127.0.0.1:25", 1)
    sh("sv -w 30 down /etc/sv/qsend && qsend set listen 127.0.0.1:25 && sv up /etc/sv/qsend")
    wait_for(lambda: is_listening(25))
    with smtplib.SMTP("127.0.0.1", 25, "nas.test") as client:
        client.sendmail("nas@nas.lan", "root", "From: nas@nas.lan\nSubject: bay 2\n\nhot\n")
    wait_for(lambda: "bay 2" in subjects(relay))


def test_an_upgrade_keeps_the_queue_the_settings_and_an_edited_unit(relay):
    sh("qsend set concurrencyremote 0 && echo 'Subject: waits' | sendmail root")
    UNIT.write_text(edited := Path("/opt/qsend/share/qsend.service").read_text() + "# mine\n")
    before = daemon_pid()
    sh("sed -i 's/^__version__ = .*/__version__ = \"99\"/' qsend/__init__.py")
    sh("echo '# newer' >> scripts/deploy/runit/run")
    with mail_all_the_while(relay, "upgrade"):
        assert f"{UNIT} is not as this script left it" in sh("scripts/install")
        assert sh("qsend --version") == "qsend 99\n" and UNIT.read_text() == edited
        assert "# newer" in RUN_SCRIPT.read_text()
        restarted_since(before)
        assert "waits" not in subjects(relay)
        sh("qsend set concurrencyremote ''")
    wait_for(lambda: "waits" in subjects(relay))
    UNIT.unlink()


def test_a_wrong_setting_keeps_the_old_version_in_use(relay):
    in_use = os.readlink("/opt/qsend")
    Path("/var/qsend/control/retrybase").write_text("soon\n")
    assert "control/retrybase" in sh("scripts/install", 1)
    assert "control/retrybase" in sh("dpkg --install /var/cache/qsend/qsend_*.deb", 1)
    assert os.readlink("/opt/qsend") == in_use
    delivers(relay, "half configured")
    sh("rm /var/qsend/control/retrybase && dpkg --configure qsend")
    assert os.readlink("/opt/qsend") != in_use
    delivers(relay, "configured")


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


def test_the_container_script_with_any_uid_and_a_read_only_root(relay):
    sh("mkdir -m 1777 /run/volume")
    variables = {
        "QSEND_HOME": "/run/volume", "ME": "apps.test", "RELAY": "smtp.provider.test:587",
        "LOGIN": OWNER, "LISTEN": "127.0.0.1:2525",
    }  # fmt: skip
    script = (
        "for each in / /usr /etc /var /opt; do mount -o remount,bind,ro $each; done;"
        " exec setpriv --reuid 4711 --regid 4711 --clear-groups sh scripts/deploy/container"
    )
    command = ["unshare", "--mount", "sh", "-ec", script]
    with subprocess.Popen(command, env=ENVIRONMENT | variables, cwd=TRIAL / "clone") as container:
        try:
            wait_for(lambda: is_listening(2525), 60)
            with smtplib.SMTP("127.0.0.1", 2525, "app.test") as client:
                client.sendmail("app@app.test", "a@b.test", "Subject: any uid\n\nthanks\n")
            wait_for(lambda: "any uid" in subjects(relay))
        finally:
            container.terminate()
    assert container.returncode == 0 and Path("/run/volume/queue").stat().st_uid == 4711


def assert_only_the_home_is_left():
    assert not any(map(os.path.lexists, NAMES)) and not installed_packages() & {"qsend"}
    places = "/usr/bin /usr/lib /usr/local/bin /usr/local/share/man /usr/share/man /opt /etc"
    assert sh(f"find {places} /var/cache -maxdepth 4 -name 'qsend*' ! -path '*/cache/man/*'") == ""
    assert "Subject: kept" in sh("grep -rh Subject /var/qsend/queue")


def test_uninstalling_leaves_only_the_home():
    sh("qsend set concurrencyremote 0 && echo 'Subject: kept' | sendmail a@b.test")
    pid = daemon_pid()
    sh("scripts/install --uninstall && scripts/install --uninstall")
    assert not Path(f"/proc/{pid}").exists()
    assert_only_the_home_is_left()


def test_packages_that_a_user_built_install_offline_and_purge_no_mail():
    sh(f"install -d -o {NOBODY} {TRIAL}/built", umask=0o22)
    build, install = GUIDE["Packages for other hosts"]
    sh(build.replace("dist", f"{TRIAL}/built"), user=NOBODY)
    sh(f"PIP_FIND_LINKS=/nowhere {install.strip()} -y", cwd=TRIAL / "built")
    assert_released_paths()
    pid = wait_for(daemon_pid, 60, step=0.2)
    sh("apt-get remove -y qsend")
    assert not Path(f"/proc/{pid}").exists()
    assert "Subject: kept" in sh("grep -rh Subject /var/qsend/queue")
    sh("apt-get purge -y qsend qsend-mta")
    assert_only_the_home_is_left()


def install_1_1_0():
    sh("scripts/install", cwd=unpack_release("1.1.0"))


def install_1_0_0():
    """As its manual said."""
    Path("/var/qsend/control/listen").unlink(missing_ok=True)  # It could not listen on port 25.
    sh(
        "/usr/bin/python3 -m venv /opt/qsend && /opt/qsend/bin/pip install '.[dkim]'"
        " && ln -s /opt/qsend/bin/qsend* /usr/local/bin/ && scripts/deploy/link-sendmail"
        " && cp scripts/deploy/qsend.service /etc/systemd/system/"
        " && cp -r scripts/deploy/runit /etc/sv/qsend && ln -s /etc/sv/qsend /etc/service/",
        cwd=unpack_release("1.0.0"),
        umask=0o22,
    )


@pytest.mark.parametrize("install_release", [install_1_1_0, install_1_0_0])
def test_the_packages_take_over_a_release_with_its_queue_and_daemon(relay, install_release):
    name = install_release.__name__
    install_release()
    before = wait_for(daemon_pid, 60, step=0.2)
    sh(f"echo 'Subject: queued by {name}' | sendmail root", user=NOBODY)
    sh("scripts/install")
    restarted_since(before)
    assert {"qsend", "qsend-mta"} <= installed_packages() and not UNIT.exists()
    assert_released_paths()
    assert sh("find /usr/local/share/man -name 'qsend*'") == ""
    sh("qsend set concurrencyremote ''")
    wait_for(lambda: f"queued by {name}" in subjects(relay), 60)

    sh("qsend set concurrencyremote 0 && echo 'Subject: kept' | sendmail a@b.test")
    sh("scripts/install --uninstall")
    assert_only_the_home_is_left()


@pytest.mark.skipif(not LATER_PYTHON.exists(), reason="there is no later Python; see .ci/packages")
def test_a_change_of_python(relay):
    """apt is of no use after this, as Debian's own Python packages no longer suit."""
    first_python = os.path.realpath("/usr/bin/python3")
    sh("scripts/install && qsend set concurrencyremote ''")
    sh("qsend dkim-key provider.test && qsend reload")  # Signing needs a compiled library too.
    before = daemon_pid()
    version = sh(f"{LATER_PYTHON} -V").split()[1]
    links = {"usr/bin/python3": LATER_PYTHON}
    sh("dpkg --install " + make_package("python3", version, "Replaces: python3-minimal\n", links))
    restarted_since(before)
    assert os.path.samefile(f"/proc/{daemon_pid()}/exe", LATER_PYTHON)
    delivers(relay, "later Python")
    assert b"DKIM-Signature" in relay.inbox[subjects(relay).index("later Python")].data
    assert_released_paths()

    # Now as if this Python were too new for the libraries that came with the package.
    tag = sh(f"{LATER_PYTHON} -c 'import sys; print(sys.implementation.cache_tag)'").strip()
    sh(f"sv -w 30 down /etc/sv/qsend && find /opt/qsend/ -name '*.{tag}-*.so' -delete")
    sh("echo 'Subject: meanwhile' | sendmail root", user=NOBODY)
    assert "run scripts/install" in sh("qsend run", 111)
    sh("sv up /etc/sv/qsend && scripts/install")
    wait_for(lambda: "meanwhile" in subjects(relay), 60)

    sh("qsend set concurrencyremote 0 && echo 'Subject: kept' | sendmail a@b.test")
    sh(f"scripts/install --uninstall && ln -sf {first_python} /usr/bin/python3")
    shutil.rmtree("/var/qsend/control/dkim")


def test_without_dpkg(relay):
    sh("rm /usr/bin/dpkg /usr/bin/dpkg-deb && mv /usr/bin/dpkg-query /run")
    assert "sendmail, mailq and newaliases are qsend" in sh("scripts/install")
    assert_released_paths()
    sh("qsend set concurrencyremote ''")
    with mail_all_the_while(relay, "without dpkg"):
        sh("scripts/install")
    assert UNIT.exists() and "0 errors, 0 warnings" in sh("qsend check")
    NAMES[0].unlink()
    assert "was qsend's, and is gone" in sh("qsend check")

    sh("qsend set concurrencyremote 0 && echo 'Subject: kept' | qsend-sendmail a@b.test")
    sh("scripts/install --uninstall && mv /run/dpkg-query /usr/bin")
    assert_only_the_home_is_left()
    sh("rm /usr/bin/dpkg-query")


def test_without_dpkg_beside_another_mta_and_under_systemd():
    """systemctl is a stand-in that prints its arguments: systemd cannot run in here."""
    NAMES[0].write_text("another MTA")
    Path("/run/systemd/system").mkdir(parents=True)
    sh("ln -s /bin/echo /usr/local/bin/systemctl")
    said = sh("scripts/install")
    assert "belongs to another MTA" in said and "enable qsend\nrestart qsend\n" in said
    assert "a@b.test" in sh("qsend list")
    assert "disable --now qsend" in sh("scripts/install --uninstall")
    assert NAMES[0].read_text() == "another MTA" and not UNIT.exists()
