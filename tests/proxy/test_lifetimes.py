"""With the cycle collector off, all that a request held is freed, however it ends."""

import asyncio
import gc
import socket
import threading
from collections import Counter
from concurrent.futures import Future

import pytest
import uvloop

from hedgecache.proxy.app import Proxy
from hedgecache.proxy.client.connections import Connections
from hedgecache.proxy.client.listener import Listener
from hedgecache.proxy.fill.buffer import Buffer
from hedgecache.proxy.fill.fill import Fill
from hedgecache.proxy.messages.body import EMPTY, Body
from hedgecache.proxy.messages.exchange import ClientConnection, Exchange
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.settings.schema import Settings
from tests.support.http2 import Http2Client
from tests.support.node import Node
from tests.support.origin import (
    EXPIRED,
    FRESH,
    Gate,
    Silence,
    begin,
    chunked,
    hang_up,
    in_turn,
    noise,
    ranged,
    reply,
    send,
)
from tests.support.redis_server import RedisServer
from tests.support.waiting import PATIENCE, eventually
from tests.support.wire import Client, Cut

KINDS = (Fill, Buffer, Body, OriginResponse, Exchange, ClientConnection)
SETTINGS = {"defaults": {}, "features": {"compress": True, "slice_size": "200KB", "esi": True}}
ASSEMBLING = pytest.mark.parametrize("worker", ["features"], indirect=True, scope="module")
LARGE, OVERSIZE, FILM = noise(600_000), noise(2_000_000), noise(12_000_000)
PRIVATE = {"Cache-Control": "private"}
TEXT, TEMPLATE = {"Content-Type": "text/html"}, {"Surrogate-Control": 'content="ESI/1.0"'}


async def work(settings, redis, started, stop):
    """A worker, but in this process, where its objects can be counted."""
    proxy = Proxy(settings, redis, "worker")
    (member,), listening = proxy.cache.members, socket.create_server(("127.0.0.1", 0))
    proxy.chains.slices.runs.linger = 0.1
    await member.join()
    heartbeat, connections = asyncio.create_task(member.run()), Connections(proxy, settings)
    listener = Listener(listening, connections, None)
    started.set_result((proxy, listening.getsockname()[1]))
    while not stop.is_set():
        await asyncio.sleep(0.02)
        connections.tick(0.02)
        proxy.fills.tick()
    listener.close()
    await connections.drain()
    proxy.origins.close_idle()
    heartbeat.cancel()
    await member.close()


@pytest.fixture(scope="module", params=SETTINGS)
def worker(origin, request):
    limits = {"max_object_size": "1MiB", "origin_timeout": 1, "collapse_timeout": 0.2}
    limits["http2"] = Node.over_http2
    settings, started, stop = (
        Settings(origin=origin.url, **limits, **SETTINGS[request.param]),
        Future(),
        threading.Event(),
    )
    with RedisServer() as redis:
        thread = threading.Thread(
            target=uvloop.run, args=[work(settings, redis.url, started, stop)]
        )
        thread.start()
        try:
            yield started.result(PATIENCE)
        finally:
            stop.set()
            thread.join()


def alive():
    found = [each for each in gc.get_objects() if issubclass(type(each), KINDS)]
    return Counter(type(each).__name__ for each in found if each is not EMPTY)


@pytest.fixture
def connect(worker, monkeypatch):
    proxy, port = worker
    gc.disable()
    gc.freeze()  # which hides all older objects from `alive`
    monkeypatch.setattr(gc, "freeze", lambda: None)  # the curator would hide new ones too
    try:
        yield lambda: (Http2Client if Node.over_http2 else Client)(port)
        eventually(lambda: not alive(), explain=alive)
        assert (proxy.fills.held.size, proxy.chains.assembler.pages.size) == (0, 0)
    finally:
        gc.enable()


def half(headers=FRESH):
    return in_turn(begin(headers, len(LARGE)), send(LARGE[:300_000]))


ORIGINS = {
    "small": [reply()],
    "large": [reply(LARGE)],
    "text": [reply(LARGE, FRESH | TEXT)],
    "corrupt": [reply(LARGE, FRESH | TEXT | {"Content-Encoding": "gzip"})],
    "sliced": [ranged(OVERSIZE)],
    "chunked": [chunked(LARGE)],
    "oversize": [reply(OVERSIZE)],
    "outgrows": [chunked(OVERSIZE)],
    "private": [reply(LARGE, PRIVATE)],
    "revalidated": [reply(LARGE, EXPIRED), reply(b"", EXPIRED, 304)],
    "made private": [reply(LARGE, EXPIRED), reply(b"", PRIVATE, 304)],
    "refreshed": [
        reply(LARGE, EXPIRED | {"Cache-Control": "max-age=1,stale-while-revalidate=999"})
    ],
    "stands in": [reply(LARGE, EXPIRED), hang_up],
    "varied": [reply(LARGE, FRESH | {"Vary": "Range"})],
    "cut": [in_turn(half(), hang_up)],
    "private and cut": [in_turn(half(PRIVATE), hang_up)],
    "no answer": [hang_up],
    "nonsense": [send(b"nonsense\r\n\r\n")],
}
REQUESTS = [
    ({}, "GET", b""),
    ({"Range": "bytes=1-2,400000-400001"}, "GET", b""),
    ({"If-None-Match": "*", "Accept-Encoding": "gzip"}, "GET", b""),
    ({"Accept-Encoding": "gzip"}, "GET", b""),
    ({}, "HEAD", b""),
    ({}, "POST", b"hello"),
    ({"Host": None}, "GET", b""),
]


