"""A large file's body, slice by slice. Each is an entry, which the steps find or fill."""

from collections.abc import Collection
from contextlib import aclosing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from math import inf
from time import monotonic, time

from hedgecache.proxy.cache.recent import Recent
from hedgecache.proxy.fill.fetch import judge
from hedgecache.proxy.fill.order import Order, Private, Shared
from hedgecache.proxy.messages.body import EMPTY, Body, Pieces
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.failure import Failure, Fault
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.messages.response import Forward, Response
from hedgecache.proxy.origin.relay import Relay
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.proxy.slices.runs import Run, Runs, Slice
from hedgecache.proxy.steps import Steps
from hedgecache.semantics.answers import Span, wanted_spans
from hedgecache.semantics.codings import IDENTITY
from hedgecache.semantics.fields import Headers
from hedgecache.semantics.keys import SLICE
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.reuse import is_trouble, may_stand_in, only_if_cached
from hedgecache.semantics.slices import edition_of
from hedgecache.semantics.storing import may_reshape
from hedgecache.semantics.validation import CLIENT_CONDITIONS
from hedgecache.store.entry import Entry
from hedgecache.store.link import StoreError
from hedgecache.store.partition import Ticket

_LOOKAHEAD = 1024
"""If so many slices in a row are missing, the rest is taken to be."""
_NEAR = 8
"""Skipping so many slices of a run that was left costs less than asking again."""
_OMITTED = CLIENT_CONDITIONS | {b"accept-encoding"}
_PLAIN = (b"Accept-Encoding", IDENTITY)


