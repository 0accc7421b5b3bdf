"""One partition's keys in Redis. docs/architecture.md describes the layout."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from typing import Any, NamedTuple
from zlib import crc32

import msgpack

from hedgecache.semantics.keys import target_of
from hedgecache.settings.schema import Settings
from hedgecache.store.bodies import Bodies
from hedgecache.store.cluster import absent_beside
from hedgecache.store.entry import Entry, encode
from hedgecache.store.evictions import Evictions
from hedgecache.store.link import Argument, Batch, Link, Reply
from hedgecache.store.locator import Locator
from hedgecache.store.scripts import DIGESTS, SOURCES

SLACK = 0.1
"""Writes are skipped while a partition is more than this share over its budget."""
ANY_PURGE = b"*"

_PACKER = msgpack.Packer(use_bin_type=False)


class Ticket(NamedTuple):
    """Taken before a fetch. It lets `put` refuse a response that a purge has overtaken."""

    epoch: bytes
    purges: int


def partition_of(target: bytes, partitions: int) -> int:
    """All hosts and variants of a target lie together, so that one step can purge them."""
    return crc32(target) % partitions


def purge_bucket(name: bytes) -> bytes:
    """Purges are remembered by a hash of their target or tag, which bounds that table."""
    return b"%d" % (crc32(name) % 4093)


def pack(value: object) -> bytes:
    """msgpack as Redis's Lua reads it, which is without the binary type."""
    packed: bytes = _PACKER.pack(value)
    return packed


def unpack(packed: bytes) -> Any:
    return msgpack.unpackb(packed, raw=True)


class Partition:
    def __init__(self, settings: Settings, locator: Locator, index: int) -> None:
        self.index = index
        self.options = settings.partition_options(index)
        self.prefix = f"{{{settings.namespace}:{index}}}:".encode()
        self._state = self.prefix + b"state"
        self._entries = self.prefix + b"e:"
        self._limits = (self.options.unit, self.options.capacity * (1 + SLACK))
        self._max_variants = settings.max_variants
        self._connecting = asyncio.Lock()
        self.link = Link(locator, self._state, settings.redis_timeout)
        self.bodies = Bodies(self.link, self.prefix + b"b:", self._script("pin"))
        # Room is made before it is filled, and reads see the writes of their own loop turn.
        self._evictions = Evictions(self.link, self._script("evict"))
        self._puts = Batch(1, self._script("put"), 16)
        self._claims = Batch(2, self._script("claim"), 100)
        self._touches = Batch(0, self._script("touch"), 100)
        self._gets = Batch(3, ("MGET",), 250)

    async def connect(self) -> None:
        """Unless connected already."""
        async with self._connecting:
            if not self.link.up:
                await self.link.connect(SOURCES.values())

    def _script(self, name: str) -> tuple[Argument, ...]:
        return "EVALSHA", DIGESTS[name], 2, self._state, absent_beside(self._state)

    def run(self, script: str, *arguments: Argument) -> Reply:
        return self.link.call(*self._script(script), *arguments)

    def run_unawaited(self, script: str, *arguments: Argument) -> None:
        self.link.send(*self._script(script), *arguments)

    def epoch(self) -> Reply:
        return self.link.call("HGET", self._state, "epoch")

    def get(self, key: bytes) -> Reply:
        return self.link.call_in(self._gets, self._entries + key)

    def claim(self, key: bytes, seen: bytes, worker: str, milliseconds: int) -> Reply:
        """The reply is `go` and a ticket, `wait`, or `look` and a key that is now stored."""
        return self.link.call_in(self._claims, key, seen, worker, milliseconds)

    def touch(self, key: bytes, hits: int) -> None:
        self.link.send_in(self._touches, key, hits)

    def vouch(
        self, ticket: Ticket, key: bytes, tags: list[bytes] | None, stamp: bytes = b""
    ) -> Reply:
        """The reply is true if no purge since the ticket concerns the key, or those tags."""
        return self.run("vouch", *ticket, key, b"" if tags is None else pack(tags), stamp)

    async def put(
        self,
        entry: Entry,
        tags: list[bytes],
        useful_until: float,
        ticket: Ticket,
        token: bytes,
        access: bytes,
    ) -> bytes:
        """Unless `token` is the curator's, `access` goes to the curator in the same step.

        The reply is `stored`, `unreported` if only the access found no room, `superseded` if
        another revalidation came first, or else a `Reason`.
        """
        record = pack((entry.charge, int(useful_until) + 1, entry.body_id, tags))
        buckets = [ANY_PURGE, *map(purge_bucket, (target_of(entry.key), *tags))]
        terms = pack((*ticket, buckets, *self._limits, self._max_variants, entry.renews))
        value = encode(entry, ticket.epoch)
        verdict = b"again"  # the script had done its share of work
        while verdict == b"again":
            await self._evictions.finished()
            verdict = await self.link.call_in(
                self._puts, entry.key, value, record, token, access, terms
            )
        return verdict

    async def any_variant(self, url: bytes) -> bytes | None:
        """The key of one of that URL's entries."""
        span = (b"[" + url, b"(" + url + b"\v", "LIMIT", 0, 1)
        keys = await self.link.call("ZRANGEBYLEX", self.prefix + b"index", *span)
        return keys[0] if keys else None

    def evict(self, token: bytes, keys: Sequence[Any]) -> None:
        self._evictions.add(token, keys)

    async def audit(self, token: bytes, cursor: bytes) -> tuple[bytes, list[tuple[bytes, int]]]:
        """The next cursor, which is empty at the end, and a page of keys with their charges."""
        cursor, *page = await self.run("audit", token, cursor, time.time())
        return cursor, list(zip(page[::2], page[1::2], strict=True))

    async def absent(self, keys: Sequence[Any]) -> list[bytes]:
        records = await self.link.call("HMGET", self.prefix + b"records", *keys)
        return [key for key, record in zip(keys, records, strict=True) if record is None]

    async def sweep(self, token: bytes) -> None:
        cursor = b"0"
        while (cursor := await self.run("sweep", token, cursor)) != b"0":
            await asyncio.sleep(0.005)

    async def write_checkpoint(self, token: bytes, pieces: AsyncIterator[bytes]) -> bool:
        number = 0
        async for piece in pieces:
            if not await self.run("checkpoint", token, number, piece):
                return False
            number += 1
        return bool(await self.run("checkpoint", token, number, b""))

    async def read_checkpoint(self) -> AsyncGenerator[bytes, None]:
        name, number = self.prefix + b"checkpoint", 0
        if await self.link.call("TYPE", name) != b"list":
            return
        while piece := await self.link.call("LINDEX", name, number):
            yield piece
            number += 1
