"""Runs: responses of the origin that hold several slices, each of which is a fill of its own.

Between two fills a run is parked. Meanwhile the origin goes on sending into the socket's buffer,
so a download reads ahead by itself, and a viewer who leaves wastes no more than that.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from time import monotonic

from hedgecache.proxy.fill.order import Order, Part
from hedgecache.proxy.origin.response import OriginError, OriginResponse
from hedgecache.semantics.keys import SLICE
from hedgecache.semantics.storing import Storable
from hedgecache.store.entry import Entry
from hedgecache.store.link import StoreError
from hedgecache.store.partition import Ticket

_MOST_PARKED, _PARKING = 64, 5.0
_LONGEST = 128
"""Slices in one request."""


class Run:
    def __init__(
        self,
        response: OriginResponse,
        span: tuple[int, int],
        terms: Storable,
        ticket: Ticket | None,
    ) -> None:
        self.response, self.ticket, self.parked_at = response, ticket, 0.0
        self.offset, self.stop = span
        self.terms = replace(terms, stored=replace(terms.stored, lines=b""), vary=(SLICE,))
        self._held = b""

    def holds(self, start: int, stop: int) -> bool:
        return self.offset <= start < stop <= self.stop

    async def read(self, start: int, stop: int) -> bytes:
        """Some bytes from `start` on. Those before it are skipped."""
        while self.offset + len(self._held) <= start:
            self.offset += len(self._held)
            self._held = await self.response.read()
            if not self._held:
                raise OriginError(502, "cut")
        piece = self._held[start - self.offset : stop - self.offset]
        self._held = self._held[start - self.offset + len(piece) :]
        self.offset = start + len(piece)
        return piece


class Runs:
    def __init__(self) -> None:
        self._parked: dict[bytes, Run] = {}
        """By the key of the slice that comes next."""

    def park(self, run: Run, manifest: Entry) -> None:
        number = -(-run.offset // manifest.slice_size)
        if not run.holds(*manifest.slice_span(number)):
            return run.response.close()
        key, run.parked_at = manifest.slice_key(number), monotonic()
        if key in self._parked or len(self._parked) >= _MOST_PARKED:
            self._drop(key if key in self._parked else next(iter(self._parked)))
        self._parked[key] = run
        return None

    async def resume(self, order: Order, ticket: Ticket | None) -> Run | None:
        """The run that is parked at a slice. A purge may lie between it and the fill's ticket."""
        run, good = self._parked.pop(order.key, None), ticket is None
        if run is None:
            return None
        try:
            if ticket is not None and run.ticket is not None:
                with suppress(StoreError):
                    good = await order.member.partition.vouch(run.ticket, order.key, run.terms.tags)
        finally:
            if not good:
                run.response.close()
        run.ticket = ticket
        return run if good else None

    def tick(self, patience: float = _PARKING) -> None:
        oldest = monotonic() - patience
        for key in [key for key, run in self._parked.items() if run.parked_at <= oldest]:
            self._drop(key)

    def _drop(self, key: bytes) -> None:
        self._parked.pop(key).response.close()


async def stretch(order: Order, part: Part) -> bytes:
    """The range from this slice up to the next that is stored, or that the client does not want."""
    manifest, last = part.manifest, min(part.last, part.number + _LONGEST - 1)
    if later := [manifest.slice_key(number) for number in range(part.number + 1, last + 1)]:
        with suppress(StoreError):
            absent = set(await order.member.partition.absent(later))
            last = part.number + len(list(takewhile(absent.__contains__, later)))
    return b"bytes=%d-%d" % (manifest.slice_span(part.number)[0], manifest.slice_span(last)[1] - 1)


class SliceSource:
    """One slice of a run, which it parks as soon as it has the slice's last byte."""

    def __init__(self, runs: Runs, run: Run, part: Part) -> None:
        self._runs, self._manifest = runs, part.manifest
        self._run: Run | None = run
        self._start, self._stop = part.manifest.slice_span(part.number)

    def take_whole(self) -> None:
        return None

    async def read(self) -> bytes:
        if (run := self._run) is None:
            return b""
        piece = await run.read(self._start, self._stop)
        self._start += len(piece)
        if self._start == self._stop:
            self._run = None
            self._runs.park(run, self._manifest)
        return piece

    def close(self) -> None:
        if self._run is not None:
            self._run.response.close()
