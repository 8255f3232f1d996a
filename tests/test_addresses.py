import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsend.errors import AddressTooLong, BadAddress, Refused
from qsend.intake.smtp_command import parse_path
from qsend.model import address, address_list, dsn_request

LOCAL_PARTS = st.text(
    st.characters(min_codepoint=32, max_codepoint=126) | st.sampled_from("üé日"), max_size=20
)
DOMAINS = st.from_regex(r"[a-z]{1,6}(\.[a-z0-9]{1,6}){1,2}", fullmatch=True) | st.just("[IPv6:::1]")
ADDRESSES = st.builds("{}@{}".format, LOCAL_PARTS, DOMAINS)
DRESS = st.sampled_from(
    [
        "{}",
        "<{}>",
        'Ann "B, C" <{}>',
        "{} (a (b), c)",
        "(x\\)) {}",
        "team: {};",
        "<@a,@b:{}>",
        "J. Doe\n <{}>",
    ]
)


def parsed(text):
    return [mailbox.address for mailbox in address_list.parse(text)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("djb fred", ["djb", "fred"]),
        ("a@b c@d", ["a@b", "c@d"]),
        ("a@b. c@d", ["a@b.", "c@d"]),
        ("<a@b> Cy <c@d>", ["a@b", "c@d"]),
        ("a@b.test <a@b.test>", ["a@b.test"]),
        ("a@b Cy Young <c@d>", ["a@b", "c@d"]),
        ("root a@b bob c@d Cy <e@f>", ["root", "a@b", "bob", "c@d", "e@f"]),
        ("a@b c@d <c@d>", ["a@b", "c@d"]),
        ("john . doe @ x . test", ["john.doe@x.test"]),
        ("a@x,, b@x,", ["a@x", "b@x"]),
        ("undisclosed-recipients:;", []),
        ("a@x; b@x", ["a@x", "b@x"]),
        ('"a@b"', ["a@b@"]),
        ("<>", [""]),
        ("Events @ The Hall <a@x>", ["a@x"]),
        ("Help @ x.test <a@x>, @ann <b@x>, Bob @home <c@x>", ["a@x", "b@x", "c@x"]),
        ("b@x Events @ The Hall <a@x>", ["b@x", "a@x"]),
        ("Us @ Work: a@x;", ["a@x"]),
        ("'A@x' <a@x>, Bo b@x via List <b@x>", ["a@x", "b@x"]),
        ("<undisclosed-recipients:;>, <Undisclosed Recipients>", ["", ""]),
        ("undisclosed-recipients, recipients", ["recipients"]),
        ("list-@h.test-@[]", ["list-@h.test-@[]"]),
        ("a@x (" + "(" * 99 + ")" * 100, ["a@x"]),
    ],
)
def test_address_lists(text, expected):
    assert parsed(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        "<a@b",
        "a@b>",
        "a@b <c@d>",
        "'a@b' <c@d>",
        "<ann lee>",
        '"open',
        "a@b (open",
        "a@[1",
        "a@b@c",
        "@b",
        "<a b@c>",
        "<a@b,c@d>",
        "a@b: c@d;",
        "(" * 101 + ")" * 101,
    ],
)
def test_unreadable_lists_are_errors(text):
    with pytest.raises(BadAddress):
        parsed(text)


@given(st.lists(st.tuples(ADDRESSES, DRESS), max_size=5))
def test_a_written_list_reads_back(items):
    text = ",\n ".join(dress.format(address.quote(mailbox)) for mailbox, dress in items)
    assert parsed(text) == [mailbox for mailbox, _ in items]


@given(st.text('ab@.,;:<>()"[]\\ \n', max_size=30))
def test_any_text_gives_spans_in_order_or_a_refusal(text):
    try:
        edges = [edge for m in address_list.parse(text) for edge in (m.start, m.end)]
    except BadAddress:
        return
    assert edges == sorted(edges)


@given(ADDRESSES)
def test_our_smtp_path_is_read_by_our_server(mailbox):
    assert parse_path(f"TO:<{address.wire_form(mailbox)}>", "TO") == (mailbox, {})


@pytest.mark.parametrize(
    "mailbox",
    ["a\r@b", "a@b\n", "a\0@b", "a\x7f@b", "a\x85@b", "caf\udce9@b", "a@b> SIZE=1", "a@[b>]"],
)
def test_unsafe_addresses_are_refused(mailbox):
    with pytest.raises(BadAddress):
        address.check(mailbox)


def test_address_length_limit():
    assert address.check("a" * 1000 + "@b")
    with pytest.raises(AddressTooLong):
        address.check("a" * 1001 + "@b")


def test_verp_and_idna():
    assert address.sender_for("list-@h.test-@[]", "a@b.test") == "list-a=b.test@h.test"
    assert address.sender_for("list-@[]", "a@b.test") == "list-@[]"
    assert address.wire_form("a b@Faß.test") == '"a b"@xn--fa-hia.test'


@given(st.text())
def test_xtext_round_trip(text):
    encoded = dsn_request.xtext_encode(text)
    assert all("!" <= c <= "~" and c != "=" for c in encoded)
    assert dsn_request.xtext_decode(encoded) == text


@pytest.mark.parametrize("xtext", ["a+", "a+4", "a+2b", "a=b", "a b", "a\n"])
def test_bad_xtext(xtext):
    with pytest.raises(Refused):
        dsn_request.xtext_decode(xtext)


def test_international_orcpt_has_an_ascii_form():
    sent = dsn_request.ascii_orcpt("utf-8;jö+2Bx@a.test")
    assert sent == r"utf-8;j\x{F6}\x{2B}x@a.test"
    assert dsn_request.original_recipient(sent) == ("utf-8", "jö+x@a.test")
