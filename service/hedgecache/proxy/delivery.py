"""The one way out: through the delivery chain, to the client. The fast path repeats it."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import aclosing
from time import monotonic, time
from typing import NamedTuple

from hedgecache.metrics import Outcome
from hedgecache.proxy.cache.hot import Repeat
from hedgecache.proxy.client.interface import Client
from hedgecache.proxy.messages.body import WHOLE, Body, Pieces
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.failure import Failure
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.messages.response import Forward, Response, own
from hedgecache.proxy.origin.origins import Caller
from hedgecache.proxy.routing.route import Route
from hedgecache.proxy.steps import Steps
from hedgecache.semantics.reuse import Use, decide

_FRESH = Use.FRESH
_UNSHARED = 2**16
"""As `WHOLE`, for a body that no entry holds, and so each stalled client would."""


class Filter(NamedTuple):
    """A link of the delivery chain.

    It leaves the response that it was given unchanged, and works on a body only as that is read.
    """

    apply: Callable[[Exchange, Response, "Delivery"], Response | Awaitable[Response]]
    reads: str = ""
    """The request headers by which the fast path tells its results apart.

    A filter that depends on anything else but the key, method and rule clears `repeatable`.
    """
    when: Callable[[Route], object] = lambda route: True
    """Whether it has anything to do on that route."""
    skips: tuple[Outcome, ...] = ()
    """Outcomes of the steps for which it has nothing to do."""


class Delivery:
    def __init__(self, steps: Steps, chain: Sequence[Filter]) -> None:
        self.steps = steps
        self._cache, self._counters = steps.cache, steps.cache.counters
        self._chain = chain
        self._read = list({name for each in chain for name in each.reads.encode().split()})
        self._hits = self._counters.requests["hit"]
        self.finish: Callable[[Exchange, Repeat], Repeat | None] | None = None
        """What the fast path must do anew for each request."""

    async def answer(
        self, request: Exchange, caller: Caller | None, bodies: list[Body]
    ) -> Response:
        """For a routed request. Each body that comes up is added to `bodies`, to be closed."""
        try:
            if request.answer is None:
                response = await self.steps.respond(request, caller)
            else:
                response = await request.answer(request, caller, self.steps)
        except Failure as failure:
            response = own(failure.status, Forward.BYPASS, failure.fault)
        bodies.append(response.body)
        route, outcome = request.route, response.outcome
        if (filters := route.filters.get(outcome)) is None:
            chain = [each for each in self._chain if each.when(route) and outcome not in each.skips]
            filters = route.filters[outcome] = [each.apply for each in chain]
        for apply in filters:
            try:
                result = apply(request, response, self)
                if result is response:
                    continue
                response = result if isinstance(result, Response) else await result
            except Failure as failure:
                response = own(failure.status, response.forward or Forward.MISS, failure.fault)
            if response.body not in bodies:
                bodies.append(response.body)
        return response

    def send(
        self, client: Client, response: Response, head: Head | None = None
    ) -> Awaitable[None] | None:
        """What is left to do, if the body has to stream. A `head` is stamped, and for this once."""
        request, whole, entry = client.request, response.body.whole, response.entry
        stamped = stamp(response, request.route, time())
        head = head or stamped
        request.status, request.outcome = head.status, response.outcome
        request.detail = response.detail
        self._counters.requests[response.outcome].observe(monotonic() - request.began)
        if request.method == b"HEAD":  # which may have gone on as a GET, whose body need never end
            whole = b""
        elif whole is None or len(whole) > (WHOLE if entry else _UNSHARED):
            return _stream(client, head, response.body.read())
        if response.repeatable and entry is not None and self._cache.hot.size:
            signature = (request.method, *map(request.fields.get, self._read))
            repeat = Repeat(request.route, response.head, whole, stamped)
            self._cache.hot.memoise(entry, signature, repeat)
        request.sent = len(whole)
        client.send_whole(head, whole)
        return None

    def recall(self, request: Exchange) -> Repeat | None:
        """The fast path: what an identical request was sent, if its entry is hot and fresh."""
        copy = self._cache.hot_copy(request) if self._cache.hot.size else None
        if copy is None:
            return None
        memo = copy.memos.get((request.method, *map(request.fields.get, self._read)))
        if memo is None or memo.route is not request.route:
            return None
        entry, now = copy.entry, time()
        stored = entry.stored
        if decide(stored, request.fields, memo.route.rule, now) is not _FRESH:
            return None
        if request.amend and request.amend(request, entry, _FRESH, now) is not _FRESH:
            return None
        if memo.age != (age := int(now - stored.born)):
            again = Response(memo.filtered, Body(memo.body), "hit", entry=entry)
            memo.head, memo.age = stamp(again, memo.route, now), age
        if self.finish is not None and (memo := self.finish(request, memo)) is None:
            return None
        self._cache.hit(copy.member, entry)
        self._counters.hot_hits += 1
        self._hits.observe(monotonic() - request.began)
        return memo


def stamp(response: Response, route: Route | None, now: float) -> Head:
    """Adds what changes from one answer to the next: `Age` and `Cache-Status` (RFC 9211)."""
    head, outcome, detail = response.head, response.outcome, response.detail
    last, status = "", "hit"
    if response.entry is not None:
        stored = response.entry.stored
        age = int(now - stored.born) if now > stored.born else 0
        last, status = f"Age: {age}\r\n", f"hit; ttl={int(stored.lifetime) - age}"
    if response.forward is not None:
        status = "fwd=" + response.forward
        if response.origin_status:
            status += f"; fwd-status={response.origin_status}"
        if outcome == "collapsed":
            status += "; collapsed"
        elif response.origin_status and not detail:
            status += "; stored"
    last += f"Cache-Status: hedgecache; {status}{'; detail=' + detail if detail else ''}\r\n"
    if route is not None and (hides := route.hides):
        lines = last.splitlines(keepends=True)
        last = "".join(
            [line for line in lines if not hides(line.partition(":")[0].lower().encode())]
        )
    return Head(head.status, head.lines + last.encode(), head.length, head.phrase)


async def _stream(client: Client, head: Head, pieces: Pieces) -> None:
    async with aclosing(pieces):
        client.send_head(head)
        async for piece in pieces:
            await client.send_bytes(piece)
            client.request.sent += len(piece)
    client.end()
