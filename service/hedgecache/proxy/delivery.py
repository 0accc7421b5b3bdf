"""The one way out: through the filters, to the client. The fast path repeats what went out here."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from time import monotonic, time

from hedgecache.metrics import Counters
from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.cache.hot import Memo
from hedgecache.proxy.client.interface import Client
from hedgecache.proxy.context import Context
from hedgecache.proxy.filters import CHAIN
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.messages.own import HIT
from hedgecache.proxy.messages.response import WHOLE, Body, Response
from hedgecache.semantics.messages import Stored
from hedgecache.semantics.reuse import Use, decide

_FRESH = Use.FRESH


class Delivery:
    def __init__(self, cache: Cache, counters: Counters) -> None:
        self._cache, self._counters = cache, counters
        self._filters = [each.apply for each in CHAIN]
        self._read = list({name for each in CHAIN for name in each.reads.encode().split()})
        self._hits = counters.requests["hit"]

    async def filter(
        self, request: Exchange, response: Response, context: Context, bodies: list[Body]
    ) -> Response:
        """Each body that comes up is added to `bodies`, for the caller to close."""
        bodies.append(response.body)
        for apply in self._filters:
            result = apply(request, response, context)
            if result is not response:
                response = result if isinstance(result, Response) else await result
                if response.body not in bodies:
                    bodies.append(response.body)
        return response

    async def send(self, client: Client, response: Response) -> None:
        request, whole = client.request, response.body.whole
        stored = response.entry.stored if response.entry else None
        head = _stamp(response.head, stored, response.cache_status, response.detail, time())
        request.status, request.outcome = head.status, response.outcome
        request.detail = response.detail
        self._counters.requests[response.outcome].observe(monotonic() - request.began)
        if request.method == b"HEAD":  # which may have gone on as a GET, whose body need never end
            whole = b""
        elif whole is None or len(whole) > WHOLE:
            return await _stream(client, head, response.body.read())
        if response.copy is not None:
            signature = (request.method, *map(request.fields.get, self._read))
            memo = Memo(request.route, response.head, whole, head)
            self._cache.hot.memoise(response.copy, signature, memo)
        request.sent = len(whole)
        return client.send_whole(head, whole)

    def recall(self, request: Exchange) -> Memo | None:
        """The fast path: what a like request was sent, if its entry is still hot and fresh."""
        copy = self._cache.hot_copy(request)
        if copy is None:
            return None
        memo = copy.memos.get((request.method, *map(request.fields.get, self._read)))
        if memo is None or memo.route is not request.route:
            return None
        entry, now = copy.entry, time()
        stored = entry.stored
        if decide(stored, request.fields, memo.route.rule, now) is not _FRESH:
            return None
        if memo.age != (age := int(now - stored.born)):
            memo.head, memo.age = _stamp(memo.filtered, stored, HIT, "", now), age
        self._cache.hit(copy.member, entry)
        self._counters.hot_hits += 1
        self._hits.observe(monotonic() - request.began)
        return memo


def _stamp(head: Head, stored: Stored | None, status: str, detail: str, now: float) -> Head:
    """Adds what changes from one answer to the next: `Age` and `Cache-Status`."""
    last = ""
    if stored is not None:
        age = int(now - stored.born) if now > stored.born else 0
        last = f"Age: {age}\r\n"
        if status is HIT:
            status = f"hit; ttl={int(stored.lifetime) - age}"
    last += f"Cache-Status: hedgecache; {status}{'; detail=' if detail else ''}{detail}\r\n"
    return Head(head.status, head.lines + last.encode(), head.length, head.phrase)


async def _stream(client: Client, head: Head, pieces: AsyncGenerator[bytes, None]) -> None:
    async with aclosing(pieces):
        client.send_head(head)
        async for piece in pieces:
            await client.send_bytes(piece)
            client.request.sent += len(piece)
    client.end()
