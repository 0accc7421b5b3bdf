"""Fetching, at a bounded rate, what the policy wants and no client has asked for."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from hedgecache.proxy.fill.fills import Fills
from hedgecache.proxy.fill.order import Order
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.semantics.keys import request_for, target_of
from hedgecache.store.link import StoreError

_AT_ONCE = 8


class Prefetcher:
    def __init__(self, fills: Fills, route: Callable[[Exchange], None]) -> None:
        self._cache, self._origins = fills.cache, fills.origins
        self._fills, self._route = fills, route
        self._next_at = 0.0

    async def run(self, rate: float) -> None:
        await asyncio.gather(*[self._work(rate) for _ in range(_AT_ONCE)])

    async def _work(self, rate: float) -> None:
        while True:
            key = await self._cache.prefetches.get()
            curator = self._cache.member(target_of(key)).curator
            if curator is None or key not in curator.policy.residency.sizes:
                continue
            held = sum(member.lease.held for member in self._cache.members) or 1
            turn = max(self._next_at, time.monotonic())
            self._next_at = turn + 1 / (rate * held)
            await asyncio.sleep(turn - time.monotonic())
            if key in curator.policy.residency.sizes:
                await self._fetch(key)
                with suppress(StoreError):
                    await curator.verify([key])

    async def _fetch(self, key: bytes) -> None:
        plain = request_for(key)
        assert plain is not None
        request = Exchange(
            plain.method, plain.target, plain.headers, plain.fields, plain.host, plain.scheme
        )
        request.began = time.monotonic()
        self._route(request)
        if (
            request.bypass or request.answer or self._origins.of(request).limiter.busy
        ):  # clients come first
            return
        order = Order(request, self._cache.member(request.target), key)
        if task := self._fills.refresh(order).task:
            await asyncio.wait([task])
