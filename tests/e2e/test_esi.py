import gzip

import pytest

from tests.support.origin import FRESH, Gate, begin, echo, hang_up, in_turn, reply, send
from tests.support.waiting import eventually

SETTINGS = """
esi = true
compress = true

[[rules]]
path = "/magento*"
esi = true
ignore_cookies = ["*"]

[[rules]]
path = "/never*"
esi = false

[[rules]]
host = "parts.test"
"""
HTML = FRESH | {"Content-Type": "text/html"}
TEMPLATE = HTML | {"Surrogate-Control": 'content="ESI/1.0"', "ETag": '"template"'}
PRIVATE = {"Cache-Control": "private"}


@pytest.fixture(scope="module")
def node(configure, server):
    return configure(SETTINGS, redis=server.url)


def include(src, more=""):
    return f'<esi:include src="{src}" {more}/>'.encode()


@pytest.fixture
def template(origin):
    return lambda *parts, **named: origin.page(reply(b"".join(parts), TEMPLATE), **named)


def test_fragments_are_fetched_side_by_side_and_cached_by_their_own_terms(
    node, origin, template, ask
):
    gates = Gate(reply(b"one")), Gate(reply(b"two", {"Cache-Control": "max-age=60"}))
    first, second = origin.page(gates[0], reply(b"new")), origin.page(gates[1])
    page = template(b"[", include(first), include(template(include(second))), b"]")
    client = ask(page)
    for act in (Gate.wait_for, Gate.open):
        for gate in gates:
            act(gate)
    response = client.response()
    assert (response.body, response.get("etag")) == (b"[onetwo]", None)
    assert int(response.get("cache-control").rpartition("s-maxage=")[2]) <= 60
    assert response.get("surrogate-control") is None
    assert page.requests[0].get("surrogate-capability") == 'hedgecache="ESI/1.0"'

    assert [node.get(page).body for _ in range(3)] == [b"[onetwo]"] * 3
    node.purge(url=first)
    assert node.get(page).body == b"[newtwo]"
    assert [len(each.requests) for each in (page, first, second)] == [1, 2, 1]


def test_each_user_gets_their_own_fragment_in_the_one_template(node, origin):
    own = origin.page(echo("cookie", PRIVATE | {"Set-Cookie": "a=1"}))
    text = b"." * 999 + include(f"http://site.test{own}")
    page = origin.page(reply(text, HTML), path="/magento-page")
    for user in ("alice", "bob", "alice"):
        response = node.get(page, {"Cookie": user, "Accept-Encoding": "gzip"})
        assert response.body == b"." * 999 + user.encode()
        assert (response.get("cache-control"), response.get("set-cookie")) == ("private", None)
    assert [request.get("cookie") for request in page.requests] == [None]


@pytest.mark.parametrize("control", ["max-age=600", "private"])
def test_a_compressed_template_is_read(node, origin, control):
    text = gzip.compress(b"." * 999 + include(origin.page()))
    coded = TEMPLATE | {"Content-Encoding": "gzip", "Cache-Control": control}
    page = origin.page(reply(text, coded))
    for _ in range(2):
        response = node.get(page, {"Accept-Encoding": "zstd, gzip"})
        body = response.body if control == "private" else gzip.decompress(response.body)
        assert body == b"." * 999 + b"hello"
    assert "zstd" not in page.requests[0].get("accept-encoding")


def test_conditions_ranges_and_head_are_never_met_from_the_template(node, origin, template):
    page = template(include(origin.page()))
    for headers in ({}, {"If-None-Match": '"template"'}, {"Range": "bytes=0-1"}):
        response = node.get(page, headers)
        assert (response.status, response.body) == (200, b"hello")
    assert node.get(page, method="HEAD").get("content-length") == "5"

    part = reply(b"<e", TEMPLATE | {"Content-Range": "bytes 0-1/40"}, 206)
    page = origin.page(part, reply(include(origin.page()), TEMPLATE))
    assert node.get(page, {"Range": "bytes=0-1", "If-Match": "*"}).body == b"hello"


