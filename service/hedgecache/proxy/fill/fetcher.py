"""Asking the origin on a fill's behalf, and never leaving its client worse off for it.

To fill the cache we leave out the client's conditions, and the chain may reshape the rest. If the
answer then cannot serve the client, the origin is asked again, as the client asked. For a while,
such requests for that URL are then left as they are.
"""

from collections.abc import Sequence
from dataclasses import replace
from time import time

from hedgecache.curator.member import Member
from hedgecache.metrics import OriginCause
from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.cache.recent import Pass, Recent, pass_name
from hedgecache.proxy.cache.stored_body import StoredBody
from hedgecache.proxy.fill.fetch import Fetch, Processor, Renewal, begin, judge, process
from hedgecache.proxy.fill.lock import Lock
from hedgecache.proxy.fill.order import Failed, Order, Private, Shared
from hedgecache.proxy.messages.body import Body
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.failure import Failure, Fault
from hedgecache.proxy.messages.response import own
from hedgecache.proxy.origin.origins import Origins
from hedgecache.proxy.origin.relay import Relay, relayed
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.semantics.answers import Span, furthest_start, parse_ranges, wanted_spans
from hedgecache.semantics.cures import why_expired, why_unstored
from hedgecache.semantics.fields import Fields, Headers, index, render, without
from hedgecache.semantics.keys import vary_of
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.reuse import (
    has_credentials,
    is_trouble,
    may_stand_in,
    may_yet_serve,
    only_if_cached,
)
from hedgecache.semantics.slices import whole_length
from hedgecache.semantics.storing import may_reshape
from hedgecache.semantics.validation import CLIENT_CONDITIONS, freshen, validators
from hedgecache.store.entry import Entry

_NEAR = 2**20
"""Reading this far into a body to reach a range costs less than asking again."""
_REFUSALS = frozenset((400, 401, 403, 406, 412, 416, 428, 501))
"""What an origin says of a request that it cannot take in that shape."""


