"""What works straight against the origin works through us."""

import time

import pytest

from tests.support.http2 import Session
from tests.support.origin import (
    EXPIRED,
    FRESH,
    begin,
    chunked,
    hang_up,
    in_turn,
    noise,
    ranged,
    reply,
    send,
)
from tests.support.waiting import eventually
from tests.support.wire import Cut

SETTINGS = """
preset = "site"
bypass_cookies = "session"

[[rules]]
path = "/admin*"
bypass = true

[[rules]]
path = "/signed*"
bypass_headers = []

[[rules]]
path = "/forced*"
force_ttl = "1d"

[[rules]]
path = "/small*"
slice_size = "64KiB"
"""
FILM = noise(5_000_000)


@pytest.fixture(scope="module")
def node(configure):
    return configure(SETTINGS, max_object_size="8MiB")


@pytest.fixture(scope="module")
def plain_node(configure):
    return configure("")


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
    assert len(page.requests) <= 4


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


def coded_ranges(request, wire):
    said = {"Content-Encoding": "zstd"} if request.get("range") else {}
    ranged(FILM, FRESH | said)(request, wire)


def refused_ranges(request, wire):
    (reply(b"", {}, 400) if request.get("range") else ranged(FILM))(request, wire)


@pytest.mark.parametrize("step", [bare_ranges, capped_ranges, coded_ranges, refused_ranges])
@pytest.mark.parametrize("start", [0, 2**20], ids=["in mid-body", "before the head"])
def test_a_file_whose_ranges_are_of_no_use_arrives_whole_and_is_then_stored_whole(
    node, origin, step, start
):
    def first_slice(request, wire):
        """With no more to come, as if the rest had been left unread and closed."""
        said = FRESH | {"ETag": '"one"', "Accept-Ranges": "bytes"}
        in_turn(begin(said, len(FILM)), send(FILM[: 2**20]), hang_up)(request, wire)

    page = origin.page(ranged(FILM) if start else first_slice, step)
    node.get(page, {"Range": f"bytes={start}-{start + 1}"})
    for _ in range(3):
        assert node.get(page).body == FILM
    eventually(lambda: node.get(page).hit)
    assert len(page.requests) <= 4


def test_a_file_that_changes_under_its_reader_is_cut_and_the_log_says_why(node, origin):
    page = origin.page(ranged(FILM), ranged(FILM[::-1], tag='"two"'))
    node.get(page, {"Range": f"bytes={2**20}-{2**20}"})
    with pytest.raises(Cut):
        node.get(page, {"Range": f"bytes={2**20}-"})
    eventually(lambda: f"the response for '{page}' was cut: the origin no longer gives" in node.log)


def test_paused_downloads_keep_their_connections_to_the_origin(node, origin, ask):
    """Longer than one is kept for nobody. Each link works once, or takes no ranges."""
    film, gone = noise(30_000_000), reply(b"expired", {}, 403)
    steps = [(ranged(film), gone), (reply(film, FRESH | {"ETag": '"one"'}),), (ranged(film), gone)]
    pages, starts = [origin.page(*each) for each in steps], [0, 0, 3_000_000]
    clients = [
        ask(page, {"Range": f"bytes={n}-" if n else None})
        for page, n in zip(pages, starts, strict=True)
    ]
    heads = [client.read_head() for client in clients]
    time.sleep(6)
    node.purge(url=pages[2])  # nor may this end a download that began before it
    for client, head, start in zip(clients, heads, starts, strict=True):
        assert client.read_body(head).body == film[start:]
    assert [len(page.requests) for page in pages] == [1, 1, 1]


def test_a_hundred_viewers_of_different_films_cost_a_request_each(node, origin, stack):
    page, step = origin.page(ranged(FILM[:600_000]), path="/small-films"), 70_000
    session = stack.enter_context(Session(node.port, window=step))
    viewers = [session.request(f"{page}{number}") for number in range(100)]
    assert {viewer.read_head().status for viewer in viewers} == {200}
    for start in range(0, 490_000, step):
        assert {viewer.read(step) for viewer in viewers} == {FILM[start : start + step]}
    assert len(page.requests) == 100


@pytest.mark.parametrize("asked", [{}, {"Range": "bytes=0-"}, {"Range": "bytes=2000000-"}], ids=str)
@pytest.mark.parametrize("size", [5_000_000, 10_000_000], ids=["large", "too large to be whole"])
def test_a_file_that_comes_after_a_404_is_cached(node, origin, asked, size):
    page = origin.page(reply(b"", {}, 404), ranged((FILM * 2)[:size]))
    assert node.get(page, asked).status == 404
    for _ in range(3):
        response = node.get(page, asked)
    assert (response.hit, len(page.requests) <= 3) == (True, True)


