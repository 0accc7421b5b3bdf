"""From a request to its response, in steps. Each returns the next step, a retry, or the response.

look_up ─┬─ hit
         ├─ fill ─┬─ share, or a stand-in for a failure
         │        └─ retry: look_up again
         └─ pass_    (`bypass` is the one step of a request that may not use the cache)
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from time import monotonic, time
from typing import assert_never

from hedgecache.metrics import Outcome
from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.cache.stored_body import StoredBody
from hedgecache.proxy.fill.fills import Fills
from hedgecache.proxy.fill.order import CHANGED, Failed, Moved, Order, Private, Shared
from hedgecache.proxy.fill.waiter import Waiter
from hedgecache.proxy.messages import own as responses
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.messages.own import HIT
from hedgecache.proxy.messages.response import EMPTY, Body, Response
from hedgecache.proxy.origin.origins import Caller, Origins
from hedgecache.proxy.origin.response import OriginError, OriginResponse
from hedgecache.proxy.purging.invalidation import invalidate
from hedgecache.proxy.routing.router import Router
from hedgecache.proxy.slices.reading import SlicedBody
from hedgecache.semantics.answers import Span, answer, first_byte
from hedgecache.semantics.fields import Fields
from hedgecache.semantics.keys import Vary, vary_of
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.reuse import Use, decide, may_share, may_stand_in, only_if_cached
from hedgecache.semantics.validation import CLIENT_CONDITIONS
from hedgecache.store.entry import Entry

_ROUNDS = 4
"""After this many tries at sharing, a request fetches for itself."""
_NEAR = 2**20
"""Reading this far into a body to reach a range costs less than asking again."""


class Why(Enum):
    """Why a request looks up again."""

    MOVED = auto()
    """Redis has something other than what it saw."""
    FILLED = auto()
    """It waited while another worker's fill stored the entry."""
    OTHER_VARIANT = auto()
    """The response that it waited for is for other values of the headers in `Vary`."""
    NOT_SHARED = auto()
    """That response is for the fill's leader alone, so it will fetch alone too."""
    EXPIRED = auto()
    """That response had come, and gone stale, before this request did."""
    BODY_LOST = auto()
    """Redis no longer has the entry's body."""


@dataclass(slots=True)
class Retry:
    why: Why
    vary: Vary


Step = Callable[[Order], Awaitable["Step | Retry | Response"]]


