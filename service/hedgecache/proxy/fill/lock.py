"""A fill's standing in Redis: the lock that spares other workers the fetch, and its ticket."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from hedgecache.proxy.fill.order import Moved, Order
from hedgecache.semantics.keys import vary_of
from hedgecache.store.link import StoreError
from hedgecache.store.partition import Ticket


class Lock:
    def __init__(self, order: Order, worker: str) -> None:
        self.ticket: Ticket | None = order.begun[1] if order.begun else None
        """None while Redis is unavailable."""
        self.asked_at = 0.0
        """Every purge that had returned by then is older than the ticket."""
        self.has_variants = False
        """Whether other variants of the key are stored."""
        self.full = False
        """Whether Redis has no room for a write."""
        self.outage = -1
        """In which it began, if it has no ticket and nothing has outdated it since."""
        self._order, self._worker = order, worker
        self._deadline = 0  # which tells this lock from any later one of this worker's

    async def claim(self, seconds: float, until: Callable[[Order], float]) -> Moved | None:
        """Waits out any other worker's fill, but only `until` then. 0 seconds takes no lock."""
        order, pause, waited = self._order, 0.002, False
        ttl = max(1, int(seconds * 1000)) if seconds else 0
        while order.member.ticket is not None:
            self.asked_at = monotonic()
            seize = -1 if waited and self.asked_at > until(order) else 1
            try:
                verdict, *rest = await order.member.partition.claim(
                    order.key, b"" if order.alone else order.seen, self._worker, seize * ttl
                )
            except StoreError:
                break
            except asyncio.CancelledError:
                if ttl:  # Redis may grant it yet, and other workers would wait it out
                    order.member.partition.run_unawaited("release", order.key, self._worker, "")
                raise
            if verdict == b"go":
                epoch, purges, self._deadline, self.has_variants, self.full = rest
                self.ticket = Ticket(epoch, int(purges))
                break
            if verdict == b"look":
                return Moved(vary_of(rest[0]), waited)
            await asyncio.sleep(pause)
            pause, waited = min(pause * 1.5, 0.05), True
        if self.ticket is None:
            self.outage = order.member.returns
        return None

    async def holds(self, tags: list[bytes] | None, stamp: bytes) -> bool:
        """Whether no purge since the ticket concerns the key, those tags, or that entry."""
        member = self._order.member
        if self.ticket is not None:
            with suppress(StoreError):
                return bool(await member.partition.vouch(self.ticket, self._order.key, tags, stamp))
        # Nothing is purged without Redis, but it may have been back meanwhile.
        return not member.in_touch and self.outage == member.returns

    def release(self) -> None:
        if self._deadline:
            order = self._order
            order.member.partition.run_unawaited("release", order.key, self._worker, self._deadline)
            self._deadline = 0

    def forget(self) -> None:
        """Storing the entry has released it."""
        self._deadline = 0
