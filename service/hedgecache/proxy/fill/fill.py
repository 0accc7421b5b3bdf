"""A fill: one fetch and its waiters. Only this file changes its state, buffer, lock and ticket.

Its task goes CLAIMING → FETCHING → STREAMING → UPLOADING → DONE, and may skip to the end from any.
All that it holds is freed once it is DONE and its last waiter has left.
"""

import asyncio
import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from enum import IntEnum, auto
from time import monotonic
from typing import Protocol, assert_never

from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.cache.stored_body import StoredBody
from hedgecache.proxy.compression.storing import Recoded
from hedgecache.proxy.fill.buffer import Buffer, Held
from hedgecache.proxy.fill.fetch import Fetched, Fetcher, Renewed, Source, Unstorable
from hedgecache.proxy.fill.lock import Lock
from hedgecache.proxy.fill.order import Failed, Moved, Order, Private, Result, Shared
from hedgecache.proxy.fill.upload import upload
from hedgecache.proxy.fill.waiter import Waiter
from hedgecache.proxy.origin.origins import Origins
from hedgecache.proxy.origin.response import OriginError, OriginResponse
from hedgecache.semantics.keys import vary_of
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.storing import Storable
from hedgecache.store.entry import CHUNK, Entry
from hedgecache.store.link import StoreError

log = logging.getLogger(__name__)

_ALWAYS_BUFFERED = 256 * 2**10
_LOCKED_BODY = 0.3
"""Other workers cannot stream from a fill, so they wait only this long for a whole file."""


class State(IntEnum):
    CLAIMING = auto()
    """Waiting for the lock and the ticket."""
    FETCHING = auto()
    """Waiting for the origin's head."""
    STREAMING = auto()
    """The result is known, and the body is arriving."""
    UPLOADING = auto()
    """The body is whole, and on its way to Redis."""
    DONE = auto()


class Keeper(Protocol):
    """What a fill needs of the worker's `Fills`."""

    cache: Cache
    origins: Origins
    fetcher: Fetcher
    held: Held
    worker: str
    patience: float
    largest: int

    def lock_deadline(self, order: Order) -> float: ...
    def withdraw(self, fill: "Fill") -> None: ...
    def rename(self, fill: "Fill", name: bytes) -> None: ...
    def adopt(self, fill: "Fill") -> bool: ...
    def discharge(self, fill: "Fill") -> None: ...
    def has_room(self) -> bool: ...