class Fetcher:
    def __init__(self, cache: Cache, origins: Origins, chain: Sequence[Processor]) -> None:
        self._cache, self._origins, self._chain = cache, origins, chain
        self._in_vain: Recent[bool] = Recent()

    async def fetch(self, order: Order, lock: Lock) -> Shared | Private | Failed:
        request, stale, result = order.request, order.stale, None
        if request.source is not None:
            return await request.source(order, lock.ticket)
        try:
            return (result := await self._fetch(order, lock))
        except Failure as failure:
            if failure.fault is Fault.HOOK:  # no stale entry hides it, and waiters try alone
                return (result := Private(Reason.RULE, own(500, order.forward, failure.fault)))
            result = Failed(failure.status, failure.fault)
            raise
        finally:
            why = (
                "miss"
                if stale is None
                else why_expired(
                    stale.stored, request, request.route.rule, order.reload, stale.purged
                )
            )
            cause: OriginCause = "absent" if stale is None else "expired"
            if isinstance(result, Private):
                why, cause = why_unstored(result.reason, result.status), "uncacheable"
            elif isinstance(result, Failed):
                why = "origin-error"
            elif lock.full or (lock.ticket is None and not order.member.graced):
                why = Reason.STORE_UNAVAILABLE
            self._origins.costs.count(request, why, "refresh" if order.background else cause)

    async def _fetch(self, order: Order, lock: Lock) -> Shared | Private | Failed:
        request, stale = order.request, order.stale
        if order.begun is not None:
            return await self._receive(order, order.begun[0], lock, None)
        asks = self._asks(request, stale) if may_reshape(request.fields) else None
        if asks is not None and self._in_vain.used and not order.background:
            asks = None if self._in_vain.get(_shape(request, asks)) else asks
        held = stale.as_fetched() if stale and asks is not None else None
        conditions = validators(held) if held else []
        response = await self._send(order, asks, conditions)
        if stale and held and conditions and response.status == 304:
            response.close()
            headers = freshen(held, response.headers, response.fields)
            if headers and (renewed := await self._renew(order, stale, response, headers)):
                return renewed
            response = await self._send(order, asks, [])
        if stale and may_stand_in(stale.stored, request.fields, response.status, time()):
            response.close()
            return Failed(502, Fault.BAD_RESPONSE, response.status)
        return await self._receive(order, response, lock, asks)

    async def open(self, request: Exchange, member: Member, entry: Entry) -> Body | None:
        """An entry's body, unless it is lost."""
        if entry.body is not None:
            return Body(entry.body)
        if (body := await member.partition.bodies.open(entry)) is None:
            self._cache.discard(member, entry)
            return None
        return StoredBody(self._cache, member, entry, body, request, self._fetch_again)

    def remember(self, order: Order, reason: Reason, status: int) -> None:
        """A response was uncacheable. An error, or one client's wish, says little of the next."""
        its_own = reason in (Reason.REQUEST_NO_STORE, Reason.PARTIAL) or status == 416
        if its_own or is_trouble(status) or (reason is Reason.STATUS and status in (206, 304)):
            return
        if order.stale is not None:
            if has_credentials(order.request.fields) or (
                status >= 400 and status not in (404, 410)
            ):
                return
            self._cache.discard(order.member, order.stale)
        error = status >= 300 and status != 304
        self._cache.passes.add(pass_name(order.key, order.request), Pass(reason, error))

    def _asks(self, request: Exchange, stale: Entry | None) -> Fields:
        asks: Fields = {}
        for processor in self._chain:
            processor.ask(request, stale, asks)
        return asks

    async def _send(self, order: Order, asks: Fields | None, conditions: Headers) -> OriginResponse:
        """Without `asks`, as the client did."""
        send = self._origins.of(order.request).send
        if asks is None:
            return await send(order.request, order.caller, (), [])
        headers = [(name.title(), value) for name, value in asks.items()] + conditions
        return await send(order.request, order.caller, CLIENT_CONDITIONS.union(asks), headers)

    async def _receive(
        self, order: Order, response: OriginResponse, lock: Lock, asks: Fields | None
    ) -> Shared | Private:
        request, ranged = order.request, asks is not None and b"range" in asks
        ignored = ranged and response.status == 200  # as the client's own range would be
        span = response.as_whole() if ranged else None
        if asks is not None and _may_be_our_fault(request, response):
            return await self._ask_again(order, response, asks)
        reason = terms = order.terms or (
            await request.review(request, response, None)
            if request.review
            else judge(request, response)
        )
        if response.status >= 500 and request.route.rule.status_ttl and order.stale is not None:
            reason = terms = Reason.STATUS if may_yet_serve(order.stale.stored, time()) else terms
        if not isinstance(terms, Reason):
            fetch = begin(request, response, terms, span)
            fetch.ranged, fetch.ticket = ranged, lock.ticket
            verdict = await self._process(order, fetch, lock.has_variants)
            if isinstance(verdict, Shared):
                return verdict
            reason = verdict
        conditional = not CLIENT_CONDITIONS.isdisjoint(request.fields)
        telling = order.stale is not None and not conditional and isinstance(terms, Reason)
        if telling and not has_credentials(request.fields):
            for processor in self._chain:
                processor.lost(request, order.stale, response.status, response.received)
        assert isinstance(reason, Reason)
        if reason is Reason.STATUS and response.status == 206 and conditional:
            reason = Reason.PARTIAL
        useless = asks is not None and not ignored and not _serves(request, response, span, reason)
        if asks is not None and (useless or reason is Reason.PARTIAL):
            self._in_vain.add(_shape(request, asks), True)
        self.remember(order, reason, response.status)
        if useless:
            response.close()
            return Private(reason, None, response.status)
        private = relayed(response, order.forward, reason, None, span)
        private.unconditional = asks is not None
        return Private(reason, private, response.status)

    async def _ask_again(self, order: Order, refusal: OriginResponse, asks: Fields) -> Private:
        """Only if that fares better was the shape to blame, and not the visitor."""
        refusal.close()
        if order.background:
            return Private(Reason.STATUS, None, refusal.status)
        response = await self._send(order, None, [])
        if response.status == refusal.status != 416:
            self.remember(order, Reason.STATUS, response.status)
        else:
            self._in_vain.add(_shape(order.request, asks), True)
        return Private(
            Reason.STATUS, relayed(response, order.forward, Reason.STATUS), response.status
        )

    async def _process(self, order: Order, fetch: Fetch, has_variants: bool) -> Shared | Reason:
        response, entry = fetch.response, fetch.entry
        kept, fetch.stale = vary_of(order.key) if has_variants or order.stale else (), order.stale
        try:
            if reason := await process(self._chain, fetch, kept):
                return reason
        except BaseException:
            fetch.body.close()
            raise
        self._cache.vary.set(order.request.url, vary_of(entry.key))
        status, cookies = 304 if entry.renews else response.status, b""
        if b"set-cookie" in response.fields:
            cookies = render(
                [each for each in response.headers if each[0].lower() == b"set-cookie"]
            )
        return Shared(entry, fetch.terms, fetch.body, status, cookies, fetch.seal)

    async def _renew(
        self, order: Order, stale: Entry, response: OriginResponse, headers: Headers
    ) -> Shared | None:
        """None if the body is lost."""
        request = order.request
        response.status, response.headers = stale.stored.status, headers
        said, response.fields = response.fields, index(headers) | response.fields
        if request.review is None:
            terms = judge(request, response)
        else:
            terms = await request.review(request, response, Renewal(stale.stored, said))
        if (body := await self.open(request, order.member, stale)) is None:
            return None
        verdict: Shared | Reason
        if isinstance(terms, Reason):
            verdict = terms
        else:
            entry = replace(stale, stored=terms.stored, stamp=b"", renews=(stale.key, stale.stamp))
            fetch = Fetch(request, response, terms, entry, body, response.fields)
            if isinstance(verdict := await self._process(order, fetch, False), Shared):
                return verdict
        self.remember(order, verdict, response.status)
        lines = render(without(response.headers, (b"age",)))
        entry = replace(stale, stored=replace(stale.stored, lines=lines, born=response.received))
        if entry.coding:
            entry.dress()
        return Shared(entry, verdict, body, 304)

    async def _fetch_again(self, request: Exchange, entry: Entry) -> Body:
        if request.source or request.alone or only_if_cached(request.fields):
            raise Failure(502, Fault.CUT, "Redis lost it")
        asks = [(b"Accept-Encoding", entry.origin_coding)] if entry.coding else []
        omit = CLIENT_CONDITIONS.union(index(asks))
        response = await self._origins.ask(request, None, "miss", "absent", omit, asks)
        body: Body = Relay(response)
        for processor in self._chain:
            body = processor.restore(entry, response, body)
        return body


