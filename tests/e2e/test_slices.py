"""`slice_size`: a large file is fetched, shared, stored and purged in parts."""

from contextlib import suppress
from random import Random

import pytest

from tests.support.http2 import Session
from tests.support.origin import (
    EXPIRED,
    FRESH,
    Gate,
    begin,
    hang_up,
    in_turn,
    noise,
    ranged,
    reply,
    send,
)
from tests.support.waiting import eventually
from tests.support.wire import Cut, head

SLICE = 200_000
FILM, REMAKE = noise(2_100_000), noise(2_100_000, 1)
TAGGED = FRESH | {"ETag": '"one"', "Accept-Ranges": "bytes"}


@pytest.fixture(scope="module")
def node(configure, server):
    return configure("", redis=server.url, slice_size=SLICE, max_object_size=1_000_000, http2=True)


def span(start, stop=None):
    return {"Range": f"bytes={start}-{'' if stop is None else stop - 1}"}


def asked(page):
    return [request.get("range") for request in page.requests]


def stored(node, page, headers=None):
    """Waits until all of it is, which the origin's silence shows."""

    def whole():
        before = len(page.requests)
        return node.get(page, headers).hit and len(page.requests) == before

    return eventually(whole)


def test_a_download_is_one_request_and_then_a_hit_whatever_its_size(node, origin):
    page = origin.page(ranged(FILM))
    first, second = node.get(page), node.get(page)
    assert (first.body, second.body, second.hit) == (FILM, FILM, True)
    assert node.get(page, method="HEAD").get("content-length") == str(len(FILM))
    assert node.get(page, {"If-None-Match": '"one"'}).status == 304
    assert asked(page) == [None]


@pytest.mark.parametrize(
    ("wanted", "sent", "part"),
    [
        ("1900000-1900009", "1800000-1999999", slice(1_900_000, 1_900_010)),
        ("1999999-", "1800000-", slice(1_999_999, None)),
        ("-150000", "-350000", slice(-150_000, None)),
    ],
)
def test_a_cold_seek_fetches_only_the_slices_around_it(node, origin, wanted, sent, part):
    page = origin.page(ranged(FILM))
    for _ in range(2):
        response = node.get(page, {"Range": f"bytes={wanted}"})
        assert (response.status, response.body) == (206, FILM[part])
    assert asked(page) == [f"bytes={sent}"]


def test_only_the_missing_stretches_are_fetched(node, origin):
    page = origin.page(ranged(FILM))
    node.get(page, span(600_000, 1_000_000))
    stored(node, page, span(600_000, 1_000_000))
    response = node.get(page)
    assert (response.body, response.cache["fwd"]) == (FILM, "partial")
    assert asked(page) == ["bytes=600000-999999", "bytes=0-599999", "bytes=1000000-2099999"]


@pytest.mark.parametrize(
    "step",
    [
        ranged(FILM),
        ranged(FILM, FRESH | {"Last-Modified": "Mon, 01 Jan 2001 00:00:00 GMT"}, None),
        ranged(FILM, tag='W/"weak"'),
        ranged(FILM, tag=None),
        ranged(FILM, {"Cache-Control": "private"}),
        ranged(FILM, {"Cache-Control": "no-cache"}),
        reply(FILM, TAGGED),
        reply(FILM),
    ],
    ids=["tag", "date", "weak", "none", "private", "no-cache", "ignores ranges", "bare"],
)
@pytest.mark.parametrize("seed", range(2))
def test_any_range_is_right_whatever_the_origin_offers(node, origin, step, seed):
    page, random = origin.page(step), Random(seed)
    with node.connect() as client:
        for _ in range(6):
            start = random.choice(
                [0, SLICE, random.randrange(len(FILM))][seed:] if _ else [seed * 900_001]
            )
            stop = random.choice([None, start + 1, start + random.randrange(1, 3 * SLICE)])
            response = client.get(page, span(start, stop))
            assert response.body == FILM[start:stop] or (response.status, response.body) == (
                200,
                FILM,
            )
        assert client.get(page).body == FILM


def test_a_small_file_costs_one_request_and_stays_whole(node, origin):
    for headers in ({}, span(5), {"Range": "bytes=-5"}):
        page = origin.page(ranged(b"0123456789"))
        assert node.get(page, headers).body.endswith(b"56789")
        assert (node.get(page).body, len(page.requests)) == (b"0123456789", 1)
    page = origin.page(ranged(b"0123456789"))
    assert node.get(page, span(SLICE)).status == 416
    assert node.get(page).cache["stored"]


