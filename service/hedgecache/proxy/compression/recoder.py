"""From one content coding to another, in steps that are short and small whatever the input."""

import asyncio
import logging
import zlib
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing
from weakref import WeakSet

import brotli
from xxhash import xxh3_64

from hedgecache.proxy.messages.body import WHOLE, Body, Pieces, Stream
from hedgecache.proxy.messages.failure import Failure, Fault
from hedgecache.semantics.codings import BROTLI, GZIP, IDENTITY

log = logging.getLogger(__name__)

STEP = 2**16
"""Compressing this much takes a millisecond or two."""
SEEK_STEP = 2**18
"""After so much text all is flushed, and gzip starts afresh. Entries' seek points rely on it."""
MID_GZIP = b"mid-gzip"
"""As a source: gzip from one of those points on."""
_GZIP_WINDOW = 16 + zlib.MAX_WBITS
_GZIP_MAGIC = b"\x1f\x8b"


def _corrupt() -> Failure:
    log.warning("a response was cut off, because its compressed body is corrupt or unfinished")
    return Failure(502, Fault.BAD_RESPONSE)


class _Plain:
    def decode(self, data: bytes) -> Iterator[bytes]:
        for start in range(0, len(data), STEP):
            yield data[start : start + STEP]

    def ended(self) -> bool:
        return True


class _Gunzip(_Plain):
    """A gzip body may have several members. What else follows one is ignored, as in browsers."""

    def __init__(self, window: int = _GZIP_WINDOW) -> None:
        self._member, self._after = zlib.decompressobj(window), b"" if window > 0 else b"end"

    def decode(self, data: bytes) -> Iterator[bytes]:
        for rest in super().decode(data):
            while True:
                if self._member.eof:
                    rest = self._after + rest
                    if not rest.startswith(_GZIP_MAGIC):
                        self._after = rest[:2]
                        break
                    self._member, self._after = zlib.decompressobj(_GZIP_WINDOW), b""
                yield (plain := self._member.decompress(rest, STEP))
                rest = self._member.unused_data or self._member.unconsumed_tail
                if not rest and len(plain) < STEP:
                    break

    def ended(self) -> bool:
        return self._member.eof


