"""The fuzz targets, on their seeds, on quick mutations of those, and on what fuzzing has found."""

import itertools
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from trials.targets import SEEDS, TARGETS

FOUND = [
    ("headers", b"To: c@d.. a\n"),
    ("entries", b'""'),
    ("authors", b"From: =?utf-\xca?q?J?= <c@d.test>\n"),
]


@pytest.mark.parametrize(("name", "data"), FOUND)
def test_what_fuzzing_found(name, data):
    TARGETS[name](data)


@pytest.mark.parametrize("name", TARGETS)
@given(data=st.data())
def test_mutated_seeds(name, data):
    seed = bytearray(data.draw(st.sampled_from(SEEDS[name])))
    for _ in range(data.draw(st.integers(0, 3))):
        at = data.draw(st.integers(0, len(seed)))
        seed[at : at + data.draw(st.integers(0, 3))] = data.draw(st.binary(max_size=3))
    TARGETS[name](bytes(seed))


def test_a_certificate_whose_name_has_any_other_asn1_type():
    seed = SEEDS["certificates"][0]
    tags = [match.end() for match in re.finditer(rb"\x06\x03\x55\x04.(?=\x0c)", seed, re.S)]
    assert tags
    for at, tag in itertools.product(tags, range(32)):
        TARGETS["certificates"](seed[:at] + bytes([tag]) + seed[at + 1 :])
