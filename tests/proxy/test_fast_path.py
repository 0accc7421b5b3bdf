"""The fast path repeats the request path. Two proxies run here, one with it switched off."""

import asyncio
import math
import socket
from itertools import product
from unittest.mock import patch

import pytest
import uvloop
from hypothesis import given, settings
from hypothesis import strategies as st

from hedgecache.proxy.app import Proxy
from hedgecache.proxy.client.connections import Connections
from hedgecache.proxy.client.listener import Listener
from hedgecache.proxy.messages.body import Body
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Response, from_entry
from hedgecache.semantics.fields import index
from hedgecache.semantics.keys import response_vary, url_key, variant_key
from hedgecache.semantics.storing import assess
from hedgecache.settings.presets import PRESETS
from hedgecache.settings.schema import Settings
from hedgecache.settings.sources import load
from hedgecache.store.entry import Entry
from tests.support.messages import NOW, encoded, request
from tests.support.origin import noise, reply
from tests.support.wire import Client

CONDITIONS = {"If-None-Match": ['"one"', '"two"'], "Range": ["bytes=0-0"], "If-Range": ['"one"']}
ASKED = CONDITIONS | {
    "Host": ["SITE.test:80", "other.test"],
    "Cookie": ["a=1", "_ga=1", "session=1"],
    "Authorization": ["alice"],
    "X-Theme": ["dark"],
    "Cache-Control": ["no-cache", "max-age=5", "max-stale", "no-store", "only-if-cached"],
    "Connection": ["keep-alive", "Cookie", "X-Theme"],
    "X-Original-URL": ["/other"],
    "Content-Length": ["0"],
}
ANSWERED = {
    "Cache-Control": [
        "max-age=600",
        "public, max-age=600, must-revalidate",
        "max-age=600, stale-while-revalidate=600",
    ],
    "Vary": ["X-Theme", "Cookie"],
    "Age": ["7"],
    "ETag": ['"one"'],
}


def some_of(choices, most):
    pairs = [(name, value) for name, values in choices.items() for value in values]
    return st.lists(st.sampled_from(pairs), max_size=most).map(dict)


requests = st.tuples(
    st.sampled_from(["/page", "/page", "/page?utm_a=1", "/page?b"]),
    some_of(ASKED, 2),
    st.sampled_from(["GET", "GET", "HEAD", "OPTIONS"]),
)
pauses = st.sampled_from([0, 0, 0.4, 1, 30, 600])


class Watched(Proxy):
    """Notes, for each request, whether the fast path answered it."""

    def __init__(self, configured, fast):
        super().__init__(configured, "unix:///never-dialled", "worker")
        self.fast, self.taken = fast, []

    def recall(self, request):
        memo = super().recall(request) if self.fast else None
        self.taken.append(memo is not None)
        return memo

    def hold(self, status, answered, body):
        plain, headers, (member,) = request(), encoded(answered), self.cache.members
        rule = self.router.resolved[0].rule
        terms = assess(plain, rule, status, headers, index(headers), NOW, NOW)
        vary = response_vary(plain.fields, index(headers))
        key = variant_key(url_key(plain), vary, plain.fields)
        member.trusted_until = math.inf
        self.cache.vary.set(url_key(plain), vary)
        self.cache.hot.add(Entry(key, terms.stored, len(body), body=body), member)


async def converse(configured, fast, entry, steps):
    proxy = Watched(configured, fast)
    proxy.hold(*entry)
    listening = socket.create_server(("127.0.0.1", 0))
    connections = Connections(proxy, configured)
    listener = Listener(listening, connections, None)
    now, responses = NOW, []

    def clock():
        return now

    with (
        patch("time.time", clock),
        patch("hedgecache.proxy.steps.time", clock),
        patch("hedgecache.proxy.delivery.time", clock),
        patch("hedgecache.proxy.fill.fetcher.time", clock),
        Client(listening.getsockname()[1]) as client,
    ):
        for pause, asked in steps:
            now += pause
            responses.append(await asyncio.to_thread(client.get, *asked))
            await asyncio.gather(*[fill.task for fill in proxy.fills.running])
    listener.close()
    await connections.drain()
    proxy.origins.close_idle()
    await asyncio.sleep(0)
    return proxy, responses


