"""The rules that overrule an origin's lifetimes, shape the key, or cache a POST."""

import pytest

from tests.support.origin import EXPIRED, FRESH, Gate, echo, hang_up, noise, reply
from tests.support.waiting import eventually
from tests.support.wire import chunk, head

SETTINGS = """
preset = "site"
status_ttl = { 404 = "10s", 302 = "20s", 5xx = "30s" }
bypass_cookies = "session"
bypass_params = "preview"

[[rules]]
path = "/forced*"
force_ttl = "1h"
force_cache = true
bypass_headers = []

[[rules]]
path = "/guess*"
max_heuristic_ttl = "40s"

[[rules]]
path = "/stale*"
force_stale = true
stale_if_error = "1h"

[[rules]]
path = "/shaped*"
sort_params = true
keep_params = ["a*", "b"]
keep_cookies = "lang"

[[rules]]
path = "/graphql*"
cache_post = true
default_ttl = "1m"
stale_while_revalidate = "1h"
"""
PRIVATE, JSON = {"Cache-Control": "private, no-store"}, {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def node(configure):
    return configure(SETTINGS)


@pytest.fixture
def at(origin):
    return lambda prefix, *steps: origin.page(*steps, path=f"/{prefix}{origin.page()}")


@pytest.mark.parametrize(
    ("prefix", "status", "said", "ttl"),
    [
        ("", 404, {}, 10),
        ("", 302, {"Location": "/a"}, 20),
        ("", 503, {}, 30),
        ("", 404, FRESH, 600),
        ("forced", 404, FRESH, 10),
        ("forced", 200, {}, 3600),
        ("guess", 200, {"Last-Modified": "Mon, 01 Jan 2001 00:00:00 GMT"}, 40),
    ],
)
def test_lifetimes_by_status_and_the_cap_on_a_guess(node, at, prefix, status, said, ttl):
    page = at(prefix + "x", reply(b"", said, status))
    node.get(page)
    assert ttl - 9 < int(node.get(page).cache["ttl"]) <= ttl


def test_a_5xx_does_not_replace_what_may_be_served_stale(node, origin):
    page = origin.page(reply(b"good", EXPIRED), reply(b"", {}, 500), hang_up)
    assert [node.get(page).status for _ in range(3)] == [200, 500, 200]


@pytest.mark.parametrize("name", ["Cookie", "Authorization", "X-Api-Key"])
def test_force_cache_holds_only_between_anonymous_requests(node, at, name):
    page = at("forced", echo(name, PRIVATE))
    for user in ("a=1", None, "b=1", None, None, "a=1"):
        response = node.get(page, {name: user})
        assert (response.body, response.get("cache-control")) == (
            str(user).encode(),
            "private, no-store",
        )
    assert len(page.requests) == 4


def test_force_cache_overrides_no_set_cookie(node, at):
    page = at("forced", reply(headers=PRIVATE | {"Set-Cookie": "a=1"}))
    assert [node.get(page).cache["detail"] for _ in range(2)] == ["set-cookie"] * 2


@pytest.mark.parametrize(("cookie", "status"), [(None, 200), ("a=1", 500)])
def test_force_stale_holds_for_what_was_fetched_with_no_credential(node, at, cookie, status):
    strict = EXPIRED | {"Cache-Control": "s-maxage=600, must-revalidate"}
    page = at("stale", reply(headers=strict), reply(b"", {"Cache-Control": "no-store"}, 500))
    node.get(page, {"Cookie": cookie})
    assert node.get(page).status == status


def test_the_query_and_the_cookies_are_shaped_after_bypasses_are_checked(node, at):
    page = at("shaped", reply(headers=FRESH | {"Vary": "Cookie"}))
    for query in ("?b=1&a=2&a=1&z=1", "?a=2&y&b=1&a=1"):
        node.get(page + query, {"Cookie": f"lang=de; other={query}"})
    node.get(page + "?z=1&preview=1")
    node.get(page + "?z=1", {"Cookie": "x=1; session=1"})
    assert [(r.target.removeprefix(page), r.get("cookie")) for r in page.requests] == [
        ("?a=2&a=1&b=1", "lang=de"),
        ("?z=1&preview=1", None),
        ("?z=1", "x=1; session=1"),
    ]
    assert node.purge(url=page + "?b=1&q&a=2&a=1").json["purged"] == 1


def answering(headers):
    def step(request, wire):
        body = wire.read_body(request).body
        wire.send(head("HTTP/1.1 200 X", headers | {"Content-Length": len(body)}) + body)

    return step


def post(node, page, body, headers=JSON):
    return node.get(page, headers, "POST", body)


def test_a_post_is_keyed_by_its_body_and_type_and_apart_from_a_get(node, at):
    page, long = at("graphql", answering(FRESH | JSON)), noise(2**15).hex().encode()
    asked = [(b"a", JSON), (long, JSON), (b"a", {"Content-Type": "text/plain"})]
    for hit in (False, True):
        answers = [post(node, page, *each) for each in asked]
        assert [(each.hit, each.body) for each in answers] == [(hit, body) for body, _ in asked]
    assert node.get(page).body == b""


@pytest.mark.parametrize(
    ("said", "size"),
    [({}, 1), ({"Cache-Control": "max-age=0"}, 1), (EXPIRED, 1), (FRESH, 2**16 + 1)],
)
def test_a_post_needs_a_stated_lifetime_and_a_small_body_and_is_never_stale(node, at, said, size):
    page = at("graphql", answering(said))
    assert [post(node, page, bytes(size)).body for _ in range(3)] == [bytes(size)] * 3
    assert [(r.method, r.get("if-none-match")) for r in page.requests] == [("POST", None)] * 3


@pytest.mark.parametrize("query", ["", "?a=1", "?a=1&utm_source=b"])
def test_no_post_outlives_a_purge_of_its_url(node, at, query):
    page = at("graphql", answering(FRESH)) + query
    for _ in range(2):
        post(node, page, b"query")
    node.purge(url=page)
    assert not post(node, page, b"query").hit


def test_a_long_chunked_post_arrives_whole(node, at, ask):
    page, body = at("graphql", answering(FRESH)), noise(200_000)
    client = ask(page, {"Transfer-Encoding": "chunked"}, "POST")
    client.send(chunk(body[:70_000]) + chunk(body[70_000:]) + chunk(b""))
    assert client.response().body == body


def test_posts_are_not_collapsed_and_a_mutation_outdates_them(node, at, ask):
    page = at("graphql", gate := Gate(answering(FRESH)))
    clients = [ask(page, JSON, "POST", b"query") for _ in range(2)]
    gate.wait_for(2)
    gate.open()
    assert {client.response().body for client in clients} == {b"query"}
    eventually(lambda: post(node, page, b"query").hit)
    page.script(answering({}))
    post(node, page, b"mutation")
    assert not post(node, page, b"query").hit
