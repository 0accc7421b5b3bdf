"""From a request to its response, in steps. Each hands on to the next, or asks for another lookup.

look up ─► choose ─┬─ hit
                   ├─ fill ─┬─ share, or a stand-in for a failure
                   │        └─ retry: look up again
                   └─ pass_    (`bypass` is the one step of a request that may not use the cache)
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from time import time
from typing import NamedTuple, assert_never

from hedgecache.curator.member import Member
from hedgecache.metrics import Outcome
from hedgecache.proxy.cache.cache import Cache, Lookup
from hedgecache.proxy.cache.recent import Pass, pass_name
from hedgecache.proxy.fill.fetch import judge
from hedgecache.proxy.fill.fills import Fills
from hedgecache.proxy.fill.order import Failed, Moved, Order, Private, Shared
from hedgecache.proxy.fill.waiter import Waiter
from hedgecache.proxy.messages.body import EMPTY, Body
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.failure import Fault
from hedgecache.proxy.messages.response import Forward, Response, from_entry, own
from hedgecache.proxy.origin.origins import Caller, Origins
from hedgecache.proxy.origin.relay import relayed
from hedgecache.proxy.routing.router import Router
from hedgecache.semantics.answers import furthest_start
from hedgecache.semantics.cures import why_unstored
from hedgecache.semantics.keys import Vary, vary_of
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.reuse import Use, decide, may_share, may_stand_in, only_if_cached
from hedgecache.semantics.storing import may_reshape
from hedgecache.semantics.validation import CLIENT_CONDITIONS
from hedgecache.store.entry import Entry

_ROUNDS = 4
"""After this many tries at sharing, a request fetches for itself."""

Answer = Callable[[Exchange, Caller | None, "Steps"], Awaitable[Response]]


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


# Before Python 3.12, a member is slow to look up.
_NONE, _FRESH, _RELOAD = Use.NONE, Use.FRESH, Use.RELOAD
_FILLED, _NOT_SHARED, _URI_MISS = Why.FILLED, Why.NOT_SHARED, Forward.URI_MISS
_VARY = Reason.VARY


class Retry(NamedTuple):
    why: Why
    vary: Vary


@dataclass(slots=True)
class Steps:
    cache: Cache
    fills: Fills
    origins: Origins
    router: Router

    async def respond(self, request: Exchange, caller: Caller | None, vary: Vary = ()) -> Response:
        """Whoever gets the response must close its body."""
        if request.bypass:
            return await self.bypass(request, caller, request.bypass)
        cache, why = self.cache, None
        vary = vary or cache.vary.get(request.url)
        for round_ in range(_ROUNDS + 2):
            found = await cache.look_up(request, request.key(vary), only_if_cached(request.fields))
            result = await self.choose(request, caller, found, why)
            if isinstance(result, Response):
                return result
            why, vary = result
            why = Why.NOT_SHARED if round_ + 1 >= _ROUNDS else why
            cache.vary.set(request.url, vary)
        return await self.bypass(request, caller, Reason.STORE_UNAVAILABLE)

    async def choose(
        self, request: Exchange, caller: Caller | None, found: Lookup, why: Why | None
    ) -> Response | Retry:
        entry, member, fields, now = found.entry, found.member, request.fields, time()
        use = _NONE if entry is None else decide(entry.stored, fields, request.route.rule, now)
        if entry is not None and request.amend is not None:
            use = request.amend(request, entry, use, now)
        if request.reads_only and use is not _FRESH:
            return await self._elsewhere(request, found) or await self.bypass(
                request, caller, request.reads_only
            )
        if entry is not None:
            if why is _FILLED and use is not _RELOAD and _suits_waiter(entry, request):
                return await self.hit(request, member, entry, "collapsed", Forward.URI_MISS)
            if use is _FRESH:
                self.cache.counters.hot_hits += found.hot
                return await self.hit(request, member, entry, "hit")

        stale, reload = None if use is _NONE else entry, use is _RELOAD
        # A response that is never fresh cannot be shared, so waiting for one would be in vain.
        in_vain = stale is not None and (reload or bool(found.passed) or not stale.stored.lifetime)
        seen, alone = entry.stamp if entry else b"", why is _NOT_SHARED or in_vain
        order = Order(request, member, found.key, caller, seen, stale, reload, alone)
        if stale is not None:
            if use is Use.STALE:
                self._refresh(order)
                return await self.hit(request, member, stale, "stale")
            down = use is Use.EXPIRED and not self.origins.of(request).up
            if down and may_stand_in(stale.stored, fields, None, now):
                self._refresh(order)  # in case the health check is wrong
                return await self.stand_in(order, Failed(502, Fault.UNREACHABLE))
        if request.method == b"HEAD" or (only_if_cached(fields) and not request.alone):
            return await self._elsewhere(request, found) or await self.without_filling(order)
        if stale is None and (passed := found.passed or _unshared(request)):
            unsure = passed.error or request.alone or passed.reason is _VARY
            moved = await self._elsewhere(request, found) if unsure else None
            return moved or await self.pass_(order, passed)
        return await self.fill(order)

    async def hit(
        self,
        request: Exchange,
        member: Member,
        entry: Entry,
        outcome: Outcome,
        forward: Forward | None = None,
    ) -> Response | Retry:
        body: Body | None
        if entry.body is not None:
            body = Body(entry.body)
        elif request.method == b"HEAD":
            body = EMPTY
        elif (body := await self.fills.fetcher.open(request, member, entry)) is None:
            return Retry(Why.BODY_LOST, vary_of(entry.key))
        self.cache.hit(member, entry)
        response = from_entry(entry, body, outcome, forward)
        response.repeatable = outcome == "hit"
        return response

    async def without_filling(self, order: Order) -> Response | Retry:
        request = order.request
        if order.stale is None or only_if_cached(request.fields) or not may_reshape(request.fields):
            return await self.bypass(request, order.caller, Reason.METHOD)
        return await self.fill(order._replace(request=replace(request, method=b"GET")))  # to renew

    async def fill(self, order: Order) -> Response | Retry:
        """Leads a fill, or waits for the one that is under way."""
        waiter = await self.fills.wait(order)
        result = waiter.fill.result
        assert result is not None
        if isinstance(result, Shared):
            return self.share(order, waiter, result)
        mine = waiter.leads and isinstance(result, Private) and waiter.fill.take_private(result)
        waiter.close()
        match result:
            case Private() if mine:
                self.cache.counters.add("uncacheable", result.reason)
                return mine
            case Private() if waiter.leads:
                return await self.bypass(order.request, order.caller, result.reason)
            case Private():
                return Retry(Why.NOT_SHARED, vary_of(order.key))
            case Failed() if result.fault is Fault.LOOP and not waiter.leads:
                return Retry(Why.NOT_SHARED, vary_of(order.key))  # the leader's `Via` is to blame
            case Failed():
                return await self.stand_in(order, result)
            case Moved():
                return Retry(Why.FILLED if result.waited else Why.MOVED, result.vary)
            case _:
                assert_never(result)

    def share(self, order: Order, waiter: Waiter, shared: Shared) -> Response | Retry:
        request, entry, status = order.request, shared.entry, shared.status
        detail = waiter.fill.unstored or ""
        if waiter.leads:
            outcome: Outcome = "revalidated" if status == 304 else "miss"
            return from_entry(entry, waiter, outcome, order.forward, status, detail, shared.cookies)

        vary = vary_of(entry.key)
        use = decide(entry.stored, request.fields, request.route.rule, time())
        if request.key(vary) != entry.key:
            why = Why.OTHER_VARIANT
        elif isinstance(shared.terms, Reason) or not _suits_waiter(entry, request):
            why = Why.NOT_SHARED
        elif use not in (Use.FRESH, Use.STALE) and not waiter.early:
            why = Why.EXPIRED
            self.fills.withdraw(waiter.fill)  # those who come now can share the next one
        else:
            waiter.fill.count_access()
            if waiter.late and not detail:
                return from_entry(entry, waiter, "hit")
            return from_entry(entry, waiter, "collapsed", order.forward, status, detail)
        waiter.close()
        return Retry(why, vary)

    async def stand_in(self, order: Order, failed: Failed) -> Response | Retry:
        request, stale, answered = order.request, order.stale, failed.answered
        if stale is not None and may_stand_in(stale.stored, request.fields, answered, time()):
            response = await self.hit(request, order.member, stale, "stale", order.forward)
            if isinstance(response, Response):
                response.origin_status = answered or 0
                response.detail = "stale-if-error" if answered else failed.fault
            return response
        if answered is not None:  # this client is to hear the origin's own words
            return Retry(Why.NOT_SHARED, vary_of(order.key))
        # RFC 9111, section 5.2.2.2: what must be revalidated, and cannot be, is a 504.
        status = 504 if stale and failed.fault is Fault.UNREACHABLE else failed.status
        return own(status, order.forward, failed.fault)

    async def pass_(self, order: Order, passed: Pass) -> Response | Retry:
        """Sends the request as it is, and waits for no other. Stores the response if it now may."""
        request, reason, ticket = order.request, passed.reason, order.member.ticket
        try:
            response = await self.origins.of(request).send(request, order.caller, (), [])
            reviewed = await request.review(request, response, None) if request.review else None
        except BaseException:
            self.origins.costs.count(request, reason)
            raise
        if response.status in (206, 304):
            if passed.error:
                self.cache.passes.remove(pass_name(order.key, request))
        elif isinstance(verdict := reviewed or judge(request, response), Reason):
            reason = verdict
        elif reason is not Reason.TOO_LARGE or response.length is not None:
            self.cache.passes.remove(pass_name(order.key, request))
            begun = order._replace(alone=True, begun=(response, ticket), terms=verdict)
            return await self.fill(begun)
        self.origins.costs.count(request, why_unstored(reason, response.status))
        self.cache.counters.add("uncacheable", reason)
        return relayed(response, _URI_MISS, reason)

    async def bypass(self, request: Exchange, caller: Caller | None, reason: Reason) -> Response:
        if only_if_cached(request.fields) and request.method in (b"GET", b"HEAD"):
            return own(504, Forward.MISS, Fault.ONLY_IF_CACHED)
        response = await self.origins.ask(request, caller, reason)
        self.cache.counters.add("uncacheable", reason)
        forward = Forward.METHOD if reason is Reason.METHOD else Forward.BYPASS
        return relayed(response, forward, reason, caller)

    async def _elsewhere(self, request: Exchange, found: Lookup) -> Retry | None:
        """If the URL is stored under other names, which a fill would learn from its claim."""
        vary = (
            None
            if found.entry or found.skipped
            else await self.cache.stored_vary(request, found.member)
        )
        return None if vary is None or vary == vary_of(found.key) else Retry(Why.MOVED, vary)

    def _refresh(self, order: Order) -> None:
        """A request that must go as it is will do only if it asks for the whole body."""
        request, fields = order.request, order.request.fields
        plain = request.method == b"GET" and CLIENT_CONDITIONS.isdisjoint(fields)
        if (plain or may_reshape(fields)) and not only_if_cached(fields):
            self.fills.refresh(order)


def _suits_waiter(entry: Entry, request: Exchange) -> bool:
    """Who waited for a response may have it, even if the origin took all of its lifetime."""
    return may_share(entry.stored, request.fields) and not entry.purged


def _unshared(request: Exchange) -> Pass | None:
    """As when a range starts beyond every stored body. A slice may lie there, for one range."""
    if request.alone:
        return Pass(Reason.METHOD)
    ranges, route = request.fields.get(b"range"), request.route
    if ranges is None or (route.rule.slice_size and b"," not in ranges):
        return None
    beyond = furthest_start(request.fields, None) >= route.settings.max_object_size
    return Pass(Reason.TOO_LARGE) if beyond else None
