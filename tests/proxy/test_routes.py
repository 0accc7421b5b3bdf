"""Reading, routing and forwarding a request, whatever bytes it holds."""

import re
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hedgecache.proxy.chains import Chains
from hedgecache.proxy.client.requests import read_request
from hedgecache.proxy.messages.exchange import ClientConnection
from hedgecache.proxy.origin.forwarding import publish_locations, request_headers, with_host
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.proxy.routing.router import Router
from hedgecache.semantics.cookies import name_of, only_named, split_cookies
from hedgecache.semantics.fields import HOP_BY_HOP, index, parse_lines, render
from hedgecache.semantics.globs import matcher
from hedgecache.semantics.reasons import Reason
from hedgecache.settings.presets import preset_values
from hedgecache.settings.schema import Settings
from tests.support.messages import NOW, any_headers, any_value

TRUSTED, STRANGER = "192.0.2.1", "198.51.100.1"


def router(settings):
    return Router(settings, Chains(settings).request)


ROUTER = router(
    Settings(
        origin="http://origin.test",
        trusted_proxies=TRUSTED,
        drop_params="q*",
        ignore_cookies="host",
        bypass_cookies="proto",
        rules=[{"path": "/private/*", "bypass": True}, {"host": "*.test", "path": "*.css"}],
    )
)
HEADERS = any_headers(
    "connection cookie forwarded x-forwarded-for x-forwarded-host x-forwarded-proto"
    " x_forwarded_host transfer-encoding upgrade via host"
)
# The parser lets no space or control character into a target.
TARGETS = any_value.map(lambda value: value.translate(None, bytes(range(33))))


def routed(target, headers=(), peer=STRANGER, host=b"site.test"):
    headers = [(b"Host", host), *headers]
    connection = ClientConnection(peer, b"http")
    request = read_request(b"GET", target, "1.1", headers, index(headers), connection)
    if not request.fault:
        ROUTER.route(request)
    return request


@settings(max_examples=400)
@given(st.sampled_from([b"/", b"/?", b"http://", b""]), TARGETS, HEADERS, st.booleans())
def test_any_request_is_refused_or_forwarded_under_the_key_of_what_is_sent(
    start, target, headers, trusted
):
    request = routed(start + target or b"x", headers, TRUSTED if trusted else STRANGER)
    if request.fault:
        assert request.fault == 400
        return
    forwarded = request_headers(request, ())
    sent = index(forwarded)
    assert parse_lines(render(forwarded)) == forwarded
    assert HOP_BY_HOP.isdisjoint(sent) and b"x_forwarded_host" not in sent
    keyed = [request.target, sent[b"x-forwarded-host"], sent[b"x-forwarded-proto"]]
    assert re.fullmatch(re.escape(b" ".join(keyed)) + rb"(#\w{32})?", request.url)
    assert sent.get(b"cookie") == request.fields.get(b"cookie")
    if not trusted:
        assert (sent[b"x-forwarded-for"], b"forwarded" in sent) == (STRANGER.encode(), False)


@given(any_value)
def test_any_host_is_refused_or_fits_in_a_key(host):
    request = routed(b"/", host=host)
    assert request.fault == 400 or request.url.split() == [b"/", request.host, b"http"]


@given(st.sets(TARGETS.filter(lambda target: b"q" not in target), min_size=2))
def test_different_targets_never_share_a_key(targets):
    assert len({routed(b"/" + target).url for target in targets}) == len(targets)


def test_no_spelling_of_a_bypassed_path_is_cached():
    paths = rb"/private/a /%70rivate/a //private/a /a/../private/a /private;a/a /private\a"
    for path in (*paths.split(), b"/private%2Fa", b"/private/../a", b"/a.css/../private/a"):
        assert routed(path).bypass in (Reason.RULE, Reason.AMBIGUOUS_PATH), path


@given(st.sampled_from([b"", b"http://origin.test", b"http://origin.test/"]), any_value)
def test_any_location_is_kept_or_moved_to_the_public_host(start, value):
    headers = [(b"Location", start + value)]
    source = SimpleNamespace(status=302, headers=headers, fields=index(headers))
    response = OriginResponse(source, NOW, failed=None)
    publish_locations(response, routed(b"/"), {b"origin.test"})
    location = index(response.headers)[b"location"]
    assert location == response.fields[b"location"]
    assert location == start + value or location.startswith(b"http://site.test/")
    assert not location.startswith(b"http://origin.test/")


@given(
    st.lists(st.sampled_from([b"_ga", b"_ga_X", b"_gab", b"id", b"=", b"=1", b"; ", b";", b" "]))
)
def test_the_quick_test_of_cookies_agrees_with_the_thorough_one(pieces):
    value = b"_ga=1" + b"".join(pieces)
    if only_named(("_ga", "_ga_*", "_ga?"), ("_gab",))(value):
        names = {name_of(cookie) for cookie in split_cookies(value)}
        assert b"_gab" not in names and all(map(matcher(("_ga", "_ga_*", "_ga?")), names))


@pytest.mark.parametrize(
    ("origin", "asked", "own"),
    [
        ("https://www.example.com", "127.0.0.1:8080", True),
        ("https://www.example.com", "localhost:8080", True),
        ("https://www.example.com", "shop.example.com", False),
        ("http://127.0.0.1:3000", "localhost:8080", False),
        ("http://app:3000", "localhost:8080", False),
        ("http://host.docker.internal:3000", "127.0.0.1:8080", False),
    ],
)
def test_the_preset_sends_a_public_site_its_own_host_only_for_a_local_visitor(origin, asked, own):
    request = routed(b"/", host=asked.encode())
    router(Settings(origin=origin, **preset_values("site"))).route(request)
    scheme, _, name = origin.encode().partition(b"://")
    sent = index(with_host(request_headers(request, ()), request, name, origin))
    expected = (name, name, scheme) if own else (request.host, request.host, b"http")
    assert (sent[b"host"], sent[b"x-forwarded-host"], sent[b"x-forwarded-proto"]) == expected
