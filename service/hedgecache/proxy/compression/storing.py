"""An origin's body in the coding in which it is stored."""

from collections.abc import AsyncGenerator

from hedgecache.proxy.compression.recoder import Recoder
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.semantics.codings import IDENTITY
from hedgecache.store.entry import Entry

_AHEAD = 2**19
"""What came with the head is recoded before the head goes out, up to about this much text."""


class Recoded:
    def __init__(self, response: OriginResponse, entry: Entry) -> None:
        self._response, self._entry = response, entry
        self._recoder = Recoder(entry.origin_coding, entry.coding)
        self._arrived = response.take_whole()
        self._pieces = self._recoder.stream(_pieces(response, self._arrived), response.length)
        self._ahead: list[bytes] = []
        self._ended = False
        entry.length = response.length if entry.coding == entry.origin_coding else None
        entry.plain_length = response.length if entry.origin_coding == IDENTITY else None

    @property
    def expanded(self) -> int:
        return self._recoder.plain_length

    async def prepare(self) -> None:
        """A small body then has a length, and a corrupt one fails before any client has a head."""
        if self._arrived is not None:
            while self.expanded < _AHEAD and (piece := await self._next()):
                self._ahead.append(piece)
            if self._ended:
                self._entry.length = sum(map(len, self._ahead))

    def take_whole(self) -> bytes | None:
        return b"".join(self._ahead) if self._ended else None

    async def read(self) -> bytes:
        return self._ahead.pop(0) if self._ahead else await self._next()

    async def _next(self) -> bytes:
        piece = await anext(self._pieces, b"")
        self._ended = not piece
        if self._recoder.finished:
            self._entry.plain_length = self.expanded
        return piece

    def close(self) -> None:
        self._response.close()


async def _pieces(response: OriginResponse, whole: bytes | None) -> AsyncGenerator[bytes, None]:
    if whole is not None:
        yield whole
    else:
        while piece := await response.read():
            yield piece
