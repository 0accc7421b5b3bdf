"""What two responses are compared by, taken from a body as it passes or from an entry."""

import zlib
from collections.abc import Callable
from contextlib import aclosing, closing, suppress

import brotli
from xxhash import xxh3_64

from hedgecache.curator.member import Member
from hedgecache.proxy.advising.budget import Budget
from hedgecache.proxy.messages.body import Body, Pieces
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.messages.response import Response
from hedgecache.semantics.codings import BROTLI, GZIP, coding_of
from hedgecache.store.entry import CHUNK, Entry
from hedgecache.store.link import StoreError

LARGEST = 2**21
"""Of a body that is compared, once decoded."""


class Digest:
    """Of a status and a decoded body. The query that a redirect passes on is left out."""

    def __init__(self, head: Head, query: bytes = b"", sets_cookie: bool = False) -> None:
        location = head.fields.get(b"location", b"").removesuffix(b"?" + query)
        self._state = xxh3_64(b"%d %d %b\n" % (head.status, sets_cookie, location))
        self.wants_body = head.status < 300
        """The text of an error or a redirect often repeats the URL."""
        coding = coding_of(head.fields)
        self._gzip = zlib.decompressobj(16 + zlib.MAX_WBITS) if coding == GZIP else None
        self._brotli = brotli.Decompressor() if coding == BROTLI else None
        self._room = LARGEST if coding and (head.length or 0) <= LARGEST else -1

    @property
    def failed(self) -> bool:
        return self.wants_body and self._room < 0

    def feed(self, data: bytes) -> None:
        if self._room < 0 or not self.wants_body:
            return
        try:
            if self._gzip is not None:
                data = self._gzip.decompress(data, self._room + 1)
            elif self._brotli is not None:
                data = self._brotli.process(data, output_buffer_limit=self._room + 1)
        except (zlib.error, brotli.error):
            self._room = -1
        self._room -= len(data)
        self._state.update(data)

    def result(self) -> bytes | None:
        """None unless the body was whole and sound."""
        gzip, br = self._gzip, self._brotli
        cut = (gzip and (not gzip.eof or gzip.unused_data)) or (br and not br.is_finished())
        return None if self.failed or (self.wants_body and cut) else self._state.digest()


class Tap(Body):
    """The same body. If it is read from end to end, its digest is handed to `done`."""

    def __init__(
        self, of: Response, digest: Digest, budget: Budget, done: Callable[[bytes | None], None]
    ) -> None:
        self._body, self._left, self._budget, self._done = of.body, of.head.length, budget, done
        self._digest: Digest | None = digest

    @property
    def whole(self) -> bytes | None:  # type: ignore[override]
        return self._body.whole

    async def read(self, start: int = 0, stop: int | None = None) -> Pieces:
        digest, self._digest = None if start or stop is not None else self._digest, None
        async with aclosing(self._body.read(start, stop)) as pieces:
            async for piece in pieces:
                if digest is not None and not digest.failed:
                    self._left = self._left and self._left - len(piece)
                    with self._budget:
                        digest.feed(bytes(piece))
                        if self._left == 0:  # a client that has it all may leave at once
                            self._done(digest.result())
                            digest = None
                yield piece
        if digest is not None:
            with self._budget:
                self._done(digest.result())

    def close(self) -> None:
        """A fill's body may have become whole, and been sent without a read."""
        if self._digest is not None and (whole := self.whole) is not None:
            with self._budget:
                self._digest.feed(whole)
                self._done(self._digest.result())


async def digest_of(entry: Entry, query: bytes, member: Member, budget: Budget) -> bytes | None:
    digest = Digest(Head(entry.stored.status, entry.stored.lines, entry.length), query)
    if entry.slice_size or digest.failed:
        return None
    chunks: list[bytes | None] = [entry.body]
    if entry.body is None and (body := await member.partition.bodies.open(entry)) is not None:
        numbers = range(-(-(entry.length or 0) // CHUNK))
        with closing(body), suppress(StoreError):
            if all(map(entry.has_chunk, numbers, found := await body.chunks(numbers))):
                chunks = found
    if None in chunks:
        return None
    with budget:
        for chunk in filter(None, chunks):
            digest.feed(chunk)
        return digest.result()