SIGNED = ["range", "if-none-match", "accept-encoding", "cookie"]


@pytest.mark.parametrize("preset", [True, False])
@pytest.mark.parametrize(
    "said",
    [
        {},
        FRESH | {"Cache-Control": "public, max-age=600"},
        EXPIRED | {"Cache-Control": "public, max-age=1"},
    ],
    ids=["private", "public", "stale"],
)
def test_a_signed_request_is_sent_as_it_came(node, plain_node, origin, preset, said):
    def signature(method, target, get):
        return f"AWS4 {[method, target, *map(get, SIGNED)]}"

    def store(request, wire):
        good = request.get("authorization") in (
            None,
            signature(request.method, request.target, request.get),
        )
        (ranged(FILM, said) if good else reply(b"", {}, 403))(request, wire)

    page, node = origin.page(store, path=f"/signed{origin.page()}"), node if preset else plain_node
    node.get(page, {"Range": "bytes=4000000-4000001"})
    for method, query, headers, status, body in [
        ("GET", "", {"range": "bytes=2000000-2000009"}, 206, FILM[2_000_000:][:10]),
        ("GET", "", {"range": "bytes=0-9", "cookie": "_ga=1"}, 206, FILM[:10]),
        ("GET", "", {"if-none-match": '"one"'}, 304, b""),
        ("HEAD", "", {}, 200, b""),
        ("GET", "?utm_source=a", {"accept-encoding": "zstd, gzip"}, 200, FILM),
        ("GET", "", {"accept-encoding": "zstd, gzip"}, 200, FILM),
    ] * 2:
        signed = headers | {"Authorization": signature(method, page + query, headers.get)}
        response = node.get(page + query, signed, method)
        assert (response.status, response.body == body) == (status, True), (method, headers)


@pytest.mark.parametrize("wanted", ["0-9", "2000000-2000009"])
def test_a_link_whose_signature_covers_the_range_is_asked_again_once(node, origin, wanted):
    def store(request, wire):
        good = request.get("range") == f"bytes={wanted}"
        (ranged(FILM) if good else reply(b"", FRESH, 403))(request, wire)

    page = origin.page(store)
    assert [node.get(page, {"Range": f"bytes={wanted}"}).status for _ in range(4)] == [206] * 4
    assert len(page.requests) == 5


@pytest.mark.parametrize(
    ("status", "said", "most"),
    [(404, "max-age=1", 1), (410, "max-age=300", 300), (404, None, 60), (200, "max-age=1", 86400)],
)
def test_force_ttl_does_not_lengthen_an_errors_life(node, origin, status, said, most):
    control = said and said + ", stale-while-revalidate=60"
    page = origin.page(
        reply(b"", {"Cache-Control": control}, status), path=f"/forced{origin.page()}"
    )
    node.get(page)
    assert most - 20 < int(node.get(page).cache["ttl"]) <= most


def test_a_refused_visitor_costs_the_others_nothing(node, origin):
    def guarded(request, wire):
        (reply(b"", {}, 403) if request.get("referer") else ranged(FILM))(request, wire)

    page = origin.page(guarded)
    assert node.get(page, {"Range": "bytes=2000000-2000001", "Referer": "x"}).status == 403
    assert [node.get(page, {"Range": "bytes=3000000-3000001"}).hit for _ in range(4)][-1]


@pytest.mark.parametrize("control", ["max-age=600", "private"])
def test_ranges_far_apart_go_as_they_came(node, origin, control):
    page, wanted = origin.page(ranged(FILM * 2, {"Cache-Control": control})), "bytes=0-1,9000000-"
    node.get(page, {"Range": wanted})
    assert [request.get("range") for request in page.requests] == [wanted]


def test_a_range_that_is_beyond_the_end_uses_a_link_only_once(node, origin):
    page = origin.page(ranged(FILM), reply(status=410))
    assert node.get(page, {"Range": "bytes=9000000-"}).status == 416


@pytest.mark.parametrize("control", ["max-age=600", "private"])
@pytest.mark.parametrize("wanted", ["bytes=3000000-", "bytes=-10"])
def test_an_origin_that_takes_no_ranges_is_asked_once(node, origin, control, wanted):
    page = origin.page(reply(FILM * 2, {"Cache-Control": control}), reply(b"used", {}, 403))
    assert node.get(page, {"Range": wanted}).body.endswith(FILM[-10:])


def test_a_range_is_asked_for_where_the_whole_has_no_length(node, origin):
    said = {"Cache-Control": "private", "Accept-Ranges": "bytes", "Content-Type": "video/mp4"}
    steps = chunked(FILM, said), ranged(FILM, said)
    page = origin.page(lambda request, wire: steps[bool(request.get("range"))](request, wire))
    assert node.get(page, {"Range": "bytes=0-1"}).body == FILM[:2]
