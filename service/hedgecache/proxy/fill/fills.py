"""A worker's fills: those that a request may join, and those that nobody waits for any more."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from time import monotonic

from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.fill.buffer import Held
from hedgecache.proxy.fill.fetch import Processor
from hedgecache.proxy.fill.fetcher import Fetcher
from hedgecache.proxy.fill.fill import Fill, State
from hedgecache.proxy.fill.order import Order
from hedgecache.proxy.fill.waiter import Waiter
from hedgecache.proxy.origin.limiter import Limiter
from hedgecache.proxy.origin.origins import Origins
from hedgecache.semantics.reuse import identity
from hedgecache.semantics.storing import forbids_storing
from hedgecache.settings.schema import Settings

_MAX_BUFFERED = 256 * 2**20
MAX_ORPHANS = 64
_ORPHAN_SILENCE, _ORPHAN_LIFE = 10.0, 60.0


class Fills:
    def __init__(
        self,
        settings: Settings,
        cache: Cache,
        origins: Origins,
        chain: Sequence[Processor],
        worker: str,
    ) -> None:
        self.cache, self.origins, self.worker = cache, origins, worker
        self.patience, self.largest = settings.collapse_timeout, settings.max_object_size
        self.fetcher = Fetcher(cache, origins, chain)
        self.held = Held()
        self.running: set[Fill] = set()
        self._joinable: dict[bytes, Fill] = {}
        self._orphans: dict[Fill, float] = {}
        """Fills whose waiters have all left, and since when."""
        self._max_buffered = max(_MAX_BUFFERED, 2 * self.largest)
        origins.make_way = self._make_way

    async def wait(self, order: Order) -> Waiter:
        """A waiter of a fill that has its result.

        A request joins the fill that is under way, or else leads one. Should that fill be stuck,
        one waiter leads another, and the rest take whichever answers first. But a request with
        credentials may be one user's long poll: once it has waited, it shares only with its like.
        """
        arrival: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        name, began = order.key, order.request.began
        waiters: list[Waiter] = []
        try:
            while not arrival.done():
                fill = None if order.alone else self._find(name)
                if fill is None:
                    fill = self._start(order, name)
                    _leave(waiters)
                    waiters.append(fill.join(began, arrival, leads=True))
                    await arrival
                    break
                if fill.state is not State.CLAIMING and fill.vouched_at < began:
                    await fill.vouch()
                    continue
                if all(waiter.fill is not fill for waiter in waiters):
                    waiters.append(fill.join(began, arrival, leads=False))
                    self._orphans.pop(fill, None)
                if not arrival.done():
                    user = _user(order) if name is order.key else b""
                    since = min(began, fill.moved) if user else fill.moved
                    await asyncio.wait(
                        [arrival], timeout=since + self.patience - monotonic() + 0.002
                    )
                    name += user
            taken = next(waiter for waiter in waiters if waiter.fill.result is not None)
            waiters.remove(taken)
            return taken
        finally:
            _leave(waiters)

    def refresh(self, order: Order) -> Fill:
        """A fill that runs to its end, with nobody waiting."""
        request = replace(order.request, method=b"GET")
        order = order._replace(request=request, caller=None, background=True, alone=False)
        return self.start(order)

    def start(self, order: Order) -> Fill:
        """Unless one is under way."""
        return self._find(order.key) or self._start(order, order.key)

    def outdate(self, start: bytes) -> None:
        for fill in self.running:
            if fill.order.key.startswith(start):
                fill.outdate()

    def tick(self) -> None:
        self.cache.report_variants()
        now = monotonic()
        for fill, since in list(self._orphans.items()):
            if now - max(since, fill.moved) > _ORPHAN_SILENCE or now - since > _ORPHAN_LIFE:
                self._dismiss(fill)

    def _make_way(self, limiter: Limiter) -> bool:
        """A request has to queue for the origin, so no orphan may keep its place there."""
        fetching = (fill for fill in self._orphans if fill.state is State.FETCHING)
        there = [f for f in fetching if self.origins.of(f.order.request).limiter is limiter]
        for fill in there:
            self._dismiss(fill)
        return bool(there)

    def _find(self, name: bytes) -> Fill | None:
        """Unless it is stuck."""
        fill = self._joinable.get(name)
        return fill if fill and monotonic() - fill.moved < self.patience else None

    def _start(self, order: Order, name: bytes) -> Fill:
        fill = Fill(self, order, name)
        self.running.add(fill)
        if not order.alone:
            self._joinable[name] = fill
        return fill

    def _dismiss(self, orphan: Fill) -> None:
        del self._orphans[orphan]
        orphan.cancel()

    # What the fills call.

    def lock_deadline(self, order: Order) -> float:
        """Until when another worker's lock is waited for. It may change hands meanwhile."""
        return order.request.began + self.patience * (1 if _user(order) else 2)

    def withdraw(self, fill: Fill) -> None:
        """Nobody may join it any more."""
        for name in (fill.name, fill.order.key):
            if self._joinable.get(name) is fill:
                del self._joinable[name]

    def rename(self, fill: Fill, name: bytes) -> None:
        """Its response has told what the key is, and later requests will look for that.

        It keeps the key that it was ordered under, for requests that are already on their way.
        """
        if self._joinable.get(fill.name) is fill:
            if fill.name != fill.order.key:
                del self._joinable[fill.name]
            self._joinable[name], fill.name = fill, name

    def adopt(self, fill: Fill) -> bool:
        """Whether a fill whose last waiter has left may go on, for the next request's sake."""
        order = fill.order
        if order.background:
            return True
        if fill.state is State.STREAMING:
            hopeful = fill.unstored is None
        else:
            hopeful = fill.state is State.FETCHING and not order.alone and order.key == fill.name
            hopeful = hopeful and not forbids_storing(order.request.fields)
            hopeful = hopeful and not self.origins.of(order.request).limiter.busy
        if hopeful and len(self._orphans) < MAX_ORPHANS:
            self._orphans[fill] = monotonic()
        return fill in self._orphans

    def discharge(self, fill: Fill) -> None:
        self.withdraw(fill)
        self.running.discard(fill)
        self._orphans.pop(fill, None)

    def has_room(self) -> bool:
        """For more in the buffers. Orphans give up theirs first."""
        if self.held.size <= self._max_buffered:
            return True
        orphans = [fill for fill in self._orphans if fill.state is State.STREAMING]
        for fill in orphans:
            self._dismiss(fill)
        return bool(orphans)


def _user(order: Order) -> bytes:
    """A stale entry shows that the response is shared, whoever asks."""
    return identity(order.request.fields) if order.stale is None else b""


def _leave(waiters: list[Waiter]) -> None:
    while waiters:
        waiters.pop().close()