def test_a_single_use_link_is_asked_once_and_a_failed_if_range_gets_the_whole(node, origin):
    page = origin.page(ranged(FILM, {"Cache-Control": "no-store"}), reply(status=410))
    assert node.get(page, span(1_000_001)).body == FILM[1_000_001:]
    response = node.get(origin.page(ranged(FILM)), span(1_000_001) | {"If-Range": '"other"'})
    assert (response.status, response.body) == (200, FILM)


@pytest.mark.parametrize(
    ("sent", "said"),
    [({"Cache-Control": "no-store"}, FRESH), ({}, FRESH | {"Set-Cookie": "backend=2"})],
    ids=["by the client's wish", "for a cookie"],
)
def test_slices_that_may_not_be_stored_still_reach_their_reader(node, origin, sent, said):
    page = origin.page(ranged(FILM))
    stored(node, page, span(SLICE, 2 * SLICE))
    page.script(ranged(FILM, said))
    for _ in range(2):
        page.requests.clear()
        assert node.get(page, sent | span(5)).body == FILM[5:]
        # A request that may not be cached is not reshaped.
        assert asked(page) == (["bytes=5-"] if sent else ["bytes=0-199999", "bytes=400000-2099999"])


def test_a_resumed_download_of_a_file_that_has_shrunk_starts_again(node, origin):
    page = origin.page(ranged(b"short", tag='"two"'), reply(b"short"))
    response = node.get(page, span(SLICE) | {"If-Range": '"one"'})
    assert (response.status, response.body) == (200, b"short")
    assert page.requests[-1].get("if-range") == '"one"'


@pytest.mark.parametrize("condition", [{}, {"If-Range": '"other"'}], ids=["part", "whole"])
def test_a_range_with_no_length_that_ends_early_is_not_taken_for_the_file(node, origin, condition):
    start = head("HTTP/1.1 206 X", FRESH | {"Content-Range": "bytes 0-9999/10000"})
    page = origin.page(in_turn(send(start + FILM[:4000]), hang_up), reply(FILM[:10_000]))
    with pytest.raises(Cut):
        node.get(page, {"Range": "bytes=-5"} | condition)
    assert node.get(page).body == FILM[:10_000]


def test_viewers_share_each_slice(node, origin, ask, catch_up):
    page = origin.page(gate := Gate(ranged(FILM)))
    clients = [ask(page) for _ in range(8)]
    gate.wait_for()
    catch_up()
    gate.open()
    assert all(client.response().body == FILM for client in clients)
    assert asked(page) == [None]


def test_two_editions_are_never_mixed(node, origin):
    for early in (False, True):
        page = origin.page(ranged(FILM))
        node.get(page, span(SLICE, 2 * SLICE))
        page.script(ranged(REMAKE, tag='"two"'))
        if not early:  # too late to start again: it has had a slice of the first
            with pytest.raises(Cut):
                node.get(page, span(SLICE))
        assert node.get(page).body == REMAKE


def test_a_revalidation_keeps_the_slices_until_the_file_changes(node, origin):
    page = origin.page(ranged(FILM, EXPIRED))
    assert [node.get(page).body for _ in range(2)] == [FILM] * 2
    assert [request.get("if-none-match") for request in page.requests] == [None, '"one"']
    page.script(ranged(REMAKE, EXPIRED, '"two"'))
    assert node.get(page, span(1_500_000)).body == REMAKE[1_500_000:]
    assert node.get(page).body == REMAKE


@pytest.mark.parametrize("how", ["url", "prefix", "tag", "post", "soft"])
def test_a_purge_covers_every_slice_even_under_the_same_validator(node, origin, how):
    page = origin.page()
    page.script(ranged(FILM, FRESH | {"Surrogate-Key": page}))
    stored(node, page)
    page.script(ranged(REMAKE, FRESH | {"Surrogate-Key": page}))
    if how == "post":
        node.get(page, method="POST")
    else:
        what = {"url": page, "soft": True} if how == "soft" else {how: page}
        assert node.purge(**what).json["purged"] == 12
    assert node.get(page, span(1_000_000)).body == REMAKE[1_000_000:]
    assert node.get(page).body == REMAKE


def test_a_response_that_was_left_open_does_not_outlive_a_purge(node, origin):
    page = origin.page(ranged(FILM))
    node.get(page, span(0, 10))  # the rest of the origin's answer waits for the next slice's reader
    page.script(ranged(REMAKE))
    node.purge(url=page)
    node.get(page, span(2_000_000))
    assert node.get(page, span(SLICE, SLICE + 10)).body == REMAKE[SLICE:][:10]


