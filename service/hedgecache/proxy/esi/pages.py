"""The bytes of pages that are being assembled or sent, in bounded memory.

They are held in blocks, and equal blocks are held once. So a crowd that reads one page costs no
more than one reader does.
"""

import asyncio
from time import monotonic

from hedgecache.proxy.messages.body import Body, Pieces
from hedgecache.proxy.messages.failure import Failure, Fault
from hedgecache.semantics.esi import Terms

BLOCK = 2**16
_MOST_HELD, _SMALL = 64 * 2**20, 2**18
_STALLED = 1.0


class Pages:
    def __init__(self) -> None:
        self.size = 0
        self.blocks: dict[bytes, tuple[bytes, int]] = {}
        """The one copy of each, and how often it is held."""
        self.turns: dict[Page, float] = {}
        """When each was let go beyond the limit. It is the turn of the last."""
        self.sending: dict[Page, float] = {}
        """When each reader last took something, earliest first."""


class Page(Body):
    """What all the fragments of one page share, and then its body."""

    def __init__(self, pages: Pages) -> None:
        self.whole, self.terms, self.includes, self.size = None, Terms(), 0, 0
        self._pages, self._assembling = pages, True
        self._held: list[bytes] = []
        self._blocks: list[bytes] | None = None

    def keep(self, block: bytes) -> bytes:
        if not self._assembling:  # a fragment that outlived its page's failure
            return block
        block, count = self._pages.blocks.get(block, (block, 0))
        self._pages.blocks[block] = block, count + 1
        self._pages.size += 0 if count else len(block)
        self._held.append(block)
        return block

    def split(self, text: bytes) -> list[bytes]:
        return [self.keep(text[start : start + BLOCK]) for start in range(0, len(text), BLOCK)]

    async def make_room(self) -> None:
        """Stalled readers lose their pages. Failing that, large pages are assembled in turn.

        One whose origin is slow loses its turn, until twice the limit is held.
        """
        pages = self._pages
        while pages.size > _MOST_HELD and self.size > _SMALL and self._assembling:
            now, spare = monotonic(), pages.size < 2 * _MOST_HELD
            slowest, since = next(iter(pages.sending.items()), (None, now))
            ahead, began = next(reversed(pages.turns.items()), (None, now))
            if slowest is not None and now - since > _STALLED:
                slowest.close()
            elif ahead is self and (spare or not slowest):
                return
            elif ahead is None or (spare and now - began > _STALLED):
                pages.turns.pop(self, None)
                pages.turns[self] = now
            else:
                await asyncio.sleep(0.05)

    def finish(self, blocks: list[bytes], whole: bool) -> None:
        """It is joined only if it is to be `whole`."""
        self._release()
        self._blocks = [self.keep(block) for block in ([b"".join(blocks)] if whole else blocks)]
        self.whole = self._blocks[0] if whole else None
        self._assembling = False
        self._pages.sending[self] = monotonic()

    async def read(self, start: int = 0, stop: int | None = None) -> Pieces:
        number = offset = 0
        while self._blocks is not None:
            if number == len(self._blocks):
                return
            del self._pages.sending[self]
            self._pages.sending[self] = monotonic()
            length = len(self._blocks[number])
            end = min(offset + length, start + BLOCK, offset + length if stop is None else stop)
            if start < end:
                yield self._blocks[number][start - offset : end - offset]
                start = end
            else:
                number, offset = number + 1, offset + length
        raise Failure(
            502, Fault.LEFT_BEHIND, "its reader had stalled, and others needed the memory"
        )

    def close(self) -> None:
        self._release()
        self.whole, self._blocks, self._assembling = None, None, False
        self._pages.sending.pop(self, None)

    def _release(self) -> None:
        self._pages.turns.pop(self, None)
        blocks = self._pages.blocks
        while self._held:
            block, count = blocks.pop(self._held.pop())
            if count > 1:
                blocks[block] = block, count - 1
            else:
                self._pages.size -= len(block)
