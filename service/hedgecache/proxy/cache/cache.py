"""The cache as one worker sees it: its hot tier, in front of Redis's partitions."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from hedgecache.curator.member import Member
from hedgecache.metrics import Counters
from hedgecache.proxy.cache.hot import Copy, HotTier
from hedgecache.proxy.cache.recent import Pass, Recent, pass_name
from hedgecache.proxy.cache.vary import VaryHints
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.semantics.keys import LF, Vary, has_rivals, request_for, target_of, vary_of
from hedgecache.settings.schema import Settings
from hedgecache.store.entry import STAMP, Entry, decode
from hedgecache.store.link import StoreError
from hedgecache.store.locator import Locator
from hedgecache.store.partition import Partition, partition_of

_MAX_PREFETCHES = 4096
_NOT_IN_REDIS = bytes(STAMP)


@dataclass(slots=True)
class Lookup:
    """What the cache has under a key."""

    member: Member
    key: bytes
    entry: Entry | None
    hot: bool
    passed: Pass | None
    skipped: bool
    """Redis was not asked."""


class Cache:
    def __init__(self, settings: Settings, redis: str, worker: str, counters: Counters) -> None:
        self.redis, self.counters = redis, counters
        self.hot, self.vary = HotTier(settings.hot_size), VaryHints()
        self.passes: Recent[Pass] = Recent()
        self.prefetches: asyncio.Queue[bytes] = asyncio.Queue(_MAX_PREFETCHES)
        self.members: list[Member] = []
        self._variant_hits: dict[bytes, int] = {}
        locator = Locator(redis, settings.redis_timeout)
        for index in range(settings.partitions):
            partition = Partition(settings, locator, index)
            self.members.append(Member(partition, settings, counters, worker, self, self.members))

    def member(self, target: bytes) -> Member:
        members = self.members
        return members[0] if len(members) == 1 else members[partition_of(target, len(members))]

    def hot_copy(self, request: Exchange) -> Copy | None:
        url, now = request.url, request.began
        copy = self.hot.get(url, now)
        if copy is None and (vary := self.vary.get(url)):
            return self.hot.get(request.key(vary), now)
        return copy

    async def look_up(self, request: Exchange, key: bytes, thorough: bool) -> Lookup:
        """Unless `thorough`, Redis is spared a busy key that it has lately never had."""
        member, name, now = self.member(request.target), pass_name(key, request), time.monotonic()
        copy, passed, entry = self.hot.get(key, now), self.passes.get(name), None
        skipped = not thorough and passed is not None and now < passed.absent_until
        if copy is None and not skipped:
            entry = await self.read(member, key, request.hot)
            if entry is None and member.graced:  # the read may be what found Redis gone
                copy = self.hot.get(key, time.monotonic())
            if passed := self.passes.get(name):
                passed.looked(entry is not None, now)
        return Lookup(member, key, copy.entry if copy else entry, copy is not None, passed, skipped)

    async def stored_vary(self, request: Exchange, member: Member) -> Vary | None:
        """What the URL's entries vary on, if it has any."""
        with suppress(StoreError):
            if member.ticket is not None and (
                key := await member.partition.any_variant(request.url)
            ):
                return vary_of(key)
        return None

    async def read(self, member: Member, key: bytes, hot: bool = True) -> Entry | None:
        """From Redis. Whatever is amiss, it is a miss."""
        if (ticket := member.ticket) is None:
            return None
        try:
            # After a stall, the epoch may have ended, and purges no longer find its entries.
            stalled = time.monotonic() >= member.trusted_until
            if stalled and await member.partition.epoch() != ticket.epoch:
                return None
            value = await member.partition.get(key)
        except StoreError:
            member.hurry()  # so that any grace begins now
            return None
        if value is None or member.ticket is None:
            return None
        entry = decode(key, value, time.time())
        if entry is None:
            self.counters.add("corrupt_entries")
            member.partition.run_unawaited("discard", key, value[:STAMP])
        elif not value.startswith(member.ticket.epoch):
            return None
        elif hot and entry.body is not None and self.hot.largest:
            self.hot.add(entry, member)
        return entry

    def keep(self, member: Member, entry: Entry, pieces: list[bytes]) -> None:
        """In the hot tier alone, which is emptied when Redis is back."""
        if member.graced and entry.length == sum(map(len, pieces)) <= self.hot.largest:
            self.hot.add(replace(entry, body=b"".join(pieces), stamp=_NOT_IN_REDIS), member)

    def discard(self, member: Member, entry: Entry, corrupt: bool = False) -> None:
        self.counters.add("corrupt_entries", "", corrupt)
        self.hot.forget(entry.key)
        member.partition.run_unawaited("discard", entry.key, entry.stamp)

    def hit(self, member: Member, entry: Entry) -> None:
        member.hit(key := entry.key, entry.charge)
        if LF in key and not key.endswith(b"\n#"):  # which only a form, and no header, gives
            self._variant_hits[key] = self._variant_hits.get(key, 0) + 1

    def report_variants(self) -> None:
        """Tells Redis of their hits, so that the least used goes when a URL has too many."""
        hits, self._variant_hits = self._variant_hits, {}
        for key in filter(has_rivals, hits):
            self.member(target_of(key)).partition.touch(key, hits[key])

    # What the members call.

    def forget(self, keys: Sequence[bytes]) -> None:
        for key in keys:
            self.hot.forget(key)

    def forget_all(self) -> None:
        self.hot.clear()

    def prefetch(self, key: bytes) -> bool:
        if self.prefetches.full() or request_for(key) is None:
            return False
        self.prefetches.put_nowait(key)
        return True