def test_only_responses_that_opted_in_are_read(node, origin, template):
    text = include(origin.page())
    json = origin.page(
        reply(text, FRESH | {"Content-Type": "application/json"}), path="/magento.js"
    )
    never = template(text, path="/never")
    assert {node.get(page).body for page in (origin.page(reply(text, HTML)), json, never)} == {text}
    assert never.requests[0].get("surrogate-capability") is None


def test_a_fragment_is_only_asked_of_a_configured_origin(node, origin, template):
    part = origin.page(echo("cookie", PRIVATE))
    page = template(include(f"{origin.url}{part}"), include(f"//parts.test{part}"))
    assert node.get(page, {"Cookie": "alice"}).body == b"aliceNone"
    refused = node.get(template(include(f"http://localhost:{origin.port}{part}")))
    assert (refused.status, len(part.requests)) == (502, 2)
    assert b"is not on this site" in refused.body


def test_a_failed_fragment_gives_its_alt_or_nothing_or_an_error(node, origin, template):
    gone = origin.page(reply(b"words of a 500", {}, 500))
    cut = origin.page(in_turn(begin(length=9), send(b"half"), hang_up))
    page = template(include(gone, f'alt="{origin.page()}"'), include(cut, 'onerror="continue"'))
    response = node.get(page)
    assert (response.body, response.get("cache-control")) == (b"hello", "private")
    response = node.get(template(include(gone + "?signature=1")))
    assert (response.status, response.cache["detail"]) == (502, "esi")
    assert response.body.endswith(f"'{gone}' gave 500\n".encode())


def test_loops_depth_count_and_size_end_with_their_cause(node, origin, template):
    deep, large = origin.page(), origin.page(reply(bytes(2**20)))
    for _ in range(5):
        deep = template(include(deep))
    assert node.get(deep).body == b"hello"
    template(include("/ping", 'onerror="continue"'), path="/pong")
    causes = {
        template(include("/pong"), path="/ping"): "'/ping' includes itself, in a loop",
        template(include(deep)): "more than 5 includes deep",
        template(include(large) * 257): "more than 256 includes",
        template(include(large) * 17): "larger than 16 MiB",
    }
    for page, words in causes.items():
        response = node.get(page)
        assert (response.status, words in response.body.decode()) == (502, True)
        assert words in node.log


def test_a_node_that_does_not_assemble_never_gets_the_template(node, origin, server, start):
    page = origin.page(reply(include(origin.page()), TEMPLATE), reply(b"rendered whole"))
    eventually(lambda: node.get(page).hit)
    assert start(redis=server.url, compress=True).get(page).body == b"rendered whole"


def test_character_references_in_a_source_are_decoded(node, origin, template):
    part = origin.page(reply(b"part"))
    page = template(include(f"{part}?o&#x27;n&#39;&eacute;&amp;a=1&copy=2"))
    assert node.get(page).body == b"part"
    assert part.requests[0].target == f"{part}?o'n'%C3%A9&a=1&copy=2"


@pytest.mark.parametrize(("kind", "status"), [("text/html", 200), ("application/pdf", 206)])
def test_several_ranges_are_asked_again_only_of_a_template(node, origin, kind, status):
    parts = f"--a\r\nContent-Type: {kind}\r\nContent-Range: bytes 0-0/9\r\n\r\n<\r\n--a--".encode()
    several = reply(parts, {"Content-Type": "multipart/byteranges; boundary=a"}, 206)
    page = origin.page(
        several, reply(include(origin.page()), HTML), path=f"/magento{origin.page()}"
    )
    response = node.get(page, {"Range": "bytes=0-0,2-2", "If-Match": "*"})
    assert (response.status, response.body) == (status, b"hello" if status == 200 else parts)
