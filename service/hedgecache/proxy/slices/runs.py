"""Runs: responses of the origin that hold several slices, each of which is a fill of its own.

Between two fills a run is idle. Meanwhile the origin goes on sending into the socket's buffer, so
a download reads ahead by itself, and a viewer who leaves wastes no more than that. A run stays open
for as long as a reader holds it, and then for a moment, in case the next range follows.
"""

import asyncio
import math
from collections.abc import Callable
from contextlib import aclosing
from dataclasses import replace

from hedgecache.proxy.messages.body import Body, Pieces
from hedgecache.proxy.origin.relay import Relay
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.semantics.answers import Span
from hedgecache.semantics.storing import Storable
from hedgecache.store.entry import Entry
from hedgecache.store.partition import Ticket

_MOST_UNHELD = 256


class Run(Relay):
    def __init__(
        self, response: OriginResponse, span: Span, terms: Storable, ticket: Ticket | None
    ) -> None:
        super().__init__(response, span)
        (self.place, self.end), self.ticket, self.holders = span, ticket, 0
        # A slice has no head, and holds for as long as its manifest does.
        stored = replace(terms.stored, lines=b"", lifetime=math.inf, stale_while_revalidate=0)
        self.terms = replace(terms, stored=stored)


class Runs:
    linger = 5.0

    def __init__(self) -> None:
        self._idle: dict[bytes, list[Run]] = {}
        """By the key of their file's first slice."""
        self._unheld: dict[Run, tuple[bytes, asyncio.TimerHandle]] = {}

    def put(self, file: bytes, run: Run) -> None:
        if run.place >= run.end:
            return run.close()
        self._idle.setdefault(file, []).append(run)
        return self.hold(file, run, 0)

    def nearest(self, file: bytes, span: Span, gap: float, own: Run | None) -> Run | None:
        """A reader may skip any of its own run, a `gap` of nobody's, and none of another's."""
        runs = [r for r in self._idle.get(file, ()) if r.place <= span[0] and span[1] <= r.end]
        runs = [r for r in runs if r is own or span[0] - r.place <= (0 if r.holders else gap)]
        return max(runs, key=lambda run: run.place, default=None)

    def take(self, file: bytes, run: Run) -> Run:
        """Whoever takes it must put it back, or close it."""
        self._idle[file].remove(run)
        if not self._idle[file]:
            del self._idle[file]
        self.hold(file, run, 0)
        return run

    def hold(self, file: bytes, run: Run, change: int) -> None:
        """Counts a reader in or out."""
        run.holders += change
        if run in self._unheld:
            self._unheld.pop(run)[1].cancel()
        if not run.holders and run in self._idle.get(file, ()):
            timer = asyncio.get_running_loop().call_later(self.linger, self._drop, run)
            self._unheld[run] = file, timer
            if len(self._unheld) > _MOST_UNHELD:
                self._drop(next(iter(self._unheld)))

    def _drop(self, run: Run) -> None:
        self.take(self._unheld[run][0], run).close()


class Slice(Body):
    """Some of a run, which is put back as soon as that has been read. A manifest has none of it."""

    def __init__(self, runs: Runs, run: Run, manifest: Entry, span: Span | None) -> None:
        self.whole = None if span else b""
        self._run, self._span = run, span or (0, 0)
        self._put_back: Callable[[], None] = lambda: runs.put(manifest.slice_key(0), run)
        self._end: Callable[[], None] | None = run.close if span else self._put_back

    async def read(self, start: int = 0, stop: int | None = None) -> Pieces:
        place, end = self._span
        async with aclosing(self._run.read(place, end)) as pieces:
            async for piece in pieces:
                self._run.place = place = place + len(piece)
                if place == end:
                    self._end = None
                    self._put_back()
                yield piece
                if place == end:  # the run is another's now
                    return

    def close(self) -> None:
        end, self._end = self._end, None
        if end is not None:
            end()