class Fill:
    # Defaults live on the class, since most fills never change them.
    state = State.CLAIMING
    result: Result | None = None
    unstored: Reason | None = None
    """Why its entry will not be stored, as far as is known."""
    vouched_at = 0.0
    """No purge that had returned by then concerns it, so requests from before may share it."""
    _tags: list[bytes] | None = None
    _response: Source | None = None
    _copy: StoredBody | None = None
    _vouching: asyncio.Task[None] | None = None
    _passing = False  # nothing is kept that all waiters have read
    _outage = -1  # in which it began, if nothing has outdated it since
    _uncounted = 0  # waiters served before the body's size, and so their access, was known

    def __init__(self, keeper: Keeper, order: Order, name: bytes) -> None:
        """Waiters find it by `name`."""
        self.name, self.order, self.moved = name, order, monotonic()
        self.waiters: list[Waiter] = []
        self._keeper = keeper
        self._buffer = Buffer(keeper.held)
        self._lock = Lock(order, keeper.worker)
        if order.begun is not None:
            self._response = order.begun[0]
        # A task of its own, so that it outlives a leader who leaves.
        self.task: asyncio.Task[None] | None = asyncio.create_task(self._run())
        self.task.add_done_callback(self._finish)

    @property
    def has_body(self) -> bool:
        return self.state >= State.UPLOADING

    def join(self, began: float, arrival: asyncio.Future[None], leads: bool) -> Waiter:
        self.waiters.append(waiter := Waiter(self, began, arrival, leads))
        return waiter

    def leave(self, waiter: Waiter) -> None:
        self.waiters.remove(waiter)
        if waiter.leads and isinstance(self.result, Private):
            self._close_response()
        if self._passing:
            self._free()
        if (
            not self.waiters
            and not self.has_body
            and (self._passing or not self._keeper.adopt(self))
        ):
            self.cancel()

    async def read(self, waiter: Waiter, stop: int | None) -> AsyncGenerator[bytes, None]:
        if self._passing:
            self._free()  # a range may have skipped what is held
        while stop is None or waiter.offset < stop:
            if self._copy is not None:
                async with aclosing(self._copy.read(waiter.offset, stop)) as pieces:
                    async for stored in pieces:
                        yield stored
                return
            piece = self._buffer.at(waiter.offset)
            if piece == b"":
                return
            if piece is None:
                await self._buffer.changed()
                continue
            piece = piece if stop is None else piece[: stop - waiter.offset]
            waiter.offset += len(piece)
            if self._passing:
                self._free()
            yield piece

    def take_private(self) -> OriginResponse:
        """The leader takes over a response that is for it alone."""
        response, self._response = self._response, None
        assert isinstance(response, OriginResponse)
        return response

    def count_access(self) -> None:
        """For a waiter that is served."""
        if not self.has_body:
            self._uncounted += 1
        elif isinstance(self.result, Shared) and self.result.entry.charge:
            self._keeper.cache.hit(self.order.member, self.result.entry)

    def cancel(self) -> None:
        if self.task is not None and self.state < State.UPLOADING:
            self._keeper.withdraw(self)
            self.task.cancel()

    def outdate(self) -> None:
        """For a purge that Redis missed, and so cannot tell of."""
        self._outage = -1
        self._keeper.withdraw(self)

    async def vouch(self) -> None:
        """Moves `vouched_at` on, or withdraws the fill. Those who ask at once share one check."""
        if self._vouching is None:
            self._vouching = asyncio.create_task(self._check())
        await asyncio.wait([self._vouching])

    async def _check(self) -> None:
        order, ticket, now = self.order, self._lock.ticket, monotonic()
        # Nothing is purged without Redis, but it may have been back meanwhile.
        good = not order.member.in_touch and self._outage == order.member.returns
        if ticket is not None:
            shared = self.result if isinstance(self.result, Shared) else None
            renewing = order.stale is not None and (shared is None or shared.status == 304)
            stamp = order.seen if renewing else b""
            with suppress(StoreError):
                good = await order.member.partition.vouch(ticket, order.key, self._tags, stamp)
        self._vouching = None
        if good:
            self.vouched_at = now
        else:
            self._keeper.withdraw(self)

    async def _run(self) -> None:
        try:
            if self.order.begun is None and (moved := await self._claim()):
                self._keeper.cache.hot.forget(self.order.key)
                return self._announce(moved)
            match fetched := await self._keeper.fetcher.fetch(self.order, self._lock):
                case Fetched():
                    await self._receive(fetched)
                case Renewed():
                    await self._renew(fetched)
                case Unstorable():
                    self._response = fetched.response
                    self._announce(fetched.private)
                case Failed():
                    self._announce(fetched)
                case _:
                    assert_never(fetched)
        except OriginError as error:
            self._fail(error.status, error.kind)
        except asyncio.CancelledError:
            pass  # kept on the task, its traceback would keep the fill
        except Exception:
            log.exception("a fetch could not be handled")
            self._fail(502, "internal")

    async def _claim(self) -> Moved | None:
        order = self.order
        locks = not order.alone and self.name == order.key
        if moved := await self._lock.claim(
            self._keeper.patience if locks else 0, self._keeper.lock_deadline
        ):
            return moved
        self.state = State.FETCHING
        self.moved = self.vouched_at = monotonic()
        if self._lock.ticket is None:
            self._outage = order.member.returns
        elif order.stale is not None:
            # A 304 would give them a body from before the claim.
            self.vouched_at = self._lock.asked_at
            latest = max((waiter.began for waiter in self.waiters), default=0)
            if latest > self.vouched_at:
                await self.vouch()
            if latest > self.vouched_at:
                return Moved(vary_of(order.key), False)
        return None

    async def _receive(self, fetched: Fetched) -> None:
        entry, buffer = fetched.shared.entry, self._buffer
        self._response = source = fetched.source
        if isinstance(source, Recoded):
            await source.prepare()
        self._share(fetched.shared, fetched.terms)
        whole = source.take_whole() if source else b""
        if whole:
            buffer.add(whole)
        elif source and whole is None and not await self._stream(source, fetched.shared):
            return
        self._close_response()
        buffer.end()
        if self._passing:
            return
        entry.length = buffer.size
        if buffer.size <= CHUNK:
            entry.body = b"".join(buffer.pieces)
        await self._upload(entry, fetched.terms)
        if entry.body is None and self.unstored is None and self.waiters:
            # However slowly the waiters read from here on, it costs this worker no memory.
            origin = self._keeper.origins.of(self.order.request)
            self._copy = await StoredBody.open(self._keeper.cache, self.order, entry, origin)

    async def _stream(self, source: Source, shared: Shared) -> bool:
        """False if it ends early, since nobody wants the rest."""
        buffer = self._buffer
        locked = self._keeper.patience if self.order.part else _LOCKED_BODY
        timer = asyncio.get_running_loop().call_later(locked, self._lock.release)
        try:
            while buffer.size != shared.entry.length and (piece := await source.read()):
                buffer.add(piece)
                self.moved = monotonic()
                size = max(buffer.size, source.expanded if isinstance(source, Recoded) else 0)
                if self._overflows(size, shared.status) and not await self._spill():
                    return False
        finally:
            timer.cancel()
        return True

    async def _renew(self, renewed: Renewed) -> None:
        entry, self._copy = renewed.shared.entry, renewed.body
        if entry.body:
            self._buffer.add(entry.body)
        self._buffer.end()
        if isinstance(renewed.terms, Reason):
            self._refuse(renewed.terms)
            self._announce(renewed.shared)
        else:
            self._share(renewed.shared, renewed.terms)
            await self._upload(entry, renewed.terms)

    def _share(self, shared: Shared, terms: Storable) -> None:
        options, self._tags = self.order.member.partition.options, terms.tags
        if self._lock.ticket is None or self._lock.full:
            self.unstored = Reason.STORE_UNAVAILABLE
        elif options.unit == "bytes" and (shared.entry.length or 0) > options.capacity:
            self.unstored = Reason.TOO_LARGE
        self.state = State.STREAMING
        if shared.entry.key != self.name:
            self._keeper.rename(self, shared.entry.key)
        self._announce(shared)

    def _announce(self, result: Result) -> None:
        self.result, self.moved = result, monotonic()
        if self.state is not State.STREAMING:
            self._keeper.withdraw(self)
        for waiter in self.waiters:
            waiter.wake()

    def _overflows(self, size: int, status: int) -> bool:
        """Whether the body has to stream through, without being kept."""
        keeper = self._keeper
        if self._passing or size <= min(_ALWAYS_BUFFERED, keeper.largest):
            return self._passing
        if size > keeper.largest:
            keeper.fetcher.remember(self.order, Reason.TOO_LARGE, status)
            self._refuse(Reason.TOO_LARGE)
        elif not keeper.has_room():
            self._refuse(Reason.BUFFER_FULL)
        return self._passing

    def _refuse(self, reason: Reason) -> None:
        self.unstored, self._passing = reason, True
        self._keeper.cache.counters.add("uncacheable", reason)
        self._keeper.withdraw(self)
        self._lock.release()

    async def _spill(self) -> bool:
        """Waits until all that is held has been read. False once there is no reader.

        Readers that stall for `patience`, while another waits for more, are left behind.
        """
        buffer = self._buffer
        while places := [w.offset for w in self.waiters if w.offset >= buffer.start]:
            buffer.drop_until(min(places))
            if not buffer.pieces:
                return True
            try:
                eager = max(places) >= buffer.size
                async with asyncio.timeout(self._keeper.patience if eager else None):
                    await buffer.changed()
            except TimeoutError:
                buffer.drop_until(buffer.size)
        return False

    async def _upload(self, entry: Entry, terms: Storable) -> None:
        self.state, cache, order = State.UPLOADING, self._keeper.cache, self.order
        self.unstored = await upload(
            cache, order, entry, self._buffer.pieces, terms, self._lock.ticket, self.unstored
        )
        if self._outage == order.member.returns and order.may_warm(cache.hot.largest):
            cache.keep(order.member, entry, self._buffer.pieces)
        for _ in range(self._uncounted):
            cache.hit(order.member, entry)
        if self.unstored is None and entry.key == order.key:
            self._lock.forget()
        self._keeper.withdraw(self)

    def _fail(self, status: int, kind: str) -> None:
        if self.result is None:
            self._announce(Failed(status, kind))
        elif not self._buffer.ended:
            self._keeper.cache.counters.add("uncacheable", Reason.CUT)
            self._keeper.withdraw(self)
        self._buffer.end((status, kind))

    def _finish(self, _: object) -> None:
        """Also runs for a task that was cancelled before it started."""
        if self.result is None:
            self._announce(Moved(vary_of(self.order.key), False))
        self.state, self.task, self._passing = State.DONE, None, True
        self._buffer.end((502, "cut"))
        self._lock.release()
        self._keeper.discharge(self)
        if not (isinstance(self.result, Private) and any(w.leads for w in self.waiters)):
            self._close_response()
        self._free()

    def _free(self) -> None:
        """Lets go of what no waiter still needs."""
        buffer = self._buffer
        if self.state is not State.DONE:
            return buffer.notify()  # `_spill` does it
        places = [] if self._copy else [waiter.offset for waiter in self.waiters]
        buffer.drop_until(min(places, default=buffer.size))
        if self._copy is not None and not self.waiters:
            self._copy.close()
            self._copy = None
        return None

    def _close_response(self) -> None:
        if self._response is not None:
            self._response.close()
            self._response = None
