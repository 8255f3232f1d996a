"""The fuzz targets, on their seeds, on quick mutations of those, and on what fuzzing has found."""

import base64

import pytest
from hypothesis import given
from hypothesis import strategies as st

from trials.targets import SEEDS, TARGETS

# A test certificate, changed so that its subject's name is a bit string.
MISTYPED = base64.b64decode(
    "MIICLTCCAdOgAwIBAgIUQJBwfOOBsEQwdriTf5RZh3syaowwCgYIKoZIzj0EAwIwQDEXMBUGA1UECgwOdHJ1c3RtZSB2"
    "MS4yLjExJTAjBgNVBAsMHFRlc3RpbmcgQ0EgI0c2Q0NFZUtlTzViQXlNcWkwIBcNMDAwMTAxMDAwMDAwWhgPMzAwMDAx"
    "MDEwMDAwMDBaMEIxFzAVBgNVBAoDDnRydXN0bWUgdjEuMi4xMScwJQYDVQQLDB5UZXN0aW5nIGNlcnQgI0RJTDJ5R0NK"
    "T0tRODhGUE4wWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAATxttcWgbC9qieXBBAMFbT4XCgKxCRaDUcVYigf8MQR0XnP"
    "HVXr9f6PXriZLZkagLhv1PqqoLj6O2wkGHnJt9Yoo4GmMIGjMB0GA1UdDgQWBBTFJRGV6a5bmey9eWHxh1jcRLyCWzAM"
    "BgNVHRMBAf8EAjAAMB8GA1UdIwQYMBaAFA/R3gIWPu6+3NxOqNNHVGsfsif5MBcGA1UdEQEB/wQNMAuCCW14LmEudGVz"
    "dDAOBgNVHQ8BAf8EBAMCBaAwKgYDVR0lAQH/BCAwHgYIKwYBBQUHAwIGCCsGAQUFBwMBBggrBgEFBQcDAzAKBggqhkjK"
    "PQQDAgNIADBFAiBE+YKqA/iW4tnbwJHMn7ZXWDtVAldggYI7xxmSp1iXGwIhAPSuACywddLBpbctQzpvbWLohu0R5sij"
    "P2TAiffJccOk"
)
FOUND = [
    pytest.param("certificates", MISTYPED, id="mistyped name"),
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
