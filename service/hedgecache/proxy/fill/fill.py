"""A fill: one fetch and its waiters. Only this file changes its state, buffer, lock and ticket.

Its task goes CLAIMING → FETCHING → STREAMING → UPLOADING → DONE, and may skip to the end from any.
All that it holds is freed once it is DONE and its last waiter has left.
"""

import asyncio
import logging
from contextlib import aclosing
from enum import IntEnum, auto
from time import monotonic
from typing import TYPE_CHECKING

from hedgecache.proxy.cache.stored_body import StoredBody
from hedgecache.proxy.fill.buffer import Buffer
from hedgecache.proxy.fill.lock import Lock
from hedgecache.proxy.fill.order import Failed, Moved, Order, Private, Result, Shared
from hedgecache.proxy.fill.upload import upload
from hedgecache.proxy.fill.waiter import Waiter
from hedgecache.proxy.messages.body import Body, Pieces
from hedgecache.proxy.messages.exchange import Closable
from hedgecache.proxy.messages.failure import Failure, Fault
from hedgecache.proxy.messages.response import Response
from hedgecache.semantics.keys import vary_of
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.storing import Storable
from hedgecache.store.entry import CHUNK, Entry

if TYPE_CHECKING:
    from hedgecache.proxy.fill.fills import Fills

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


