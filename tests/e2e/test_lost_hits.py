"""What is stored answers, whichever features meet in the request."""

import gzip

import brotli
import pytest

from tests.support.http2 import Session
from tests.support.origin import EXPIRED, FRESH, chunked, echo, noise, ranged, reply
from tests.support.waiting import eventually
from tests.support.wire import Client

SETTINGS = """
preset = "site"

[[rules]]
path = "/esi*"
esi = true

[[rules]]
path = "/open*"
bypass_headers = []
"""
CACHED, VARY = {"Cache-Control": "only-if-cached"}, {"Vary": "X-Form"}
TEXT = noise(10_000).hex().encode()
HTML = FRESH | {"Content-Type": "text/html"}
GZIP = {"Accept-Encoding": "gzip"}


@pytest.fixture(scope="module")
def node(configure, server):
    return configure(SETTINGS, redis=server.url)


def decoded(response):
    undo = {"br": brotli.decompress, "gzip": gzip.decompress, None: bytes}
    return undo[response.get("content-encoding")](response.body)


@pytest.fixture(scope="module")
def other(configure, server):
    """Its worker knows nothing of what the first has stored."""
    return configure(SETTINGS, redis=server.url, hot_size=0)


def stored(node, page, headers=None):
    return eventually(lambda: node.get(page, CACHED | (headers or {})).hit)


@pytest.mark.parametrize("coded", [False, True], ids=["plain", "gzip"])
@pytest.mark.parametrize("cookies", [(None, "a=1"), ("a=1", None)], ids=str)
def test_variants_with_and_without_a_cookie_are_two_entries(node, origin, cookies, coded):
    def wiki(request, wire):
        text, said = TEXT + str(request.get("cookie")).encode(), {"Vary": "Accept-Encoding, Cookie"}
        if coded:
            text, said = gzip.compress(text), said | {"Content-Encoding": "gzip"}
        reply(text, HTML | said)(request, wire)

    page = origin.page(wiki)
    for cookie in cookies * 5:
        response = node.get(page, {"Cookie": cookie, "Accept-Encoding": "gzip, br;q=0.5"})
        assert decoded(response) == TEXT + str(cookie).encode()
    assert len(page.requests) == 2
    # What may be personal is still not compressed by us.
    assert node.get(page, {"Cookie": "a=1", "Accept-Encoding": "br"}).body == TEXT + b"a=1"


def test_variants_in_any_forms_stop_displacing_each_other(node, origin):
    forms = {
        "text": reply(TEXT, HTML | VARY),
        "tiny": reply(b"a", HTML | VARY),
        "image": reply(TEXT, FRESH | VARY),
        "film": ranged(noise(1_100_000), FRESH | VARY),
        "fixed": reply(
            gzip.compress(TEXT),
            HTML
            | VARY
            | {"Content-Encoding": "gzip", "Cache-Control": "max-age=600, no-transform"},
        ),
    }
    page = origin.page(lambda request, wire: forms[request.get("x-form")](request, wire))
    for _ in range(4):
        before = len(page.requests)
        for form in forms:
            node.get(page, GZIP | {"X-Form": form})
            stored(node, page, GZIP | {"X-Form": form})
    assert len(page.requests) == before


@pytest.mark.parametrize(
    ("method", "headers"), [("HEAD", {}), ("GET", CACHED)], ids=["HEAD", "only-if-cached"]
)
@pytest.mark.parametrize(
    "step",
    [reply(TEXT, HTML), reply(headers=FRESH | VARY), ranged(noise(1_100_000))],
    ids=["compressed", "varied", "sliced"],
)
def test_what_another_worker_stored_answers(node, other, origin, step, method, headers):
    page = origin.page(step)
    node.get(page)
    stored(node, page)
    eventually(lambda: node.get(page, CACHED | {"Range": "bytes=-1"}).hit)
    node.get(origin.page(reply(headers={})))  # its lookup queues behind the uploads
    assert (other.get(page, headers, method).hit, len(page.requests)) == (True, 1)


def test_a_worker_that_could_not_key_a_coding_finds_what_another_stored(node, other, origin):
    page = origin.page(reply(brotli.compress(TEXT), FRESH | {"Content-Encoding": "br"}))
    assert "detail=vary" in other.get(page, GZIP).get("cache-status")
    node.get(page, br := {"Accept-Encoding": "br", "Cache-Control": "no-transform"})
    stored(node, page, br)
    assert other.get(page, br).hit


