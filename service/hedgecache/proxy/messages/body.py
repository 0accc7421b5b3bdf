"""A response's body, wherever its bytes come from."""

from collections.abc import AsyncGenerator

from hedgecache.proxy.messages.failure import Failure, Fault

WHOLE = 2**20
"""The most that is written without waiting for the client to take any of it."""

Piece = bytes | memoryview
Pieces = AsyncGenerator[Piece, None]


class Body:
    """A body in memory. The subclasses read theirs from the store, a fill or the origin."""

    __slots__ = ("whole",)

    def __init__(self, whole: bytes | None) -> None:
        self.whole = whole
        """All of it, if that is at hand."""

    @property
    def expanded(self) -> int:
        """What it has come to so far once decoded, if it is being decoded."""
        return 0

    async def read(self, start: int = 0, stop: int | None = None) -> Pieces:
        """Spans must be read in ascending order. Raises `Failure` if the body is cut."""
        assert self.whole is not None
        view = memoryview(self.whole)[:stop]
        for offset in range(start, len(view), WHOLE):
            yield view[offset : offset + WHOLE]

    def close(self) -> None:
        """Frees what it holds, whether or not it was read."""


EMPTY = Body(b"")


class Stream(Body):
    """A body that comes once, in order. What lies before a span is skipped."""

    __slots__ = ("_piece", "offset", "stop")

    def __init__(self, offset: int = 0, stop: int | None = None) -> None:
        """It may be only the part between these two."""
        self.whole, self._piece, self.offset, self.stop = None, b"", offset, stop

    async def more(self) -> bytes:
        """The next piece, or nothing at the end."""
        raise NotImplementedError

    async def peek(self, size: int) -> bytes:
        """At least so much of its start, if it has that. It can then still be read from there."""
        while len(self._piece) < size and (piece := await self.more()):
            self._piece += piece
        return self._piece

    async def read(self, start: int = 0, stop: int | None = None) -> Pieces:
        if start < self.offset:
            raise Failure(502, Fault.INTERNAL, "its bytes were asked for out of order")
        stop = self.stop if stop is None else stop
        while stop is None or start < stop:
            if start < self.offset + len(self._piece):
                part = self._piece[start - self.offset : stop and stop - self.offset]
                start += len(part)
                yield part
                continue
            self.offset, self._piece = self.offset + len(self._piece), b""
            self._piece = await self.more()
            if not self._piece:
                if stop is not None:
                    raise Failure(502, Fault.CUT, "the origin sent less than it had announced")
                return