class Fill:
    # Defaults live on the class, since most fills never change them.
    state = State.CLAIMING
    result: Result | None = None
    unstored: Reason | None = None
    """Why its entry will not be stored, as far as is known."""
    vouched_at = 0.0
    """No purge that had returned by then concerns it, so requests from before may share it."""
    _stored: Entry | None = None
    _open: Closable | None = None  # what the origin sends, unless a leader has taken it
    _copy: Body | None = None
    _vouching: asyncio.Task[None] | None = None
    _passing = False  # nothing is kept that all waiters have read
    _uncounted = 0  # waiters served before the body's size, and so their access, was known

    def __init__(self, keeper: "Fills", order: Order, name: bytes) -> None:
        """Waiters find it by `name`."""
        self.name, self.order, self.moved = name, order, monotonic()
        self.waiters: list[Waiter] = []
        self._keeper = keeper
        self._buffer = Buffer(keeper.held)
        self._lock = Lock(order, keeper.worker)
        if order.begun is not None:
            self._open = order.begun[0]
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

    async def read(self, waiter: Waiter, stop: int | None) -> Pieces:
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

    def take_private(self, private: Private) -> Response | None:
        """The leader takes over a response that is for it alone."""
        self._open = None
        return private.response

    def count_access(self) -> None:
        """For a waiter that is served."""
        if self._stored is not None:
            self._keeper.cache.hit(self.order.member, self._stored)
        else:
            self._uncounted += 1

    def cancel(self) -> None:
        if self.task is not None and self.state < State.UPLOADING:
            self._keeper.withdraw(self)
            self.task.cancel()

    def outdate(self) -> None:
        """For a purge that Redis missed, and so cannot tell of."""
        self._lock.outage = -1
        self._keeper.withdraw(self)

    async def vouch(self) -> None:
        """Moves `vouched_at` on, or withdraws the fill. Those who ask at once share one check."""
        if self._vouching is None:
            self._vouching = asyncio.create_task(self._check())
        await asyncio.wait([self._vouching])

    async def _check(self) -> None:
        order, now = self.order, monotonic()
        shared = self.result if isinstance(self.result, Shared) else None
        tags = shared.terms.tags if shared and isinstance(shared.terms, Storable) else None
        renewing = order.stale is not None and (shared is None or shared.status == 304)
        good = await self._lock.holds(tags, order.seen if renewing else b"")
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
            result = await self._keeper.fetcher.fetch(self.order, self._lock)
            if isinstance(result, Shared):
                return await self._receive(result)
            if isinstance(result, Private):
                self._open = result.response.body if result.response else None
            self._announce(result)
        except Failure as failure:
            self._fail(failure.status, failure.fault)
        except asyncio.CancelledError:
            pass  # kept on the task, its traceback would keep the fill
        except Exception:
            log.exception("a fetch could not be handled")
            self._fail(502, Fault.INTERNAL)

    async def _claim(self) -> Moved | None:
        order = self.order
        locks = not order.alone and self.name == order.key
        if moved := await self._lock.claim(
            self._keeper.patience if locks else 0, self._keeper.lock_deadline
        ):
            return moved
        self.state = State.FETCHING
        self.moved = self.vouched_at = monotonic()
        if self._lock.ticket is not None and order.stale is not None:
            # A 304 would give them a body from before the claim.
            self.vouched_at = self._lock.asked_at
            latest = max((waiter.began for waiter in self.waiters), default=0)
            if latest > self.vouched_at:
                await self.vouch()
            if latest > self.vouched_at:
                return Moved(vary_of(order.key), False)
        return None

    async def _receive(self, shared: Shared) -> None:
        entry, body, terms, buffer = shared.entry, shared.body, shared.terms, self._buffer
        if isinstance(body, StoredBody):  # after a 304
            self._copy = body
        else:
            self._open = body
        if isinstance(terms, Reason):
            self._refuse(terms)
        else:
            self._share(entry)
        self._announce(shared)
        if body.whole:
            buffer.add(body.whole)
        elif body.whole is None and self._copy is None and not await self._stream(shared):
            return
        self._close_response()
        buffer.end()
        if self._passing or isinstance(terms, Reason):
            return
        self.state, pieces = State.UPLOADING, buffer.pieces
        if not entry.renews:
            _complete(entry, pieces)
        if shared.seal is not None:
            entry, pieces = await shared.seal(entry, pieces)
            if pieces is not buffer.pieces:
                _complete(entry, pieces)
        await self._upload(entry, pieces, terms)
        same = pieces is buffer.pieces and entry.body is None
        if same and self._copy is None and self.unstored is None and self.waiters:
            # However slowly the waiters read from here on, it costs this worker no memory.
            self._copy = await self._keeper.fetcher.open(
                self.order.request, self.order.member, entry
            )

    async def _stream(self, shared: Shared) -> bool:
        """False if it ends early, since nobody wants the rest."""
        buffer, body = self._buffer, shared.body
        locked = self._keeper.patience if self.order.request.source else _LOCKED_BODY
        timer = asyncio.get_running_loop().call_later(locked, self._lock.release)
        try:
            async with aclosing(body.read()) as pieces:
                async for piece in pieces:
                    buffer.add(bytes(piece))
                    self.moved, size = monotonic(), max(buffer.size, body.expanded)
                    if self._overflows(size, shared.status) and not await self._spill():
                        return False
                    if buffer.size == shared.entry.length:
                        break
        finally:
            timer.cancel()
        return True

    def _share(self, entry: Entry) -> None:
        options = self.order.member.partition.options
        if self._lock.ticket is None or self._lock.full:
            self.unstored = Reason.STORE_UNAVAILABLE
        elif options.unit == "bytes" and (entry.length or 0) > options.capacity:
            self.unstored = Reason.TOO_LARGE
        self.state = State.STREAMING
        if entry.key != self.name:
            self._keeper.rename(self, entry.key)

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

    async def _upload(self, entry: Entry, pieces: list[bytes], terms: Storable) -> None:
        cache, order, lock = self._keeper.cache, self.order, self._lock
        self._stored = entry  # the policy hears of it before anything is awaited
        self.unstored = await upload(cache, order, entry, pieces, terms, lock.ticket, self.unstored)
        if lock.outage == order.member.returns and order.request.hot:
            cache.keep(order.member, entry, pieces)
        for _ in range(self._uncounted):
            cache.hit(order.member, entry)
        if self.unstored is None and entry.key == order.key:
            self._lock.forget()
        self._keeper.withdraw(self)

    def _fail(self, status: int, fault: Fault) -> None:
        if self.result is None:
            self._announce(Failed(status, fault))
        elif not self._buffer.ended:
            self._keeper.cache.counters.add("uncacheable", Reason.CUT)
            self._keeper.withdraw(self)
        self._buffer.end((status, fault))

    def _finish(self, _: object) -> None:
        """Also runs for a task that was cancelled before it started."""
        if self.result is None:
            self._announce(Moved(vary_of(self.order.key), False))
        self.state, self.task, self._passing = State.DONE, None, True
        self._buffer.end((502, Fault.CUT))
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
        if self._open is not None:
            self._open.close()
            self._open = None


def _complete(entry: Entry, pieces: list[bytes]) -> None:
    entry.length = sum(map(len, pieces))
    entry.body = b"".join(pieces) if entry.length <= CHUNK else None
