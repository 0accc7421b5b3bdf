"""Purging, in bounded steps, and then waiting until no worker can serve what was purged."""

import asyncio
import time
from dataclasses import dataclass
from typing import Literal, Self

from hedgecache.store.entry import encode_purge_time
from hedgecache.store.link import StoreError
from hedgecache.store.partition import ANY_PURGE, Partition, partition_of, purge_bucket
from hedgecache.store.sync import LAYOUT, LEASE, TRUST

_PATIENCE = TRUST * 1.05
_PATIENCE_MS = int(_PATIENCE * 1000)


@dataclass(frozen=True)
class Purge:
    kind: Literal["url", "prefix", "tag"]
    start: bytes
    """What the matching members of the key index, or of the tag index, begin with."""
    host: bytes = b""
    soft: bool = False
    rest: bytes = b""
    """If set, they go on from a prefix with any one path segment, and then with this."""

    @classmethod
    def url(cls, target: bytes, host: bytes = b"", soft: bool = False) -> Self:
        return cls("url", b"%b %b " % (target, host) if host else target + b" ", soft=soft)

    @classmethod
    def tag(cls, tag: bytes, soft: bool = False) -> Self:
        return cls("tag", tag + b" ", soft=soft)

    @property
    def name(self) -> bytes:
        return self.start.partition(b" ")[0]

    def partitions(self, count: int) -> range | list[int]:
        return [partition_of(self.name, count)] if self.kind == "url" else range(count)


EVERYTHING = Purge("prefix", b"")


async def remove(partition: Partition, purge: Purge) -> tuple[int, int]:
    """Returns the number of entries purged, and the change that `settle` must wait for."""
    bucket = ANY_PURGE if purge.kind == "prefix" else purge_bucket(purge.name)
    soft = encode_purge_time(time.time()) if purge.soft else b""
    terms = purge.kind, purge.start, purge.rest, purge.host, soft, bucket, LAYOUT, _PATIENCE_MS
    total, cursor, change = 0, b"", 0
    while cursor is not None:
        count, cursor, latest = await partition.run("purge", cursor, *terms)
        total, change = total + count, latest or change
    return total, change


async def settle(partition: Partition, change: int) -> None:
    """Wait until every worker has applied a change, or has stopped trusting its hot tier."""
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        if not await partition.run("lagging", change, _PATIENCE_MS):
            return
        await asyncio.sleep(0.003)


async def confirm(partition: Partition, change: int) -> None:
    """Time settles nothing for a worker with an outage grace. It must be heard from."""
    since, unheard = await partition.run("unheard", change, "")
    deadline = time.monotonic() + LEASE
    while unheard:
        if time.monotonic() > deadline:
            raise StoreError(
                f"the entries are gone, but {unheard} of the workers cannot be reached, and may"
                " serve their own copies until their outage grace ends"
            )
        await asyncio.sleep(0.005)
        _, unheard = await partition.run("unheard", change, since)
