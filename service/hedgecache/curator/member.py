"""A worker's place in one partition: its heartbeat, what it reports, and the news it acts on."""

import asyncio
import logging
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

from hedgecache.curator.accesses import REQUESTED, UPLOADED, Access
from hedgecache.curator.curator import Curator
from hedgecache.curator.lease import Lease
from hedgecache.curator.room import Room
from hedgecache.errors import UserError
from hedgecache.metrics import Counters, PartitionReport
from hedgecache.settings.schema import Settings
from hedgecache.store.link import StoreError
from hedgecache.store.partition import Partition, Ticket, pack, unpack
from hedgecache.store.purge import EVERYTHING, Purge, remove, settle
from hedgecache.store.sync import TRUST, Heartbeat, News

log = logging.getLogger(__name__)

_BUSY_PAUSE, _IDLE_PAUSE, _RETRY_PAUSE = 0.01, 0.1, 0.25
_MAX_OUTBOX = 2**21
_FULL_BATCH = 2**16
_MAX_OWED = 2**24
"""Bytes of memory, which is about 50,000 URLs."""
_OWED_OVERHEAD = 300


class Copies(Protocol):
    """What a worker holds of a partition outside Redis."""

    def forget(self, keys: Sequence[bytes]) -> None: ...
    def forget_all(self) -> None: ...
    def prefetch(self, key: bytes) -> bool: ...