def _may_be_our_fault(request: Exchange, response: OriginResponse) -> bool:
    if response.status < 400:
        return False
    conditions = request.fields.keys() & CLIENT_CONDITIONS
    if response.status == 416 and conditions == {b"range"}:  # unless the client's is beyond it too
        length = whole_length(response.fields)
        return length is None or parse_ranges(request.fields[b"range"], length) != []
    return response.status == 406 or (response.status in _REFUSALS and bool(conditions))


def _shape(request: Exchange, asks: Fields) -> object:
    """Requests of one shape fare alike. So an odd one cannot keep the usual ones from the cache."""
    fields = request.fields
    conditions = frozenset(fields.keys() & CLIENT_CONDITIONS)
    widened = b"range" in asks and (b"=-" in asks[b"range"],)
    return request.url, conditions or fields.get(b"accept-encoding"), widened


def _serves(request: Exchange, response: OriginResponse, span: Span | None, reason: Reason) -> bool:
    """Whether the client's answer can be cut from it, at a fair cost."""
    if b"range" not in request.fields:
        return True
    if span is not None:
        wanted = wanted_spans(request, response.fields, response.length or 0)
        return all(span[0] <= start and stop <= span[1] for start, stop in wanted)
    if response.status != 200:
        return response.status != 206
    if response.length is None:  # so the client gets it all, which only media players refuse
        media = response.fields.get(b"content-type", b"").startswith((b"video/", b"audio/"))
        return not media or b"bytes" not in response.fields.get(b"accept-ranges", b"")
    # A private link may work only once, so it is asked again only to save a great deal.
    fair = _NEAR if reason is Reason.TOO_LARGE else request.route.settings.max_object_size
    return furthest_start(request.fields, response.length) <= fair
