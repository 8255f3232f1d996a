"""RFC 2047, as other programs write it and as we must."""

import email

import pytest

from qsend.model import address_list
from qsend.model.encoded_words import decoded


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("=?ISO-8859-1?Q?a_b?= c", "a b c"),
        ("=?utf-8?q?a?=  =?latin1?b?6Q?=", "aé"),
        ("=?utf-8?q?=C3?= =?UTF-8?q?=A9?=", "é"),  # a character split between words
        ("日本 =?utf-8?q?=C3=A9?=", "日本 é"),
        ("Grüße =?utf-8?q?=C3=A9?=", "Grüße é"),
        ("Re:=?utf-8?q?=C3=A9?=!", "Re:é!"),
        ("=?utf-8*fr?q?=C3=A9?=", "é"),  # RFC 2231 section 5
        ("=?utf-8?q?caf=E9_noir?=", "caf\ufffd noir"),
        ("=?nonsense?q?a?= and =?utf-8?q?b?=", "=?nonsense?q?a?= and b"),
        *[(word, word) for word in ("=?hex?q?61?=", "=?idna?q?=FF?=", "=?utf-8?b?a?=", "=? ?=")],
    ],
)
def test_decoding(text, plain):
    assert decoded(text) == plain


@pytest.mark.parametrize("name", ["=?utf-8?q?ann@x.test?=", "=?utf-8?q?Caf=C3=A9@Home?= Ltd"])
def test_an_encoded_name_is_no_recipient(name):
    assert [each.address for each in address_list.parse(f"{name} <b@x.test>")] == ["b@x.test"]


def test_a_long_subject_of_ours_keeps_to_76_columns(mta):
    subject = "Échec: " + "x" * 200
    (mta.path / "control/bouncetext").mkdir()
    (mta.path / "control/bouncetext/subject-failure").write_text(subject)
    notice = email.message_from_bytes(mta.run("qsend", "preview", "failed", "loop").stdout)
    assert max(map(len, f"Subject: {notice['Subject']}".split("\n"))) <= 76
    assert decoded(notice["Subject"]) == subject