def test_only_if_cached_never_reaches_the_origin(node, origin):
    stale = origin.page(
        reply(headers=EXPIRED | {"Cache-Control": "max-age=1, stale-while-revalidate=999"})
    )
    film, part = origin.page(ranged(noise(3_000_000))), origin.page(reply(headers={}))
    include = b'<esi:include src="%b" onerror="continue"/>' % part.encode()
    page = origin.page(reply(include, HTML), path="/esi-cached")
    node.get(stale), node.get(page), node.get(film, {"Range": "bytes=1100000-1100001"})
    stored(node, film, {"Range": "bytes=1100000-1100001"})
    before = len(origin.requests)
    assert node.get(stale, CACHED).status == 200
    for asked, headers in [
        (film, {}),
        (film, {"Range": "bytes=1100000-"}),
        (page, {}),
        (part, {}),
        (stale, {"Authorization": "a"}),
    ]:
        assert node.get(asked, CACHED | headers).status == 504
    assert node.get(part, CACHED, "HEAD").status == 504
    node.get(part)
    assert len(origin.requests) == before + 1


def test_a_range_of_a_large_stale_text_refreshes_it(node, origin):
    old, new = (noise(800_000, seed).hex().encode() for seed in (0, 1))
    lenient = EXPIRED | {"Cache-Control": "max-age=600, stale-while-revalidate=999"}
    page = origin.page(ranged(old, HTML | lenient), ranged(new, HTML, '"two"'))
    node.get(page)
    stored(node, page)
    far = {"Range": "bytes=1500000-1500009"}
    assert node.get(page, far).body == old[1_500_000:][:10]
    eventually(lambda: node.get(page, far | CACHED).body == new[1_500_000:][:10])
    assert [request.get("range") for request in page.requests] == [None, None]


def framings(text):
    coded = HTML | {"Content-Encoding": "gzip", "ETag": '"one"'}
    return {
        "plain": lambda: reply(text, HTML),
        "chunked": lambda: chunked(text, HTML),
        "gzip": lambda: reply(gzip.compress(text, 1, mtime=0), coded),
        "chunked gzip": lambda: chunked(gzip.compress(text, 1, mtime=0), coded),
    }


@pytest.mark.parametrize("framing", framings(b""))
def test_a_range_of_a_large_text_reads_only_the_part_that_it_needs(other, origin, server, framing):
    text = noise(2_500_000).hex().encode()
    page = origin.page(framings(text)[framing]())
    assert decoded(other.get(page, GZIP)) == text
    eventually(lambda: server.client.keys(f"*:e:{page}*"))
    edge = 2**18 * 9
    for start, stop in [(4_999_900, 5_000_000), (edge - 1, edge + 1), (edge, edge + 1), (5, 9)]:
        sent = server.client.info("stats")["total_net_output_bytes"]
        assert other.get(page, {"Range": f"bytes={start}-{stop - 1}"}).body == text[start:stop]
        assert server.client.info("stats")["total_net_output_bytes"] - sent < 600_000
    response = other.get(page, GZIP)
    assert (decoded(response), (response.get("etag") or "W/")[:2]) == (text, "W/")
    assert len(page.requests) == 1


@pytest.mark.parametrize("framing", framings(b""))
@pytest.mark.parametrize("size", [900_000, 5_000_000])
def test_a_compressed_download_that_redis_loses_is_finished_from_the_origin(
    other, origin, server, framing, size
):
    text = noise(size // 2).hex().encode()
    page = origin.page(framings(text)[framing]())
    other.get(page, GZIP)
    eventually(lambda: server.client.keys(f"*:e:{page}*"))
    with Session(other.port, window=2**16) as session:
        stream = session.request(page, {"Accept-Encoding": "br, gzip"})
        response = stream.read_head()
        server.client.delete(*server.client.keys("*:b:*"))
        assert decoded(stream.read_body(response)) == text
    assert len(page.requests) == 2


def test_a_login_goes_past_the_cache_on_both_paths(node, origin):
    page = origin.page(reply(headers={"Cache-Control": "public, max-age=600"}), path="/open")
    assert [node.get(page).hit for _ in range(3)] == [False, True, True]
    assert node.get(page, {"Authorization": "Basic YTpi"}).hit
    with Client(node.port) as client:
        assert client.get(page, {"Authorization": "NTLM a"}).cache["detail"] == "authorization"


def test_a_header_that_only_repeats_the_target_is_no_override(node, origin):
    page = origin.page(echo("x-original-url"))
    for query in ("?utm_source=a", "", "?gclid=1"):
        assert node.get(page + query, {"X-Original-URL": page + query}).body == page.encode()
    assert len(page.requests) == 1
    assert node.get(page, {"X-Original-URL": "/other"}).cache["detail"] == "override"
    assert (
        node.get(page, {"X-Original-URL": page, "X_Original_URL": "/other"}).body == page.encode()
    )
    assert len(page.requests) == 3