class Steps:
    def __init__(self, cache: Cache, fills: Fills, origins: Origins, router: Router) -> None:
        self._cache, self._fills, self._origins, self._router = cache, fills, origins, router
        self._counters = cache.counters

    async def respond(self, request: Exchange, caller: Caller | None) -> Response:
        """Whoever gets the response must close its body."""
        if request.bypass:
            return await self.bypass(request, caller, request.bypass)
        cache, why = self._cache, None
        member, vary = cache.member(request.target), cache.vary.get(request.url)
        for round_ in range(_ROUNDS + 2):
            order = Order(request, member, request.key(vary), caller)
            if why is not None:
                order.alone = why is Why.NOT_SHARED or round_ >= _ROUNDS
                order.waited = why is Why.FILLED
            result = await self.look_up(order)
            while callable(result):
                result = await result(order)
            if isinstance(result, Response) and result.entry and result.entry.slice_size:
                result = await self.slices(order, request, result, result.entry)
            if isinstance(result, Response):
                return result
            why, vary = result.why, result.vary
            cache.vary.set(request.url, vary)
        return await self.bypass(request, caller, Reason.STORE_UNAVAILABLE)

    async def look_up(self, order: Order) -> "Step | Retry | Response":
        request, cache, fields = order.request, self._cache, order.request.fields
        copy, mark = cache.hot.get(order.key, monotonic()), cache.passes.get(order.key, request)
        entry = copy.entry if copy else None
        absent = mark is not None and monotonic() < mark.absent_until
        if copy is None and (not absent or only_if_cached(fields)):
            entry = await cache.read(order.member, order.key)
            if entry is None and order.member.graced:  # the read may be what found Redis gone
                copy = cache.hot.get(order.key, monotonic())
                entry = copy.entry if copy else None
            if mark := cache.passes.get(order.key, request):
                mark.looked(entry is not None, request.began)
        if entry is not None:
            now, order.seen = time(), entry.stamp
            use = decide(entry.stored, fields, request.route.rule, now)
            if order.waited and use is not Use.RELOAD and _suits_waiter(entry, request):
                return await self.hit(order, entry, "collapsed", "fwd=uri-miss; collapsed")
            if use is Use.FRESH:
                self._counters.hot_hits += copy is not None
                return await self.hit(order, entry, "hit", HIT)
            if use is not Use.NONE:
                order.stale, order.reload = entry, use is Use.RELOAD
            if use is Use.STALE:
                self._fills.refresh(order)
                return await self.hit(order, entry, "stale", HIT)
            down = use is Use.EXPIRED and not self._origins.of(request).up
            if down and may_stand_in(entry.stored, fields, None, now):
                self._fills.refresh(order)  # in case the health check is wrong
                return await self.hit(order, entry, "stale", order.why, "unreachable")

        if only_if_cached(fields):
            return responses.own(504, "fwd=miss", "only-if-cached")
        order.passed = mark.reason if mark else None
        if order.stale is None:
            if request.method == b"HEAD":
                return await self.bypass(request, order.caller, Reason.METHOD)
            return self.pass_ if order.passed or self._fills.beyond_reach(request) else self.fill
        if request.method == b"HEAD":
            order.request = replace(request, method=b"GET")  # which renews the entry too
        # A response that is never fresh cannot be shared, so waiting for one would be in vain.
        order.alone |= order.reload or bool(order.passed) or order.stale.stored.lifetime == 0
        return self.fill

    async def hit(
        self, order: Order, entry: Entry, outcome: Outcome, status: str, detail: str = ""
    ) -> Response | Retry:
        request, cache = order.request, self._cache
        body: Body | None
        if entry.body is not None:
            body = Body(entry.body)
        elif request.method == b"HEAD":
            body = EMPTY
        else:
            body = await StoredBody.open(cache, order, entry, self._origins.of(request))
        if body is None:
            return Retry(Why.BODY_LOST, vary_of(order.key))
        cache.hit(order.member, entry)
        response = responses.from_entry(entry, body, outcome, status, detail)
        if outcome == "hit":
            response.copy = cache.hot.copy_of(entry)
        return response

    async def fill(self, order: Order) -> Response | Retry:
        """Leads a fill, or waits for the one that is under way."""
        waiter, vary = await self._fills.wait(order), vary_of(order.key)
        result = waiter.fill.result
        assert result is not None
        if isinstance(result, Shared):
            return self.share(order, waiter, result)
        own = waiter.leads and isinstance(result, Private)
        private = waiter.fill.take_private() if own else None
        waiter.close()
        match result:
            case Private() if private is not None:
                return await self.relay(order, private, result)
            case Private():
                return Retry(Why.NOT_SHARED, vary)
            case Failed() if result.kind == "loop" and not waiter.leads:
                return Retry(Why.NOT_SHARED, vary)  # the leader's own `Via` is to blame
            case Failed():
                return await self.stand_in(order, result)
            case Moved():
                return Retry(Why.FILLED if result.waited else Why.MOVED, result.vary)
            case _:
                assert_never(result)

    def share(self, order: Order, waiter: Waiter, shared: Shared) -> Response | Retry:
        request, entry, detail = order.request, shared.entry, waiter.fill.unstored or ""
        status = f"{order.why}; fwd-status={shared.status}"
        if waiter.leads:
            outcome: Outcome = "revalidated" if shared.status == 304 else "miss"
            status += "" if detail else "; stored"
            return responses.from_entry(entry, waiter, outcome, status, detail, shared.cookies)

        vary = vary_of(entry.key)
        use = decide(entry.stored, request.fields, request.route.rule, time())
        if request.key(vary) != entry.key:
            why = Why.OTHER_VARIANT
        elif shared.private or not _suits_waiter(entry, request):
            why = Why.NOT_SHARED
        elif use not in (Use.FRESH, Use.STALE) and not waiter.early:
            why = Why.EXPIRED
            self._fills.withdraw(waiter.fill)  # those who come now can share the next one
        else:
            waiter.fill.count_access()
            if waiter.late and not detail:
                return responses.from_entry(entry, waiter, "hit", HIT)
            return responses.from_entry(entry, waiter, "collapsed", status + "; collapsed", detail)
        waiter.close()
        return Retry(why, vary)

    async def slices(
        self, order: Order, request: Exchange, response: Response, manifest: Entry
    ) -> Response | Retry:
        """Gives a manifest its body. The first slice is opened now, while a retry is possible."""
        response.body.close()
        head, length = response.head, manifest.plain_length or 0
        body = SlicedBody(self._fills, order, manifest)
        if request.method == b"GET" and (spans := _spans(request, head.fields, length)):
            try:
                await body.open(*spans[0])
            except OriginError as error:
                if error.kind != CHANGED:
                    raise
                return Retry(Why.BODY_LOST, vary_of(manifest.key))
        response = response.changed(Head(head.status, head.lines, length, head.phrase), body)
        response.copy = None
        if body.fetched and response.outcome == "hit":
            response.outcome, response.cache_status = "miss", "fwd=partial"
        return response

    async def relay(self, order: Order, response: OriginResponse, private: Private) -> Response:
        """The fill left out the client's conditions, in the hope of storing what came."""
        request, reason, span = order.request, private.reason, private.span
        if span is not None:
            wanted = _spans(request, response.fields, response.length or 0)
            useless = any(start < span[0] or stop > span[1] for start, stop in wanted)
        else:
            skipped = first_byte(request.fields, response.length) if response.status == 200 else 0
            # A private link may work only once, so it is asked again only to save a great deal.
            useless = skipped > (_NEAR if reason is Reason.TOO_LARGE else self._fills.largest)
        if response.status == 416:  # a condition that was left out may have come before the range
            useless = len(CLIENT_CONDITIONS.intersection(request.fields)) > 1
            useless |= b"=-" in request.fields.get(b"range", b"")  # or we widened it past the file
        if useless or (response.status == 206 and b"range" in request.fields):
            response.close()
            return await self.bypass(request, order.caller, reason)
        self._counters.add("uncacheable", reason)
        relayed = responses.from_origin(
            response, order.why, reason, None, span[0] if span else None
        )
        relayed.unconditional, relayed.partial = True, span is not None
        return relayed

    async def stand_in(self, order: Order, failed: Failed) -> Response | Retry:
        stale, why, answered = order.stale, order.why, failed.answered
        if stale is not None and may_stand_in(stale.stored, order.request.fields, answered, time()):
            why += f"; fwd-status={answered}" if answered else ""
            detail = "stale-if-error" if answered else failed.kind
            return await self.hit(order, stale, "stale", why, detail)
        if answered is not None:  # this client is to hear the origin's own words
            return Retry(Why.NOT_SHARED, vary_of(order.key))
        # RFC 9111, section 5.2.2.2: what must be revalidated, and cannot be, is a 504.
        status = 504 if stale and failed.kind == "unreachable" else failed.status
        return responses.own(status, why, failed.kind)

    async def pass_(self, order: Order) -> "Step | Response":
        """Sends the request as it is, and waits for no other. Stores the response if it now may."""
        request, reason = order.request, order.passed or Reason.TOO_LARGE
        ticket = order.member.ticket
        response = await self._origins.of(request).send(request, order.caller, (), [])
        if response.status not in (206, 304):
            verdict = self._fills.fetcher.judge(request, response)
            if isinstance(verdict, Reason):
                reason = verdict
            elif reason is not Reason.TOO_LARGE or response.length is not None:
                self._cache.passes.remove(order.key, request)
                order.alone, order.begun = True, (response, ticket)
                return self.fill
        self._counters.add("uncacheable", reason)
        return responses.from_origin(response, "fwd=uri-miss", reason)

    async def bypass(self, request: Exchange, caller: Caller | None, reason: Reason) -> Response:
        parts = (self._cache, self._fills, self._router, request)
        try:
            response = await self._origins.of(request).send(request, caller, (), [])
        except (asyncio.CancelledError, OriginError) as error:
            if not isinstance(error, OriginError) or error.kind in ("timeout", "bad-response"):
                await invalidate(*parts, 200, {})  # the origin may have acted on it
            raise
        try:
            await invalidate(*parts, response.status, response.fields)
        except BaseException:
            response.close()
            raise
        self._counters.add("uncacheable", reason)
        why = "fwd=method" if reason is Reason.METHOD else "fwd=bypass"
        return responses.from_origin(response, why, reason, caller)


def _suits_waiter(entry: Entry, request: Exchange) -> bool:
    """Who waited for a response may have it, even if the origin took all of its lifetime."""
    return may_share(entry.stored, request.fields) and not entry.purged


def _spans(request: Exchange, response: Fields, length: int) -> list[Span]:
    """The parts of a 200's body that the client is to get."""
    reply = answer(request, [], response, length, bytes)
    return [(0, length)] if reply is None else [p for p in reply.parts if isinstance(p, tuple)]