class Member:
    def __init__(
        self,
        partition: Partition,
        settings: Settings,
        counters: Counters,
        worker: str,
        copies: Copies,
        fellows: list["Member"],
    ) -> None:
        self.partition = partition
        self.ticket: Ticket | None = None
        """From the latest sync. None while the partition is unavailable."""
        self.trusted_until = 0.0
        """On the monotonic clock: until when copies may be served."""
        self.returns = 0
        """How often Redis has become available."""
        self._grace, self._grace_until = settings.outage_grace, 0.0
        self.lease = Lease(
            partition,
            worker,
            lambda: Curator(partition, settings, counters, copies.forget, copies.prefetch),
            self._room_for_leases,
        )
        self._counters, self._worker = counters, worker
        self._copies, self._fellows = copies, fellows
        self._heartbeat = Heartbeat(partition, settings, worker)
        self._room = Room(partition)
        self._news: News | None = None
        self._applied = 0
        self._outbox: list[Access] = []
        self._outbox_size = 0
        self._owed: set[Purge] = set()
        self._owed_size = 0
        self._wake = asyncio.Event()

    @property
    def curator(self) -> Curator | None:
        """Set while this worker is the curator."""
        return self.lease.curator

    @property
    def workers(self) -> int:
        """On all nodes."""
        return self._news.workers if self._news else 1

    @property
    def in_touch(self) -> bool:
        """The link may know of an outage before the next sync does."""
        return self.ticket is not None and self.partition.link.up

    @property
    def graced(self) -> bool:
        """Redis is away, and this worker still serves and fills its hot tier."""
        return self.ticket is None and time.monotonic() < self.trusted_until

    def hit(self, key: bytes, charge: int) -> None:
        if (curator := self.lease.curator) is not None:
            curator.hit(key, charge)
        else:
            self.report(key, charge, REQUESTED)

    def report(self, key: bytes, charge: int, flags: int) -> None:
        """An access that came with no upload."""
        if (curator := self.lease.curator) is not None:
            curator.access(key, charge, flags)
        elif self._outbox_size > _MAX_OUTBOX or self.ticket is None:
            self.count_dropped(1)
        else:
            self._outbox.append((key, charge, flags))
            self._outbox_size += len(key) + 8
            if self._outbox_size > _FULL_BATCH:
                self._wake.set()

    def count_dropped(self, accesses: int) -> None:
        self._counters.add("dropped_accesses", "", accesses)

    async def invalidate(self, purge: Purge) -> bool:
        """False if Redis missed it. It is then made up for before anything is served again."""
        try:
            _, change = await remove(self.partition, purge)
        except StoreError:
            self._owe(purge)
            return False
        if change:
            self.hurry()
            with suppress(StoreError):
                await settle(self.partition, change)
        return True

    def _owe(self, purge: Purge) -> None:
        if purge not in self._owed:
            self._owed_size += _OWED_OVERHEAD + len(purge.start)
            self._owed.add(purge)
        if self._owed_size > _MAX_OWED:
            self._owed = {EVERYTHING}
        self.ticket, self.trusted_until = None, self._grace_until
        self._wake.set()

    def hurry(self) -> None:
        self._wake.set()

    async def join(self) -> None:
        """Connect and sync. If that wins the lease, also wait until the policy is restored."""
        await self.partition.connect()
        await self._sync()
        while self.lease.restoring:
            await asyncio.sleep(0.005)
            await self._sync()

    async def run(self) -> None:
        pause, trouble = _IDLE_PAUSE, ""
        while True:
            try:
                if trouble:
                    await self.partition.link.close()  # the server may no longer be the right one
                    await self.partition.connect()
                self._wake.clear()
                busy = await self._sync()
            except (StoreError, UserError) as error:
                self.lease.lose()
                self.ticket, self.trusted_until = None, self._grace_until
                if not trouble or (isinstance(error, UserError) and str(error) != trouble):
                    log.error("partition %d is unavailable: %s", self.partition.index, error)
                self._counters.add("redis_errors")
                await asyncio.sleep(_RETRY_PAUSE if trouble else 0)
                trouble = str(error)
                continue
            if trouble:
                log.info("partition %d is available again", self.partition.index)
            pause, trouble = _BUSY_PAUSE if busy else min(pause * 1.5, _IDLE_PAUSE), ""
            timer = asyncio.get_running_loop().call_later(pause, self._wake.set)
            await self._wake.wait()
            timer.cancel()

    async def leave(self) -> None:
        """Save the policy for the next curator. `run` must be running, to keep the lease."""
        await self.lease.retire(save=True)

    async def close(self) -> None:
        """Hand over the last accesses, any owed invalidations, and the lease."""
        await self.lease.retire(save=False)
        with suppress(StoreError, UserError):
            if self._owed:
                await self.partition.connect()
            if self._outbox or self._owed:
                await self._sync()
        with suppress(StoreError):
            await self.partition.run("resign", self._worker, "leave")
        await self.partition.link.close()

    def describe(self) -> PartitionReport:
        news = self._news
        if news is None or self.ticket is None:
            grace = max(0, self.trusted_until - time.monotonic())
            return PartitionReport(False, False, 0, 0, 0, None, grace=grace)
        report = PartitionReport(True, news.has_curator, news.objects, news.bytes_, news.lag, None)
        report.full = self._room.lacking(self._counters)
        if self.curator is not None:
            policy = self.curator.policy
            report.weights, report.leader = list(policy.hedge.weights), policy.guard.leader
        return report

    async def _sync(self) -> bool:
        """One heartbeat. Returns whether other workers are active."""
        while self._owed:
            await self._pay([self._owed.pop() for _ in range(min(100, len(self._owed)))])
        self._owed_size = 0
        began, epoch = time.monotonic(), self.ticket.epoch if self.ticket else b""
        outbox, self._outbox, self._outbox_size = self._outbox, [], 0
        token = self.curator.token if self.curator else b""
        try:
            news = self._news = await self._heartbeat.beat(
                epoch, self._applied, self.lease.wanted, token, pack(outbox) if outbox else b""
            )
        except (StoreError, UserError):
            self.count_dropped(len(outbox))
            raise
        if not news.reported:
            self.count_dropped(len(outbox))
        self._apply_changes(news, continuous=news.ticket.epoch == epoch)
        if not self._owed:
            self.returns += self.ticket is None
            self.ticket = news.ticket
            if self._applied == news.latest:
                self.trusted_until = began + TRUST
                self._grace_until = self._grace and self.trusted_until + self._grace
        self.lease.follow(news)
        if self.curator is not None:
            self._apply_accesses(self.curator, news)
        return news.workers > 1 and bool(outbox or news.accesses or news.changes)

    async def _pay(self, purges: list[Purge]) -> None:
        """They have left `_owed`, so one that is owed again meanwhile is carried out again."""
        try:
            jobs = [remove(self.partition, purge) for purge in purges]
            for outcome in await asyncio.gather(*jobs, return_exceptions=True):
                if isinstance(outcome, BaseException):
                    raise outcome
        except BaseException:
            self._owed.update(purges)
            raise

    def _apply_changes(self, news: News, continuous: bool) -> None:
        following = news.changes[0][0] - 1 if news.changes else news.latest
        if not continuous or following != self._applied:
            self._copies.forget_all()
            self._applied = news.latest
        for number, kind, items in news.changes:
            if kind in (b"gone", b"changed"):  # the others are for the first release's fetches
                self._copies.forget(items)
            if kind == b"gone" and self.curator is not None:
                self.curator.gone(items)
            self._applied = max(self._applied, number)
            if kind != b"changed" or self._applied < news.latest - len(news.changes):
                self._wake.set()  # a purge is waiting to hear from us, or more is to be read

    def _apply_accesses(self, curator: Curator, news: News) -> None:
        for batch in news.accesses:
            for key, charge, flags, *_ in unpack(batch):  # a later release may say more
                if flags == REQUESTED:
                    curator.hit(key, charge)
                elif not curator.access(key, charge, flags) and flags & UPLOADED:
                    curator.uploaded(key)
        if news.backlog:
            self._wake.set()
        else:
            curator.caught_up.set()

    def _room_for_leases(self, workers: int) -> int:
        # Rounded up, so that every partition finds a worker with room for it.
        share = math.ceil(len(self._fellows) / workers)
        return share - sum(member.lease.held for member in self._fellows)