def test_a_download_goes_on_where_the_origin_broke_off(node, origin):
    page = origin.page(
        in_turn(begin(TAGGED, len(FILM)), send(FILM[:500_000]), hang_up), ranged(FILM)
    )
    assert node.get(page).body == FILM
    assert asked(page) == [None, "bytes=400000-2099999"]


def test_a_file_beyond_the_budget_is_served_and_a_node_without_slices_is_right(
    start, origin, server, node
):
    small = start(slice_size=SLICE, max_size=1_000_000)
    page = origin.page(ranged(FILM))
    assert [small.get(page).body for _ in range(2)] == [FILM] * 2
    assert eventually(lambda: small.metric("stored_bytes")) <= 1_100_000
    stored(node, page)
    assert start(redis=server.url).get(page, span(5)).body == FILM[5:]
    assert node.get(page).body == FILM


@pytest.mark.parametrize("status", [429, 503])
def test_an_origin_in_trouble_does_not_cost_the_slices_that_are_stored(node, origin, status):
    page = origin.page(ranged(FILM), reply(b"", {}, status))
    stored(node, page, span(SLICE, 2 * SLICE))
    assert node.get(page, span(5 * SLICE)).status == status
    assert node.get(page, span(SLICE, 2 * SLICE)).hit


@pytest.mark.parametrize(
    "odd",
    [
        span(1_500_000) | {"Referer": "http://elsewhere.test/"},
        span(400_000) | {"Referer": "http://elsewhere.test/"},
        {"Range": "bytes=400000-400001,1500000-1500001", "Cache-Control": "no-store"},
    ],
    ids=["refused before the head", "refused in mid-body", "not to be reshaped"],
)
def test_an_odd_visitor_does_not_cost_the_others_their_slices(node, origin, catch_up, odd):
    def guarded(request, wire):
        parts = reply(b"parts", status=206) if "," in (request.get("range") or "") else ranged(FILM)
        (reply(b"", {}, 403) if request.get("referer") else parts)(request, wire)

    page = origin.page(guarded)
    stored(node, page, span(400_000, 400_002))
    with suppress(Cut):
        node.get(page, odd)
    catch_up()
    assert node.get(page, span(400_000, 400_002)).hit


def test_a_seek_takes_nothing_from_a_paused_download(node, origin, stack):
    page = origin.page(ranged(FILM))
    paused = stack.enter_context(Session(node.port, window=50_000)).request(page)
    head = paused.read_head()
    eventually(lambda: node.get(page, span(0, 1) | {"Cache-Control": "only-if-cached"}).hit)
    assert node.get(page, span(1_500_000, 1_500_001)).body == FILM[1_500_000:][:1]
    page.script(reply(b"expired", {}, 403))
    assert paused.read_body(head).body == FILM


def test_a_far_seek_after_a_304_does_not_read_its_way_there(node, origin):
    page = origin.page(ranged(FILM, {"Cache-Control": "no-cache"}))
    eventually(lambda: node.get(page, span(0, 1)).cache["fwd-status"] == "304")
    assert node.get(page, span(2_000_000)).body == FILM[2_000_000:]
    assert asked(page)[-1] == "bytes=2000000-2099999"


@pytest.mark.parametrize(
    ("step", "requests"),
    [(hang_up, 3), (reply(b"", {}, 503), 2), (ranged(FILM), 3)],
    ids=["down", "in trouble", "unchanged"],
)
def test_a_softly_purged_file_costs_no_request_for_each_slice(node, origin, step, requests):
    page = origin.page(ranged(FILM, {"Cache-Control": "max-age=600, stale-if-error=600"}))
    stored(node, page)
    node.purge(url=page, soft=True)
    assert node.get(page.script(step)).body == FILM
    assert len(page.requests) <= requests


@pytest.mark.parametrize("control", ["max-age=600", "private"])
def test_a_download_that_must_start_again_uses_its_link_once(node, origin, control):
    def changed(request, wire):
        said = TAGGED | {"Cache-Control": control}
        (reply(FILM, said) if request.get("if-range") else ranged(FILM, said))(request, wire)

    page = origin.page(changed, reply(b"used", {}, 403))
    assert node.get(page, span(500_000) | {"If-Range": '"older"'}).body == FILM


def test_a_file_with_a_new_validator_in_each_answer_is_cut_only_once(node, origin):
    page = origin.page(lambda *both: ranged(FILM, tag=f'"{len(page.requests)}"')(*both))
    whole = []
    for _ in range(3):
        node.get(page, span(SLICE, SLICE + 1))
        with suppress(Cut):
            whole.append(node.get(page, span(SLICE)).body == FILM[SLICE:])
    assert whole == [True, True]
