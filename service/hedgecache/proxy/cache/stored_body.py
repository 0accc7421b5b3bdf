"""Reading a large body from the body store, a few chunks at a time."""

from collections.abc import Awaitable, Callable
from contextlib import aclosing, closing, suppress
from dataclasses import dataclass, replace

from hedgecache.curator.member import Member
from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.messages.body import Body, Pieces
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.failure import Failure, Fault
from hedgecache.store.bodies import OpenBody
from hedgecache.store.entry import CHUNK, Entry
from hedgecache.store.link import StoreError

_AT_ONCE = 2


@dataclass(eq=False)
class StoredBody(Body):
    """Any number of readers may use it at once, each wherever it likes."""

    _cache: Cache
    _member: Member
    _entry: Entry
    _body: OpenBody
    _request: Exchange
    _fetch_again: Callable[[Exchange, Entry], Awaitable[Body]]

    def __post_init__(self) -> None:
        self.whole = None

    def close(self) -> None:
        self._body.close()

    async def read(self, start: int = 0, stop: int | None = None) -> Pieces:
        length, hot = self._entry.length or 0, self._cache.hot
        stop = length if stop is None else stop
        warming = self._request.hot and stop - start == length
        warming = warming and hot.reserve(self._entry.key, length)
        kept, offset = [], start - start % CHUNK
        try:
            async with aclosing(self._chunks(range(start // CHUNK, -(-stop // CHUNK)))) as chunks:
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

    async def _chunks(self, numbers: range) -> Pieces:
        entry = self._entry
        with suppress(StoreError):
            while numbers:
                chunks = await self._body.chunks(numbers[:_AT_ONCE])
                if not all(map(entry.has_chunk, numbers, chunks)):
                    self._cache.discard(self._member, entry, corrupt=None not in chunks)
                    break
                for chunk in filter(None, chunks):
                    yield chunk
                numbers = numbers[_AT_ONCE:]
        if not numbers:
            return
        # The store failed in mid-body. The checksums prove whether the origin has the same bytes.
        with closing(await self._fetch_again(self._request, entry)) as body:
            for number in numbers:
                span = number * CHUNK, min((number + 1) * CHUNK, entry.length or 0)
                chunk = b"".join([piece async for piece in body.read(*span)])
                if not entry.has_chunk(number, chunk):
                    raise Failure(502, Fault.CHANGED, "Redis lost it, and the origin's differs")
                yield chunk
