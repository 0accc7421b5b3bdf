"""`origin_requests_total` is what the origin itself counts, and its causes are the true ones."""

import pytest

from tests.support.origin import EXPIRED, FRESH, hang_up, noise, ranged, reply
from tests.support.waiting import eventually

SETTINGS = """
preset = "site"

[[rules]]
path = "/esi*"
esi = true

[[rules]]
path = "/down*"
origin = "http://127.0.0.1:1"
"""
PRIVATE, FAR = {"Cache-Control": "private"}, {"Range": "bytes=2500000-"}
LENIENT = EXPIRED | {"Cache-Control": "max-age=600, stale-while-revalidate=999"}
FILM = noise(3_000_000)


@pytest.fixture(scope="module")
def node(configure):
    return configure(SETTINGS)


def counted(node, act):
    before = node.stats()["origin"]["causes"]
    act()
    return {k: n - before[k] for k, n in node.stats()["origin"]["causes"].items() if n != before[k]}


@pytest.mark.parametrize(
    ("steps", "asked", "causes"),
    [
        ([reply()], [{}] * 3, {"absent": 1}),
        ([reply(headers=PRIVATE)], [{}] * 3, {"uncacheable": 3}),
        ([reply(headers=PRIVATE), reply()], [{}] * 3, {"uncacheable": 1, "absent": 1}),
        ([reply()], [{"Authorization": "a"}] * 2, {"uncacheable": 2}),
        ([ranged(b"a", EXPIRED)], [{}] * 3, {"absent": 1, "expired": 2}),
        (
            [reply(headers=EXPIRED), reply(b"", {"ETag": '"two"'}, 304), reply()],
            [{}] * 3,
            {"absent": 1, "expired": 2},
        ),
        ([reply(headers=LENIENT), reply()], [{}] * 2, {"absent": 1, "refresh": 1}),
        ([ranged(FILM)], [FAR, {}], {"absent": 2}),
        ([reply(status=416), ranged(FILM)], [FAR], {"uncacheable": 2}),
        ([reply(status=500, headers={})], [{}] * 2, {"uncacheable": 2}),
    ],
)
def test_each_request_is_counted_once_under_its_cause(node, origin, steps, asked, causes):
    page = origin.page(*steps)

    def visit():
        for headers in asked:
            node.get(page, headers)
        eventually(lambda: len(page.requests) >= sum(causes.values()))  # a refresh comes later
        eventually(lambda: node.stats()["origin"]["requests"] == len(origin.requests))

    assert counted(node, visit) == causes
    assert node.metric("origin_requests_total") == len(origin.requests)


def test_fragments_count_and_a_request_that_was_never_sent_does_not(node, origin):
    include = b'<esi:include src="%b"/>' % origin.page(reply(headers=PRIVATE)).encode()
    page = origin.page(reply(include, FRESH | {"Content-Type": "text/html"}), path="/esi")
    assert counted(node, lambda: [node.get(page), node.get(page)]) == {
        "absent": 1,
        "uncacheable": 2,
    }
    assert counted(node, lambda: node.get("/down")) == {}
    assert counted(node, lambda: node.get(origin.page(hang_up), method="POST")) == {
        "uncacheable": 1
    }


def test_every_background_refresh_is_listed_under_its_path(node, origin):
    page = origin.page(reply(headers=LENIENT))
    eventually(lambda: node.get(page) and len(page.requests) >= 30)

    def listed():
        return sum(row["requests"] for row in node.admin("/paths").json if row["path"] == page)

    eventually(lambda: listed() == len(page.requests))


@pytest.mark.parametrize("failure", [reply(headers={}, status=500), hang_up])
def test_a_failed_refetch_is_not_blamed_on_the_lifetime(node, origin, failure):
    lasting = EXPIRED | {"Cache-Control": "max-age=600, stale-if-error=999"}
    page = origin.page(reply(headers=lasting), failure)
    for _ in range(6):
        assert node.get(page).status == 200
    rows = [row for row in node.admin("/paths").json if row["path"] == page]
    assert rows[0]["reason"] == "origin-error"
