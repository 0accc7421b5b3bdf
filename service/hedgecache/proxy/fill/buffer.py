"""A fill's body in memory, as it arrives."""

import asyncio
from bisect import bisect_right

from hedgecache.proxy.messages.failure import Failure, Fault


class Held:
    """The bytes that all of a worker's buffers hold."""

    size = 0


class Buffer:
    __slots__ = ("_change", "_ends", "_held", "ended", "failure", "pieces", "size", "start")

    def __init__(self, held: Held) -> None:
        self.pieces: list[bytes] = []
        self.start = self.size = 0
        """It holds the body's bytes from `start` up to `size`."""
        self.ended = False
        self.failure: tuple[int, Fault] | None = None
        self._ends: list[int] = []
        self._held = held
        self._change: asyncio.Event | None = None

    def add(self, piece: bytes) -> None:
        self.size += len(piece)
        self._held.size += len(piece)
        self.pieces.append(piece)
        self._ends.append(self.size)
        self.notify()

    def end(self, failure: tuple[int, Fault] | None = None) -> None:
        if not self.ended:
            self.ended, self.failure = True, failure
            self.notify()

    def drop_until(self, offset: int) -> None:
        if passed := bisect_right(self._ends, offset):
            self._held.size -= self._ends[passed - 1] - self.start
            self.start = self._ends[passed - 1]
            del self.pieces[:passed], self._ends[:passed]

    def at(self, offset: int) -> bytes | None:
        """The bytes at hand from there on: none at the end, and None if they are yet to come."""
        if offset < self.start:
            raise Failure(502, Fault.LEFT_BEHIND, "it read too slowly for the others")
        if offset < self.size:
            number = bisect_right(self._ends, offset)
            return self.pieces[number][offset - self._ends[number] :]
        if self.failure is not None:
            raise Failure(*self.failure)
        return b"" if self.ended else None

    async def changed(self) -> None:
        if self._change is None:
            self._change = asyncio.Event()
        await self._change.wait()

    def notify(self) -> None:
        if self._change is not None:
            self._change.set()
            self._change = None
