"""Each reason for not storing shows in the metric, and in `Cache-Status` if it is known by then."""

import re
from pathlib import Path

import pytest

from hedgecache.semantics.cures import ADVICE
from hedgecache.semantics.reasons import Reason
from tests.support.origin import FRESH, Gate, begin, hang_up, in_turn, reply
from tests.support.waiting import eventually
from tests.support.wire import Cut

MANUAL = Path(__file__).parents[2] / "docs" / "caching.md"
SETTINGS = """
bypass_cookies = ["session"]
bypass_headers = ["X-Api-*"]
bypass_params = ["preview"]

[[rules]]
path = "/bypassed*"
bypass = true

[[rules]]
path = "/sliced"
slice_size = "1KiB"
"""
CASES = {
    Reason.METHOD: {"sent": {"method": "POST"}},
    Reason.RULE: {"path": "/bypassed"},
    Reason.BYPASS_COOKIE: {"asked": {"Cookie": "session=1"}},
    Reason.BYPASS_HEADER: {"asked": {"X_API_KEY": "1"}},
    Reason.BYPASS_PARAM: {"path": "/draft?a=1&%70review=true"},
    Reason.AMBIGUOUS_PATH: {"path": "/bypassed/../open"},
    Reason.UPGRADE: {"asked": {"Connection": "Upgrade", "Upgrade": "websocket"}},
    Reason.REQUEST_BODY: {"sent": {"body": b"query"}},
    Reason.OVERRIDE: {"asked": {"X-HTTP-Method-Override": "DELETE"}},
    Reason.PRECONDITION: {"asked": {"If-Match": '"one"'}},
    Reason.REQUEST_NO_STORE: {"asked": {"Cache-Control": "no-store"}},
    Reason.AUTHORIZATION: {"asked": {"Authorization": "alice"}},
    Reason.COOKIE: {"asked": {"Cookie": "a=1"}, "step": reply(headers={"ETag": '"one"'})},
    Reason.NO_STORE: {"step": reply(headers={"Cache-Control": "no-store"})},
    Reason.PRIVATE: {"step": reply(headers={"Cache-Control": "private"})},
    Reason.SET_COOKIE: {"step": reply(headers=FRESH | {"Set-Cookie": "a=1"})},
    Reason.SELF_REDIRECT: {
        "path": "/loop",
        "step": reply(headers=FRESH | {"Location": "http://site.test/loop"}, status=301),
    },
    Reason.STATUS: {"step": reply(status=429)},
    Reason.NO_FRESHNESS: {"step": reply(headers={})},
    Reason.VARY: {"step": reply(headers=FRESH | {"Vary": "*"})},
    Reason.EVENT_STREAM: {"step": reply(headers=FRESH | {"Content-Type": "text/event-stream"})},
    Reason.TOO_MANY_TAGS: {"step": reply(headers=FRESH | {"Cache-Tag": str([*range(5001)])})},
    Reason.PARTIAL: {
        "path": "/sliced",
        "asked": {"Range": "bytes=2048-"},
        "step": reply(b"end", FRESH | {"Content-Range": "bytes 2048-2050/2051"}, 206),
    },
    Reason.TOO_LARGE: {"step": reply(bytes(200_001))},
}


@pytest.fixture(scope="module")
def node(configure, server):
    return configure(SETTINGS, redis=server.url, max_size="200KB")


def count(node, reason):
    return node.metric("uncacheable_total", reason=reason)


@pytest.mark.parametrize("reason", CASES)
def test_a_reason_that_the_head_shows_is_in_cache_status_and_counted_once(node, origin, reason):
    case, before = CASES[reason], count(node, reason)
    page = origin.page(case.get("step", reply()), path=case.get("path"))
    for _ in range(2):
        response = node.get(page, case.get("asked"), **case.get("sent", {}))
        assert (response.cache["detail"], "stored" in response.cache) == (reason, False)
    assert (count(node, reason) - before, len(page.requests)) == (2, 2)


def test_cut_is_counted(node, origin):
    with pytest.raises(Cut):
        node.get(origin.page(in_turn(begin(), hang_up)))
    assert count(node, Reason.CUT) == 1


def test_purged_is_counted(node, origin, ask):
    gate = Gate(reply())
    client = ask(page := origin.page(gate))
    gate.wait_for()
    node.purge(url=page)
    gate.open()
    assert client.response().status == 200
    assert eventually(lambda: count(node, Reason.PURGED)) == 1


def test_over_budget_is_counted(node, origin, server):
    state = "{hedgecache:0}:state"
    server.client.hincrby(state, "bytes", 10**6)  # as other workers' uploads would
    assert node.get(origin.page()).status == 200
    assert eventually(lambda: count(node, Reason.OVER_BUDGET)) == 1
    server.client.hincrby(state, "bytes", -(10**6))


def test_store_unavailable_is_in_cache_status_and_counted(node, origin, server):
    server.kill()
    assert node.get(origin.page()).cache["detail"] == Reason.STORE_UNAVAILABLE
    assert count(node, Reason.STORE_UNAVAILABLE) == 1
    page = origin.page()
    for _ in range(3):
        node.get(page)
    assert node.admin("/paths").json[0]["reason"] == Reason.STORE_UNAVAILABLE
    server.start()
    eventually(lambda: node.get(origin.page()).cache.get("stored"))


def test_declined_is_counted(node, origin):
    page = origin.page(reply(bytes(199_999)))  # within the budget, but for its overhead
    assert node.get(page).status == 200
    assert count(node, Reason.DECLINED) == 1


def test_buffer_full_is_counted_and_its_body_arrives_whole(node, origin, stack):
    size, before = 60 * 2**20, count(node, Reason.TOO_LARGE)
    page = origin.page(reply(bytes(size)))
    for number in range(4):  # these hold their buffers by not reading
        stack.enter_context(node.connect()).ask(f"{page}{number}").read_head()
    eventually(lambda: count(node, Reason.TOO_LARGE) == before + 4)
    assert len(node.get(page).body) == size
    assert count(node, Reason.BUFFER_FULL) == 1


def test_the_manual_gives_every_reason_with_its_cure():
    section = MANUAL.read_text().partition("## Why a response was not stored")[2].split("\n## ")[0]
    rows = re.findall(r"^\| `([a-z-]+)` \| (?:† )?(.+) \| (.+) \|$", section, re.MULTILINE)
    assert rows == [(why, *advice) for why, advice in ADVICE.items()]
    assert set(Reason) <= ADVICE.keys()
