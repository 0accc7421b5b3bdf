"""A large file's body, slice by slice. Each is an entry: found, filled and evicted by itself."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from time import monotonic

from hedgecache.proxy.cache.stored_body import StoredBody
from hedgecache.proxy.fill.fills import Fills
from hedgecache.proxy.fill.order import CHANGED, Failed, Order, Part, Private, Shared
from hedgecache.proxy.messages.own import Relay
from hedgecache.proxy.messages.response import Body
from hedgecache.proxy.origin.response import OriginError
from hedgecache.semantics.answers import Span
from hedgecache.store.entry import Entry

_ROUNDS = 3


class SlicedBody(Body):
    def __init__(self, fills: Fills, order: Order, manifest: Entry) -> None:
        self.whole, self.fetched = None, False
        self._fills, self._cache, self._manifest = fills, fills.cache, manifest
        self._request, self._member = order.request, order.member
        self._span, self._slice = (0, 0), Body(None)

    async def open(self, start: int, stop: int) -> Body:
        """The slice in which a span starts. It stays open until another is."""
        size = self._manifest.slice_size
        if not self._span[0] <= start < self._span[1]:
            self.close()
            part = Part(self._manifest, start // size, (stop - 1) // size)
            self._span, self._slice = await self._find(part)
        return self._slice

    async def read(self, start: int = 0, stop: int | None = None) -> AsyncGenerator[bytes, None]:
        stop, failed = (self._manifest.plain_length or 0) if stop is None else stop, -1
        while start < stop:
            body = await self.open(start, stop)
            first, last = self._span
            try:
                async with aclosing(body.read(start - first, min(stop, last) - first)) as pieces:
                    async for piece in pieces:
                        start += len(piece)
                        yield piece
            except OriginError:
                if failed == first:
                    raise
                failed = first  # it was lost or cut, and the edition says what to ask for again
                self.close()

    def close(self) -> None:
        self._slice.close()
        self._span, self._slice = (0, 0), Body(None)

    async def _find(self, part: Part) -> tuple[Span, Body]:
        """The slice, or a whole stretch of them if the origin's answer is for this reader alone."""
        span = self._manifest.slice_span(part.number)
        cache, key, alone = self._cache, self._manifest.slice_key(part.number), False
        for round_ in range(_ROUNDS + 1):
            order = Order(
                self._request, self._member, key, alone=alone or round_ == _ROUNDS, part=part
            )
            copy = cache.hot.get(key, monotonic())
            entry = copy.entry if copy else await cache.read(self._member, key)
            if entry is not None and entry.purged:
                order.seen = entry.stamp
            elif entry is not None:
                body: Body | None = Body(entry.body)
                if entry.body is None:
                    body = await StoredBody.open(
                        cache, order, entry, self._fills.origins.of(self._request)
                    )
                if body is not None:
                    cache.hit(self._member, entry)
                    return span, body
            waiter = await self._fills.wait(order)
            result = waiter.fill.result
            if isinstance(result, Shared):
                self.fetched = True
                if not waiter.leads:
                    waiter.fill.count_access()
                return span, waiter
            private = waiter.leads and isinstance(result, Private) and waiter.fill.take_private()
            waiter.close()
            if isinstance(result, Private):
                if private and result.span:
                    self.fetched = True
                    cache.counters.add("uncacheable", result.reason)
                    return result.span, Relay(private, 0)
                alone = True
            if isinstance(result, Failed):
                if result.kind != CHANGED:
                    raise OriginError(result.status, result.kind)
                if waiter.leads:
                    break
                alone = True  # the leader's own credentials may be to blame
        cache.discard(self._member, self._manifest)
        raise OriginError(502, CHANGED)