@settings(max_examples=80)
@given(
    status=st.sampled_from([200, 200, 204, 301, 404]),
    answered=some_of(ANSWERED, 3),
    size=st.sampled_from([0, 5, 20_000]),
    honor_reload=st.booleans(),
    steps=st.lists(st.tuples(pauses, requests), min_size=3, max_size=8),
)
def test_both_paths_give_the_same_response_to_the_same_request(
    origin, status, answered, size, honor_reload, steps
):
    origin.page(reply(b"from the origin", {"Cache-Control": "no-store"}), path="/page")
    edits = {"drop_params": "utm_*", "ignore_cookies": "_ga", "bypass_cookies": "session"}
    configured = Settings(origin=origin.url, default_ttl=600, honor_reload=honor_reload, **edits)
    steps = [each for step in [(0, ("/page", {}, "GET")), *steps] for each in (step, (0, step[1]))]
    entry = status, answered, noise(0 if status == 204 else size)

    slow, responses = uvloop.run(converse(configured, False, entry, steps))
    fast, fast_responses = uvloop.run(converse(configured, True, entry, steps))
    assert fast_responses == responses
    assert fast.counters.hot_hits == slow.counters.hot_hits
    assert fast.counters.other == slow.counters.other

    for number, response in enumerate(responses):
        fresh = int(response.cache.get("ttl", 0)) > 0
        assert fresh or not fast.taken[number]
        if number % 2 and fresh and response.status not in (206, 301):  # each is asked twice
            assert fast.taken[number]
    assert fast.taken[1] or status == 301  # which may have to carry dropped parameters


class Spy(dict):
    """Fields that note which names are looked at."""

    def __init__(self, fields, seen):
        super().__init__(fields)
        self.seen = seen

    def __contains__(self, name):
        self.seen.add(name)
        return super().__contains__(name)

    def __getitem__(self, name):
        self.seen.add(name)
        return super().__getitem__(name)

    def get(self, name, default=None):
        self.seen.add(name)
        return super().get(name, default)


TEXT = {"Cache-Control": "max-age=600", "Content-Type": "text/html", "ETag": '"one"'}
TEXT["Last-Modified"] = "Mon, 01 Jan 2001 00:00:00 GMT"
READERS = [
    {},
    {"Accept-Encoding": "gzip"},
    {"If-None-Match": '"one"'},
    {"If-Modified-Since": TEXT["Last-Modified"]},
    {"Range": "bytes=0-0", "If-Range": '"two"', "Accept-Encoding": "br"},
]


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("said", [TEXT, TEXT | {"Surrogate-Control": 'content="ESI/1.0"'}])
async def test_each_filter_names_the_headers_that_it_reads_of_a_repeatable_hit(preset, said):
    configured = load(Settings, {"origin": "http://127.0.0.1:1", "preset": preset, "esi": True})
    proxy, headers = Proxy(configured, "unix:///never-dialled", "worker"), encoded(said)
    read = {each: set() for each in proxy.chains.delivery}
    for asked, method in product(READERS, (b"GET", b"HEAD")):
        sent = encoded(asked)
        exchange = Exchange(method, b"/page", sent, index(sent), b"site.test", b"http")
        proxy.router.route(exchange)
        terms = assess(request(), exchange.route.rule, 200, headers, index(headers), NOW, NOW)
        entry, fields = Entry(exchange.url, terms.stored, 999, body=bytes(999)), exchange.fields
        response = from_entry(entry, Body(entry.body), "hit")
        response.repeatable = True
        for each in proxy.chains.delivery:
            exchange.fields = Spy(fields, seen := set())
            response = each.apply(exchange, response, proxy.delivery)
            response = response if isinstance(response, Response) else await response
            read[each] |= seen if response.repeatable else set()
        response.body.close()
    assert any(read.values())
    for each, names in read.items():
        assert names <= set(each.reads.encode().split()), each.apply
