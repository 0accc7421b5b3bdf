"""A HEAD, or a cookie that changes nothing, need not cost the origin a request each time."""

import pytest

from tests.support.origin import FRESH, begin, chunked, echo, noise, ranged, reply
from tests.support.waiting import eventually

SETTINGS = """
preset = "site"
default_ttl = "10m"
bypass_cookies = "session"
bypass_other_cookies = true
forward_cookies = "balancer"

[[rules]]
path = "/uploads*"
reuse_with_cookies = true

[[rules]]
path = "/off*"
fill_on_head = false
"""
HTML, IMAGE = {"Content-Type": "text/html"}, {"Content-Type": "image/png"}
CACHED, UNKNOWN = {"Cache-Control": "only-if-cached"}, {"Cookie": "_ga=1; banner=yes"}


@pytest.fixture(scope="module")
def node(configure):
    return configure(SETTINGS)


def methods(page):
    return [request.method for request in page.requests]


def lengthless(headers):
    """As applications answer a HEAD."""
    steps = {"HEAD": begin(headers), "GET": chunked(b"page", headers)}
    return lambda request, wire: steps[request.method](request, wire)


@pytest.mark.parametrize("step", [reply(b"page"), lengthless(HTML)], ids=["small", "a page"])
def test_a_head_that_misses_is_forwarded_and_then_fills_the_cache(node, origin, step):
    page = origin.page(step)
    for _ in range(2):
        assert node.get(page, method="HEAD").cache["fwd"] == "method"
        eventually(lambda: node.get(page, CACHED).status == 200)
        assert (node.get(page, method="HEAD").hit, node.get(page).body) == (True, b"page")
        node.purge(url=page)
    assert methods(page) == ["HEAD", "GET"] * 2


@pytest.mark.parametrize(
    ("step", "headers", "path"),
    [
        (reply(bytes(2**20 + 1)), {}, None),
        (lengthless({"Content-Type": "video/mp4"}), {}, None),
        (reply(headers={"Cache-Control": "private"}), {}, None),
        (reply(headers={"Cache-Control": "no-cache", "ETag": '"a"'}), {}, None),
        (reply(), {"Cookie": "session=1"}, None),
        (reply(), {"Cache-Control": "no-store"}, None),
        (reply(), UNKNOWN, "/uploads-head"),
        (reply(), {}, "/off"),
    ],
)
def test_a_head_fills_nothing_that_is_large_or_would_not_answer(
    node, origin, catch_up, step, headers, path
):
    page = origin.page(step, path=path)
    node.get(page, headers, "HEAD")
    catch_up()
    assert methods(page) == ["HEAD"]


def test_a_get_that_proves_uncacheable_is_not_sent_after_every_head(node, origin, catch_up):
    steps = {"HEAD": reply(), "GET": reply(b"", {}, 500)}
    page = origin.page(lambda request, wire: steps[request.method](request, wire))
    for _ in range(3):
        node.get(page, method="HEAD")
        catch_up()
    assert methods(page) == ["HEAD", "GET", "HEAD", "HEAD"]


def test_a_balancers_cookie_reaches_the_origin_and_is_no_credential(node, origin):
    page = origin.page(reply(headers=HTML))
    answers = [node.get(page, {"Cookie": f"_ga=1; balancer={name}"}) for name in "ab"]
    assert [answer.hit for answer in answers] == [False, True]
    assert page.requests[0].get("cookie") == "balancer=a"


def test_an_unknown_cookie_reuses_a_strangers_file_and_never_stores_one(node, origin):
    page = origin.page(echo("cookie", FRESH | IMAGE), path=f"/uploads{origin.page()}")
    assert {node.get(page, UNKNOWN).body for _ in range(2)} == {UNKNOWN["Cookie"].encode()}
    assert node.get(page).body == b"None"
    assert {node.get(page, UNKNOWN).body for _ in range(3)} == {b"None"}
    assert node.get(page, {"Cookie": "banner=yes; session=1"}).body == b"banner=yes; session=1"
    assert len(page.requests) == 4


@pytest.mark.parametrize(
    ("status", "said"), [(404, IMAGE), (301, IMAGE), (200, HTML), (200, IMAGE | {"Vary": "Cookie"})]
)
def test_it_does_not_get_what_a_stranger_gets_in_place_of_the_file(node, origin, status, said):
    page = origin.page(
        reply(b"log in", said, status), reply(b"yours"), path=f"/uploads{origin.page()}"
    )
    assert [node.get(page).hit for _ in range(3)] == [False, True, True]
    assert node.get(page, UNKNOWN).body == b"yours"


def test_it_stores_no_slice_either(node, origin):
    film, far = noise(3_000_000), {"Range": "bytes=2500000-"}
    page = origin.page(ranged(film, IMAGE), path=f"/uploads{origin.page()}")
    node.get(page, far)
    eventually(lambda: node.get(page, CACHED | far).hit)
    assert (node.get(page, UNKNOWN | far).hit, node.get(page, UNKNOWN).body) == (True, film)
    assert node.get(page, CACHED | {"Range": "bytes=0-1"}).status == 504
