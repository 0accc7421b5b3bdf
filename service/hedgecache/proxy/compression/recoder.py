"""From one content coding to another, in steps that are short and small whatever the input."""

import asyncio
import logging
import zlib
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from weakref import WeakSet

import brotli

from hedgecache.proxy.origin.response import OriginError
from hedgecache.semantics.codings import BROTLI, GZIP, IDENTITY

log = logging.getLogger(__name__)

STEP = 2**16
"""Compressing this much takes a millisecond or two."""
_MOST_UNFLUSHED = 2**18
_GZIP_WINDOW = 16 + zlib.MAX_WBITS
_GZIP_MAGIC = b"\x1f\x8b"


def _corrupt() -> OriginError:
    log.warning("a response was cut off, because its compressed body is corrupt or unfinished")
    return OriginError(502, "bad-response")


class _Plain:
    def decode(self, data: bytes) -> Iterator[bytes]:
        for start in range(0, len(data), STEP):
            yield data[start : start + STEP]

    def ended(self) -> bool:
        return True


class _Gunzip(_Plain):
    """A gzip body may have several members. What else follows one is ignored, as in browsers."""

    def __init__(self) -> None:
        self._member, self._after = zlib.decompressobj(_GZIP_WINDOW), b""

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


_DECODERS = {IDENTITY: _Plain, GZIP: _Gunzip, BROTLI: _Unbrotli}
_making_brotli: WeakSet["Recoder"] = WeakSet()


def _brotli_encoder(others: int) -> brotli.Compressor:
    """These grow to 5, 0.9 and 0.3 MiB, so a crowd of slow bodies gets the lighter ones."""
    quality, window = (5, 20) if others < 16 else (5, 16) if others < 128 else (1, 16)
    return brotli.Compressor(quality=quality, lgwin=window)


class Recoder:
    """With the same coding on both sides, the bytes pass unchanged, but are checked."""

    def __init__(self, source: bytes, target: bytes) -> None:
        self.plain_length, self.finished = 0, False
        self._decoder, self._unchanged = _DECODERS[source](), source == target
        self._fed, self._flushed = False, 0
        self._brotli = self._gzip = None
        if target == BROTLI != source:
            self._brotli = _brotli_encoder(len(_making_brotli))
            _making_brotli.add(self)
        elif target == GZIP != source:
            self._gzip = zlib.compressobj(6, wbits=_GZIP_WINDOW)

    def feed(self, data: bytes) -> Iterator[bytes]:
        """One item for each step of work. Many are empty."""
        self._fed = self._fed or bool(data)
        try:
            for plain in self._decoder.decode(data):
                self.plain_length += len(plain)
                yield b"" if self._unchanged else self._encode(plain)
                if self.plain_length - self._flushed > _MOST_UNFLUSHED and (more := self.flush()):
                    yield more
        except (zlib.error, brotli.error):
            raise _corrupt() from None
        if self._unchanged:
            yield data

    def _encode(self, plain: bytes) -> bytes:
        if self._brotli is not None:
            return bytes(self._brotli.process(plain))
        return self._gzip.compress(plain) if self._gzip is not None else plain

    def flush(self) -> bytes:
        """What a client needs to decode all that was fed."""
        if self._flushed == self.plain_length:
            return b""
        self._flushed = self.plain_length
        if self._brotli is not None:
            return bytes(self._brotli.flush())
        return self._gzip.flush(zlib.Z_SYNC_FLUSH) if self._gzip is not None else b""

    def finish(self) -> bytes:
        if self._fed and not self._decoder.ended():
            raise _corrupt()
        self.finished = True
        last = self._gzip.flush() if self._gzip is not None else b""
        if self._brotli is not None:
            last = bytes(self._brotli.finish())
        self._brotli = self._gzip = None  # they are large, and the response may live on for long
        _making_brotli.discard(self)
        return last

    def at_once(self, data: bytes) -> bytes:
        return b"".join([*self.feed(data), self.finish()])

    async def stream(
        self, pieces: AsyncGenerator[bytes, None], length: int | None
    ) -> AsyncGenerator[bytes, None]:
        """No output waits for later input, but the last waits until the whole has proved sound."""
        fed, worked, last = 0, 0, b""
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
                if fed != length and (output := self.flush()):
                    yield output
        if last := last + self.finish():
            yield last
