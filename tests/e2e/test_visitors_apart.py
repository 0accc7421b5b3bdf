"""Nothing that one visitor sends may change another's page, or take the worker from them."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from tests.support.http2 import Session
from tests.support.origin import FRESH, Gate, echo, noise, ranged, reply
from tests.support.waiting import PATIENCE
from tests.support.wire import Cut

SETTINGS = """
preset = "site"
trusted_proxies = "127.0.0.1"

[[rules]]
path = "/esi*"
esi = true

[[rules]]
path = "/api*"
default_ttl = "1m"
key_headers = "X-Tenant-Token"

[[rules]]
path = "/keyed*"
key_cookies = "group"
key_headers = ["X-Store", "hx-*"]
"""
TEMPLATE = {"Content-Type": "text/html", "Surrogate-Control": 'content="ESI/1.0"'}


@pytest.fixture(scope="module")
def node(configure):
    return configure(SETTINGS)


@pytest.mark.parametrize("control", ["max-age=600", "private", "max-age=600, no-transform"])
@pytest.mark.parametrize("wanted", ["1100000-", "-100", "1100000-1100009"])
def test_a_far_range_of_a_cold_template_gets_the_page(node, origin, control, wanted):
    text, part = noise(750_000).hex().encode(), origin.page()
    template = text + b'<esi:include src="%b"/>' % part.encode()
    step = ranged(template, TEMPLATE | {"Cache-Control": control})
    page = origin.page(step, path=f"/esi{part}")
    for _ in range(2):
        response = node.get(page, {"Range": f"bytes={wanted}"})
        assert (response.status, response.body == text + b"hello") == (200, True)


@pytest.mark.parametrize(
    "line",
    [
        "X-Forwarded-Prefix: /evil",
        "X-Forwarded-Port: 1",
        "X-Forwarded-Ssl: on",
        "X-Forwarded-Server: evil.test",
        "X-Forwarded-User: alice",
        "X-Host: evil.test",
        "Forwarded: for=192.0.2.1;host=evil.test, for=192.0.2.2",
        'Surrogate-Capability: a="ESI/1.0"',
        'Surrogate_Capability: a="ESI/1.0"',
        "X-Script-Name: /evil",
        "SCRIPT_NAME: /evil",  # which gunicorn believes
        "PATH_INFO: /evil",
        'CF-Visitor: {"scheme":"https"}',
        "CloudFront-Forwarded-Proto: https",
        "Ssl-Offloaded: 1",
    ],
)
def test_a_page_built_from_a_header_goes_only_to_those_who_send_it(node, origin, line):
    name, value = line.split(": ")
    page = origin.page(echo(name))
    for _ in range(3):
        own = node.get(page, {name: value})
        assert (own.body, name.lower() in own.get("vary").lower()) == (value.encode(), True)
        assert node.get(page).body == b"None"
    assert len(page.requests) == 2


def test_headers_that_say_nothing_new_share_the_one_entry(node, origin):
    page = origin.page(reply())
    for number in range(3):
        said = {
            "X-Forwarded-For": f"192.0.2.{number}",
            "X-Real-IP": f"192.0.2.{number}",
            "Forwarded": f'for="[2001:db8::{number}]:1";host=site.test;proto=http',
            "X-Forwarded-For-Port": 50_000 + number,
            "X-Forwarded-Client-Port": 50_000 + number,
            "CF-Visitor": '{"scheme":"http"}',
            "CloudFront-Forwarded-Proto": "http",
            "X-Forwarded-Port": 80,
            "X-Forwarded-Scheme": "http",
            "X-Forwarded-Server": "site.test",
            "X-Forwarded-Uri": page,
        }
        node.get(page, said)
    assert (node.get(page).hit, len(page.requests)) == (True, 1)


@pytest.mark.parametrize("name", ["Authorization", "X-Api-Key", "X_Api_Key", "Private-Token"])
@pytest.mark.parametrize("said", [{"Cache-Control": "public, max-age=600"}, {}], ids=str)
def test_what_a_credential_fetched_reaches_no_stranger(node, origin, name, said):
    page = origin.page(echo(name, said), path=f"/api{origin.page()}")
    for user in ("alice", None, "bob", None):
        assert node.get(page, {name: user}).body == str(user).encode()


def test_the_operators_key_headers_beat_the_presets_bypass(node, origin):
    page = origin.page(echo("x-tenant-token"), path=f"/api{origin.page()}")
    for tenant in "abab":
        assert node.get(page, {"X-Tenant-Token": tenant}).body == tenant.encode()
    assert len(page.requests) == 2


@pytest.mark.parametrize("vary", [None, "Accept-Language", "cookie"])
def test_a_cache_in_front_is_told_of_all_that_is_in_the_key(node, origin, vary):
    said = {"Cache-Control": "public, max-age=60, s-maxage=600", "Vary": vary, "ETag": '"one"'}
    page = origin.page(reply(headers=said), path=f"/keyed{origin.page()}")
    names = sorted({"cookie", "x-store", (vary or "cookie").lower()})
    asked = [
        {},
        {"Cookie": "group=a"},
        {"X-Store": "a"},
        {"If-None-Match": '"one"'},
        {"HX-Boost": 1},
    ]
    for headers in [*asked, {"X-Api-Key": 1}] * 3:
        response = node.get(page, headers)
        assert sorted(response.get("vary").lower().split(", ")) == names
        private = "HX-Boost" in headers  # no list of names could stand for that pattern
        control = "private, max-age=60" if private else said["Cache-Control"]
        assert response.get("cache-control") == control


def grown(node, origin, page, streams):
    """By how much the worker grows while that many readers take nothing, in MiB."""
    (worker,) = node.workers()
    before = worker.memory_info().rss
    with Session(node.port, window=1000) as session:
        stalled = [session.request(page) for _ in range(streams)]
        assert {stream.read_head().status for stream in stalled} == {200}
        return (worker.memory_info().rss - before) >> 20, stalled[0].read(1000)


@pytest.mark.parametrize("size", [800_000, 4_000_000])
def test_stalled_readers_of_an_assembled_page_share_its_bytes(node, origin, size):
    text = noise(size // 4).hex().encode()
    part = origin.page(reply(text, {"Cache-Control": "private"}))
    template = text + b'<esi:include src="%b"/>' % part.encode()
    page = origin.page(reply(template, TEMPLATE | FRESH), path=f"/esi{part}")
    assert node.get(page).body == text * 2
    growth, start = grown(node, origin, page, 64)
    assert (growth < 20 + size * 10 // 2**20, start) == (True, text[:1000]), growth


def test_stalled_readers_of_their_own_large_pages_make_room_for_others(node, origin):
    def own(request, wire):
        reply(noise(6_000_000, request.get("x-user")), {"Cache-Control": "private"})(request, wire)

    part = origin.page(own)
    template = b'<esi:include src="%b"/>' % part.encode()
    page = origin.page(reply(template, TEMPLATE | FRESH), path=f"/esi{part}")
    with Session(node.port, window=1000) as session:
        stalled = []
        for user in range(24):
            stalled.append(session.request(page, {"X-User": user}))
            stalled[-1].read_head()
        assert node.get(page, {"X-User": "eager"}).body == noise(6_000_000, "eager")
        with pytest.raises(Cut):
            stalled[0].read(200_000)
        assert stalled[-1].read(5000) == noise(6_000_000, "23")[:5000]
    assert "others needed the memory" in node.log


@pytest.mark.parametrize("size", [0, 1_000_000])
def test_a_page_that_waits_for_its_origin_holds_up_no_large_ones(node, origin, ask, size):
    def including(step, text=b""):
        part = origin.page(step)
        template = text + b'<esi:include src="%b"/>' % part.encode()
        return origin.page(reply(template, TEMPLATE | FRESH), path=f"/esi{part}")

    def own(request, wire):
        body = noise(12_000_000, request.target)
        together.wait(PATIENCE)
        reply(body, {"Cache-Control": "private"})(request, wire)

    waiting = ask(including(slow := Gate(reply()), bytes(size)))
    slow.wait_for()
    together = Barrier(8)
    readers = [ask(including(own)) for _ in range(together.parties)]
    with ThreadPoolExecutor(len(readers)) as pool:
        assert set(pool.map(lambda reader: len(reader.response().body), readers)) == {12_000_000}
    slow.open()
    assert waiting.response().body == bytes(size) + b"hello"
