"""Reading a large body from Redis, a few chunks at a time."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace
from typing import Self

from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.fill.order import Order
from hedgecache.proxy.messages.response import Body
from hedgecache.proxy.origin.origins import Origin
from hedgecache.proxy.origin.response import OriginError
from hedgecache.semantics.validation import CLIENT_CONDITIONS
from hedgecache.store.entry import CHUNK, Entry
from hedgecache.store.link import StoreError

_AT_ONCE = 2


class StoredBody(Body):
    """Any number of readers may use it at once."""

    def __init__(self, cache: Cache, order: Order, entry: Entry, origin: Origin) -> None:
        self.whole = None
        self._warms = order.may_warm(cache.hot.largest)
        self._cache, self._member, self._entry = cache, order.member, entry
        self._origin, self._request = None if order.part or entry.coding else origin, order.request

    @classmethod
    async def open(cls, cache: Cache, order: Order, entry: Entry, origin: Origin) -> Self | None:
        """Pins the body, so that it outlasts an eviction or a new edition. None if it is lost."""
        body = cls(cache, order, entry, origin)
        try:
            if await order.member.partition.run("pin", entry.body_id, 1):
                return body
        except StoreError:
            pass
        except asyncio.CancelledError:
            body.close()
            raise
        cache.discard(order.member, entry)
        return None

    def close(self) -> None:
        self._member.partition.run_unawaited("pin", self._entry.body_id, -1)

    async def read(self, start: int = 0, stop: int | None = None) -> AsyncGenerator[bytes, None]:
        length, hot = self._entry.length or 0, self._cache.hot
        stop = length if stop is None else stop
        warming = self._warms and stop - start == length and hot.reserve(self._entry.key, length)
        kept, offset = [], start - start % CHUNK
        try:
            async with aclosing(self._chunks(start // CHUNK, -(-stop // CHUNK))) as chunks:
                async for chunk in chunks:
                    if warming:
                        kept.append(chunk)
                        if offset + len(chunk) == length:
                            await self._warm(b"".join(kept))
                    yield chunk[max(0, start - offset) : stop - offset]
                    offset += CHUNK
        finally:
            if warming:
                hot.unreserve(self._entry.key)

    async def _warm(self, body: bytes) -> None:
        current = await self._cache.read(self._member, self._entry.key)
        if current is not None and current.body_id == self._entry.body_id:
            self._cache.hot.add(replace(current, body=body), self._member)

    async def _chunks(self, number: int, end: int) -> AsyncGenerator[bytes, None]:
        partition, entry = self._member.partition, self._entry
        while number < end:
            try:
                chunks = await partition.get_chunks(entry, range(number, end)[:_AT_ONCE])
            except StoreError:
                break
            if not all(entry.has_chunk(number + i, chunk) for i, chunk in enumerate(chunks)):
                self._cache.discard(self._member, entry, corrupt=None not in chunks)
                break
            for chunk in chunks:
                yield chunk
            number += len(chunks)
        if number < end:
            async with aclosing(self._from_origin(number, end)) as rest:
                async for chunk in rest:
                    yield chunk

    async def _from_origin(self, first: int, end: int) -> AsyncGenerator[bytes, None]:
        """Redis failed in mid-body. The checksums prove whether the origin has the same bytes."""
        if self._origin is None:
            raise OriginError(502, "cut")
        response = await self._origin.send(self._request, None, CLIENT_CONDITIONS, [])
        held = bytearray()
        try:
            for number in range(end):
                while len(held) < CHUNK and (piece := await response.read()):
                    held += piece
                chunk = bytes(held[:CHUNK])
                del held[:CHUNK]
                if not self._entry.has_chunk(number, chunk):
                    raise OriginError(502, "cut")
                if number >= first:
                    yield chunk
        finally:
            response.close()