class _Unbrotli(_Plain):
    def __init__(self) -> None:
        self._state = brotli.Decompressor()

    def decode(self, data: bytes) -> Iterator[bytes]:
        while plain := self._state.process(data, output_buffer_limit=STEP // 2):
            yield from super().decode(plain)
            data = b""
            if self.ended():
                return

    def ended(self) -> bool:
        return bool(self._state.is_finished())


_DECODERS: dict[bytes, Callable[[], _Plain]] = {IDENTITY: _Plain, GZIP: _Gunzip, BROTLI: _Unbrotli}
_DECODERS[MID_GZIP] = lambda: _Gunzip(-zlib.MAX_WBITS)
_making_brotli: WeakSet["Recoder"] = WeakSet()


class Recoder:
    """With the same coding on both sides, the bytes pass unchanged, but are checked.

    A `steady` one always encodes, and makes the same bytes of a text however that arrives.
    """

    def __init__(self, source: bytes, target: bytes, steady: bool = False) -> None:
        self.plain_length, self.steady, self.repeatable = 0, steady, True
        self.seek_points: list[int] = []
        self.plain_hash = xxh3_64()
        self._decoder, self._unchanged = _DECODERS[source](), source == target and not steady
        self._fed, self._flushed, self._made, self._block = False, 0, 0, b""
        self._brotli = self._gzip = None
        if target == BROTLI and not self._unchanged:
            # These grow to 5, 0.9 and 0.3 MiB, so a crowd of slow bodies gets the lighter ones.
            others = 0 if steady else len(_making_brotli)
            quality, window = (5, 20) if others < 16 else (5, 16) if others < 128 else (1, 16)
            self._brotli, self.repeatable = (
                brotli.Compressor(quality=quality, lgwin=window),
                others < 16,
            )
            _making_brotli.add(self)
        elif target == GZIP and not self._unchanged:
            self._gzip = zlib.compressobj(6, wbits=_GZIP_WINDOW)

    def feed(self, data: bytes) -> Iterator[bytes]:
        """One item for each step of work. Many are empty."""
        self._fed = self._fed or bool(data)
        try:
            for plain in self._decoder.decode(data):
                room = STEP - self.plain_length % STEP
                self.plain_length += len(plain)
                self.plain_hash.update(plain)
                if self._brotli is None and self._gzip is None:
                    yield b"" if self._unchanged else plain
                    continue
                self._block += plain[:room]
                if len(plain) >= room:
                    output = self._encode((self.plain_length - len(plain) + room) % SEEK_STEP == 0)
                    self._block = plain[room:]
                    yield output
        except (zlib.error, brotli.error):
            raise _corrupt() from None
        if self._unchanged:
            yield data

    def _encode(self, flush: bool) -> bytes:
        block, self._block = self._block, b""
        if self._brotli is not None:
            return bytes(self._brotli.process(block) + (self._brotli.flush() if flush else b""))
        assert self._gzip is not None
        output = self._gzip.compress(block) + (
            self._gzip.flush(zlib.Z_FULL_FLUSH) if flush else b""
        )
        self._made += len(output)
        self.seek_points += [self._made] * flush
        return output

    def flush(self) -> bytes:
        """What a client needs to decode all that was fed."""
        if self._flushed == self.plain_length or not (encoder := self._brotli or self._gzip):
            return b""
        self._flushed, self.repeatable = self.plain_length, False
        output = self._encode(False)
        more: bytes = encoder.flush(zlib.Z_SYNC_FLUSH) if self._gzip else encoder.flush()
        self._made += len(more)
        return output + more

    def finish(self) -> bytes:
        if self._fed and not self._decoder.ended():
            raise _corrupt()
        last = b""
        if self._brotli is not None:
            last = self._encode(False) + self._brotli.finish()
        elif self._gzip is not None:
            last = self._encode(False) + self._gzip.flush()
        self._brotli = self._gzip = None  # they are large, and the response may live on for long
        _making_brotli.discard(self)
        return last

    def at_once(self, data: bytes) -> bytes:
        return b"".join([*self.feed(data), self.finish()])

    async def stream(self, pieces: Pieces, length: int | None) -> AsyncGenerator[bytes, None]:
        """No page's output waits for later input. The last waits until all has proved sound."""
        fed, worked, last = 0, 0, b""
        prompt = not self.steady and (length or 0) <= WHOLE
        async with aclosing(pieces):
            async for piece in pieces:
                fed += len(piece)
                for output in self.feed(bytes(piece)):
                    if output and fed == length:
                        output, last = last, output
                    if output:
                        yield output
                    if self.plain_length - worked >= STEP:
                        worked = self.plain_length
                        await asyncio.sleep(0)
                if prompt and fed != length and (output := self.flush()):
                    yield output
        if last := last + self.finish():
            yield last


class Recoding(Stream):
    """A body through a recoder. `start` is where it and its source begin."""

    def __init__(
        self,
        source: Body,
        length: int | None,
        recoder: Recoder,
        close: Callable[[], None] = lambda: None,
        start: tuple[int, int] = (0, 0),
    ) -> None:
        super().__init__(start[0])
        self._recoder, self._close = recoder, close
        self._pieces = recoder.stream(source.read(start[1]), length)

    @property
    def expanded(self) -> int:
        return self._recoder.plain_length

    async def more(self) -> bytes:
        return await anext(self._pieces, b"")

    async def read_ahead(self, most: int) -> bytes | None:
        """All of it, unless it decodes to more than about that."""
        while self.whole is None and self.expanded < most:
            self._piece += (piece := await self.more())
            self.whole = None if piece else self._piece
        return self.whole

    def close(self) -> None:
        self._close()