def read_all(client, method="GET"):
    with client:
        try:
            return client.response(method).status
        except Cut:
            return 0


@pytest.mark.parametrize("steps", ORIGINS.values(), ids=ORIGINS)
def test_whatever_the_origin_does(connect, origin, steps):
    page = origin.page(*steps)
    for headers, method, body in REQUESTS:
        clients = [connect().ask(page, headers, method, body) for _ in range(3)]
        for client in clients:
            read_all(client, method)
    assert page.requests


@pytest.mark.parametrize(
    "headers", [FRESH, FRESH | TEXT, PRIVATE], ids=["shared", "text", "private"]
)
@pytest.mark.parametrize("when", ["before the head", "in the body"])
def test_when_every_client_leaves(connect, origin, headers, when):
    gate = Gate(send(LARGE[300_000:]) if when == "in the body" else reply(LARGE, headers))
    page = origin.page(in_turn(half(headers), gate) if when == "in the body" else gate)
    clients = [connect().ask(page) for _ in range(3)]
    gate.wait_for()
    for client in clients:
        if when == "in the body":
            client.read_head()
        client.reset()
    gate.open()


def template(origin, *parts, attributes=b""):
    tags = [b'<esi:include src="%b" %b/>' % (origin.page(*s).encode(), attributes) for s in parts]
    return reply(b"text" * 100 + b"".join(tags), FRESH | TEXT | TEMPLATE)


@ASSEMBLING
@pytest.mark.parametrize("attributes", [b"", b'onerror="continue"'], ids=["needed", "optional"])
@pytest.mark.parametrize("kind", ["text", "corrupt", "sliced", "private and cut", "no answer"])
def test_whatever_becomes_of_a_nested_fragment(connect, origin, kind, attributes):
    inner = template(origin, ORIGINS[kind], ORIGINS["private"], attributes=attributes)
    sound = kind in ("text", "sliced") or attributes
    page = origin.page(template(origin, [inner], ORIGINS["small"]))
    for headers, method, body in REQUESTS[:5]:
        status = read_all(connect().ask(page, headers, method, body), method)
        assert status == (200 if sound else 502)


@ASSEMBLING
def test_when_a_page_is_left_before_its_fragments_come(connect, origin):
    gate = Gate(send(LARGE[300_000:]))
    page = origin.page(template(origin, [template(origin, [in_turn(half(TEXT | FRESH), gate)])]))
    client = connect().ask(page)
    gate.wait_for()
    client.reset()
    gate.open()


@pytest.mark.parametrize("ending", ["resumed", "purged", "abandoned"])
@pytest.mark.parametrize("wanted", [None, "bytes=300000-"])
def test_when_downloads_pause(connect, origin, wanted, ending):
    page = origin.page(ranged(FILM))
    clients = [connect().ask(page, {"Range": wanted}) for _ in range(2)]
    heads = [client.read_head() for client in clients]
    if ending == "purged":
        assert read_all(connect().ask(page, method="POST")) == 200
    for client, head in zip(clients, heads, strict=True):
        if ending != "abandoned":
            assert client.read_body(head).body == FILM[300_000 if wanted else 0 :]
        client.reset()


def test_when_the_origin_falls_silent_and_the_leader_is_replaced(connect, origin):
    page = origin.page(Silence())
    assert [read_all(client) for client in [connect().ask(page) for _ in range(3)]] == [504] * 3


def test_when_a_purge_overtakes_the_fill(connect, origin):
    page = origin.page(gate := Gate(reply(LARGE)), reply(status=204), reply())
    client = connect().ask(page)
    gate.wait_for()
    assert read_all(connect().ask(page, method="POST")) == 204
    gate.open()
    assert read_all(client) == 200


def test_when_a_request_body_is_abandoned(connect, origin):
    client = connect().ask(origin.page(silence := Silence()), {"Content-Length": 99}, "PUT", b"he")
    assert silence.reached.wait(PATIENCE)
    client.reset()


def test_when_a_tunnel_ends(connect, origin):
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket"}
    page = origin.page(
        Silence(send(b"HTTP/1.1 101 X\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"))
    )
    assert read_all(connect().ask(page, upgrade)) == 101
