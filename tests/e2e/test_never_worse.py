"""What works straight against the origin works through us."""

import pytest

from tests.support.origin import FRESH, noise, ranged, reply
from tests.support.waiting import eventually

SETTINGS = """
preset = "site"
bypass_cookies = "session"

[[rules]]
path = "/admin*"
bypass = true
"""
FILM = noise(5_000_000)


@pytest.fixture(scope="module")
def node(configure):
    return configure(SETTINGS)


@pytest.mark.parametrize(
    ("method", "path", "headers"),
    [
        ("DELETE", None, {}),
        ("POST", None, {}),
        ("OPTIONS", None, {}),
        ("GET", "/admin/", {}),
        ("GET", None, {"Cookie": "_ga=1; session=1"}),
        ("GET", None, {"If-Match": "*"}),
    ],
)
def test_only_a_cacheable_request_loses_parameters(node, origin, method, path, headers):
    page = origin.page(path=path)
    node.get(f"{page}?utm_campaign=a&b=1", headers, method)
    assert page.requests[-1].target == f"{page}?utm_campaign=a&b=1"
    assert page.requests[-1].get("cookie") == headers.get("Cookie")


def test_an_unsafe_request_still_outdates_the_page_without_its_parameters(node, origin):
    page = origin.page(reply(b"old"), reply(status=204), reply(b"new"))
    eventually(lambda: node.get(page).hit)
    node.get(f"{page}?utm_campaign=a", method="DELETE")
    assert node.get(page).body == b"new"


@pytest.mark.parametrize("size", [100, 500_000, 1_048_600])
def test_a_suffix_is_served_by_an_origin_that_refuses_one_longer_than_the_file(node, origin, size):
    def strict(request, wire):
        if int((request.get("range") or "").partition("=-")[2] or 0) > size:
            return reply(b"", {"Content-Range": f"bytes */{size}"}, 416)(request, wire)
        return ranged(FILM[:size])(request, wire)

    page = origin.page(strict)
    for _ in range(3):
        response = node.get(page, {"Range": "bytes=-100"})
        assert (response.status, response.body) == (206, FILM[:size][-100:])


def bare_ranges(request, wire):
    ranged(FILM, tag=None if request.get("range") else '"one"')(request, wire)


def capped_ranges(request, wire):
    first, _, last = (request.get("range") or "").removeprefix("bytes=").partition("-")
    if not first:
        return ranged(FILM)(request, wire)
    start = int(first)
    part = FILM[start : min(int(last or len(FILM)) + 1, start + 10**6)]
    span = f"bytes {start}-{start + len(part) - 1}/{len(FILM)}"
    return reply(part, FRESH | {"ETag": '"one"', "Content-Range": span}, 206)(request, wire)


@pytest.mark.parametrize("step", [bare_ranges, capped_ranges])
@pytest.mark.parametrize("first", ["0-1", "0-2000000"])
def test_a_file_whose_ranges_are_of_no_use_arrives_whole(node, origin, step, first):
    page = origin.page(step)
    node.get(page, {"Range": f"bytes={first}"})
    for _ in range(3):
        assert node.get(page).body == FILM
    eventually(lambda: node.get(page).hit)
    assert len(page.requests) <= 4
