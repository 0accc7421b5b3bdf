"""The check of growth can fail."""

import re

import pytest

from tests.fuzz.growth import is_linear
from tests.fuzz.inputs import dripped


def rescan(pieces):
    held = b""
    for piece in pieces:
        held += piece
        re.search(rb"\n|\r.", held)


def in_a_list(text):
    names = text.split(b",")
    return [name for name in names if name in names]


@pytest.mark.parametrize(
    ("read", "unit", "size", "feed"),
    [
        (re.compile(rb"\d*\.?\d+x").match, b"1", 2000, bytes),
        (in_a_list, b"@@,", 10_000, bytes),
        (rescan, b"a", 3000, dripped),
    ],
    ids=["a pattern that backtracks", "a list for a set", "a scan for each read"],
)
def test_quadratic_work_is_found(read, unit, size, feed):
    # A disturbed measure errs towards linear, so this too has several tries.
    assert not all(is_linear(read, (b"", unit, b""), size, feed) for _ in range(5))
