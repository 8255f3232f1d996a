"""Against a real Postfix. Its only ways out are the loopback routes given here."""

import smtplib

import pytest
import trustme
from real_servers import main_cf, private, recipe

from harness.postfix import Postfix
from support import ALICE, LETTER, dsn_groups


@pytest.fixture
def postfix():
    with private(Postfix) as server:
        yield server


def test_delivery_over_starttls_with_dsn_parameters(mta, net, far, postfix):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(mta.path / "authority.pem")
    authority.issue_cert("postfix.test").private_key_and_cert_chain_pem.write_to_path(
        postfix.path / "tls.pem"
    )
    postfix.start(
        {
            "smtpd_tls_security_level": "encrypt",
            "smtpd_tls_cert_file": f"{postfix.path}/tls.pem",
            "transport_maps": f"inline:{{far.test=smtp:[{far.ip}]:{net.port}}}",
            "smtpd_reject_unlisted_recipient": "no",
        }
    )
    net.dns.records["postfix.test", "A"] = ["127.0.0.1"]
    mta.set(
        smtproutes=f":postfix.test:{postfix.port}", tlspolicy=":verify", tlscafile="authority.pem"
    )
    mta.send("a@far.test", notify="SUCCESS,FAILURE", ret="HDRS", envid="e+2B1")
    mta.once()
    mail = far.wait()
    assert (
        "RET=HDRS" in mail.mail
        and "ENVID=e+2B1" in mail.mail
        and "NOTIFY=SUCCESS,FAILURE" in mail.rcpts[0]
    )
    assert b"with ESMTPS" in mail.data and mail.data.endswith(LETTER.partition(b"\n\n")[2])
    assert mta.results()[0]["tls"].endswith("verified")


def test_the_recipe_for_running_beside_postfix(mta, net, far, postfix):
    changes = {
        ":2525": f":{mta.listen()}",
        ":25\n": f":{postfix.port}\n",
        "example.org": "home.test",
    }
    for name in ("me", "locals", "listen", "smtproutes"):
        mta.set(**{name: recipe("Beside Postfix", f"control/{name}", changes)})
    settings = main_cf(recipe("Beside Postfix", "Postfix main.cf", changes))
    mailboxes = {
        "mydestination": "home.test",
        "local_recipient_maps": "",
        "local_transport": f"smtp:[127.0.0.1]:{net.port}",
    }
    postfix.start(settings | mailboxes | {"default_transport": "smtp"})
    mta.start()
    with smtplib.SMTP("127.0.0.1", postfix.port, "ua.test") as client:
        client.sendmail(ALICE, ["no@far.test"], LETTER.decode(), ["ENVID=trip"], ["NOTIFY=FAILURE"])
    notice = net.home.wait()
    first, failure = dsn_groups(notice.data)
    assert (first["Original-Envelope-Id"], first["Reporting-MTA"]) == ("trip", "dns; out.home.test")
    assert (failure["Original-Recipient"], failure["Status"]) == ("rfc822; no@far.test", "5.1.1")
    assert notice.sender == "" and b"by postfix.test (Postfix)" in notice.data.partition(b"\n\n")[0]