@dataclass(eq=False)
class Download(Body):
    _request: Exchange
    _manifest: Entry
    _steps: Steps
    _runs: Runs
    _misbehaved: Recent[bool]

    def __post_init__(self) -> None:
        self.whole = None
        self._run: Run | None = None
        self._file, self._length = self._manifest.slice_key(0), self._manifest.plain_length or 0
        self._member = self._steps.cache.member(self._request.target)
        self._source, self._span, self._base = EMPTY, (0, 0), 0
        self._editions = {self._manifest.edition}
        self._fetched = self._closed = self._stale = self._refused = False

    async def begin(self, response: Response) -> Response:
        """The first slice is opened before the head goes out, while the origin can still answer."""
        request, head = self._request, response.head
        spans = wanted_spans(request, head.fields, self._length) if request.method == b"GET" else []
        self._stale = response.outcome == "stale"
        if spans and response.outcome == "miss":  # it comes with a run, which this reader keeps
            self._hold(self._runs.nearest(self._file, (spans[0][1] - 1, spans[0][1]), inf, None))
        fills = may_reshape(request.fields) and not only_if_cached(request.fields)
        try:
            lacking = not fills and not response.forward and await self._lacks(spans)
            if lacking or (spans and not await self._open(*spans[0])):
                self.close()
                response = await self._steps.bypass(request, None, Reason.PARTIAL)
                if self._refused and response.head.status < 400:
                    self._stop_slicing()
                return response
        except BaseException:
            self.close()
            raise
        response = response.changed(Head(head.status, head.lines, self._length, head.phrase), self)
        response.repeatable = False
        if self._fetched and response.outcome == "hit":
            response.outcome, response.forward = "miss", Forward.PARTIAL
        return response

    async def read(self, start: int = 0, stop: int | None = None) -> Pieces:
        stop, failed = self._length if stop is None else stop, -1
        while start < stop:
            if not await self._open(start, stop):
                await self._ask_for_the_rest(start, stop)
            base, end = self._base, min(stop, self._span[1])
            try:
                async with aclosing(self._source.read(start - base, end - base)) as pieces:
                    async for piece in pieces:
                        start += len(piece)
                        self._span = start, self._span[1]
                        yield piece
                if start < end:
                    raise Failure(502, Fault.CUT, "a slice was too short")
            except Failure:
                if failed == start // self._manifest.slice_size:
                    raise
                failed = start // self._manifest.slice_size
                self._use(EMPTY, (0, 0), 0)  # the edition says what to ask for again

    def close(self) -> None:
        self._use(EMPTY, (0, 0), 0)
        self._hold(None)
        self._closed = True

    def _use(self, source: Body, span: Span, base: int) -> None:
        self._source.close()
        self._source, self._span, self._base = source, span, base

    def _hold(self, run: Run | None) -> None:
        if not self._closed:  # a fill may outlive its leader
            for each, change in ((run, 1), (self._run, -1)):
                if each is not None:
                    self._runs.hold(self._file, each, change)
            self._run = run

    async def _open(self, start: int, stop: int) -> bool:
        """The slice in which a span starts. False if it is not to be had as a slice."""
        if self._span[0] <= start < self._span[1]:
            return True
        self._use(EMPTY, (0, 0), 0)
        asked, size = self._request, self._manifest.slice_size
        # The manifest has shown that this client may have the file, so its headers do not count.
        fields = {b"cache-control": b"only-if-cached"} if only_if_cached(asked.fields) else {}
        request = Exchange(b"GET", asked.target, [], fields, asked.host, asked.scheme)
        request.route, request.began = asked.route, monotonic()
        request.url = self._manifest.slice_key(start // size).partition(b"\n")[0]
        request.source = partial(self._fetch, start // size, (stop - 1) // size)
        request.hot = self._length <= self._steps.cache.hot.largest  # or a film would flush it
        response = await self._steps.respond(request, None, (SLICE,))
        body, span = response.body, self._manifest.slice_span(start // size)
        self._fetched |= response.forward is not None
        if response.entry is not None:
            self._use(body, span, span[0])
        elif isinstance(body, Relay) and body.stop:
            self._use(body, (span[0], body.stop), 0)
        else:
            body.close()
            if response.outcome == "error":
                raise Failure(response.head.status, Fault(response.detail), "a slice did not come")
        return self._source is not EMPTY

    async def _fetch(
        self, number: int, last: int, order: Order, ticket: Ticket | None
    ) -> Shared | Private:
        """For a slice's fill: from a run that is open, or else from a new one."""
        if self._stale and order.stale and may_stand_in(order.stale.stored, {}, None, time()):
            raise Failure(502, Fault.UNREACHABLE)  # softly purged, it stands in as its head did
        span, gap = self._manifest.slice_span(number), _NEAR * self._manifest.slice_size
        if run := self._runs.nearest(self._file, span, gap, self._run):
            mine = run is self._run
            if await _still_good(self._runs.take(self._file, run), order, ticket):
                return self._share(order, run, span)
            if mine:  # its download began before that purge, and may end as it began
                return _alone(Reason.PURGED, run)
            run.close()
        if not may_reshape(self._request.fields) or self._request.reads_only:
            return _alone(Reason.PARTIAL, EMPTY)
        later = range(number + 1, min(last + 1, number + _LOOKAHEAD))
        missing = [] if order.stale else await self._missing(later)  # a soft purge covers them all
        stretch = len(list(takewhile(bool, missing)))
        end = self._manifest.slice_span(last if stretch == len(missing) else number + stretch)[1]
        found = await self._ask(
            _OMITTED, [(b"Range", b"bytes=%d-%d" % (span[0], end - 1)), _PLAIN], span
        )
        if found is None:
            return _alone(Reason.PARTIAL, EMPTY)
        if isinstance(terms := judge(self._request, found[0]), Reason):
            return _alone(terms, Relay(*found))
        return self._share(order, Run(*found, terms, ticket), span)

    def _share(self, order: Order, run: Run, span: Span) -> Shared:
        self._hold(run)
        entry = Entry(order.key, run.terms.stored, span[1] - span[0])
        return Shared(entry, run.terms, Slice(self._runs, run, self._manifest, span), 206)

    async def _ask_for_the_rest(self, start: int, stop: int) -> None:
        """In mid-body: as the client asked, and failing that for the whole."""
        fields, needed, refused = self._request.fields, (start, stop), self._refused
        if not only_if_cached(fields):
            own_way = b"," not in fields.get(b"range", b",") or not may_reshape(fields)
            found = await self._ask((), [], needed) if own_way else None
            if found := found or await self._ask(_OMITTED, [_PLAIN], needed):
                if refused:  # so the file is the same, and our range was at fault
                    self._stop_slicing()
                return self._use(Relay(*found), (start, found[1][1]), 0)
        if len(self._editions) > 2:  # it has not changed once, but differs from answer to answer
            self._stop_slicing()
        raise Failure(502, Fault.CHANGED, "the origin no longer gives the edition that was begun")

    async def _ask(
        self, omit: Collection[bytes], add: Headers, needed: Span
    ) -> tuple[OriginResponse, Span] | None:
        """Unless the answer lacks those bytes of this edition."""
        request = self._request
        response = await self._steps.origins.ask(request, None, "miss", "absent", omit, add)
        status, span = response.status, response.as_whole() or (0, response.length or 0)
        edition = edition_of(response.fields, response.length) if response.status == 200 else None
        if edition == self._manifest.edition and span[0] <= needed[0] and needed[1] <= span[1]:
            return response, span
        response.close()
        self._editions.add(edition or self._manifest.edition)
        # It may be the visitor that is refused, and not the range. Asking as they did will tell.
        self._refused = status in (400, 401, 403, 406, 416)
        if omit and status == 206 and edition in (None, self._manifest.edition):
            self._stop_slicing()
        elif omit and not is_trouble(status) and (status == 416 or not self._refused):
            self._steps.cache.discard(self._member, self._manifest)
        return None

    def _stop_slicing(self) -> None:
        self._steps.cache.discard(self._member, self._manifest)
        self._misbehaved.add(self._request.url, True)

    async def _missing(self, numbers: range) -> list[bool]:
        keys = [self._manifest.slice_key(number) for number in numbers]
        with suppress(StoreError):
            absent = set(await self._member.partition.absent(keys)) if keys else set()
            return [key in absent for key in keys]
        return [True] * len(keys)

    async def _lacks(self, spans: list[Span]) -> bool:
        size = self._manifest.slice_size
        for start, stop in spans:
            numbers = range(start // size, (stop - 1) // size + 1)
            for first in range(0, len(numbers), _LOOKAHEAD):
                if any(await self._missing(numbers[first : first + _LOOKAHEAD])):
                    return True
        return False


async def _still_good(run: Run, order: Order, ticket: Ticket | None) -> bool:
    """A purge may lie between the run's ticket and the fill's."""
    good = ticket is None
    try:
        if ticket is not None and run.ticket is not None:
            with suppress(StoreError):
                good = await order.member.partition.vouch(run.ticket, order.key, run.terms.tags)
    except BaseException:
        run.close()
        raise
    run.ticket = ticket
    return bool(good)


def _alone(reason: Reason, body: Body) -> Private:
    return Private(reason, Response(Head(206, b"", None), body, "bypass", Forward.PARTIAL))
