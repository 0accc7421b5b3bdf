"""Asking the origin on a fill's behalf, and judging what it says."""

from dataclasses import dataclass, replace
from time import time
from typing import Protocol

from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.cache.stored_body import StoredBody
from hedgecache.proxy.compression.storing import Recoded
from hedgecache.proxy.fill import forms
from hedgecache.proxy.fill.lock import Lock
from hedgecache.proxy.fill.order import CHANGED, Failed, Order, Part, Private, Shared
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.origin.origins import Origins
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.proxy.slices.runs import Run, Runs, SliceSource, stretch
from hedgecache.semantics.answers import ABOUT_PART
from hedgecache.semantics.codings import GZIP, IDENTITY, accepts
from hedgecache.semantics.fields import Headers, index, render, without
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.reuse import has_credentials, may_stand_in
from hedgecache.semantics.slices import content_range, edition_of, far_range
from hedgecache.semantics.storing import Storable
from hedgecache.semantics.validation import CLIENT_CONDITIONS, freshen, validators
from hedgecache.store.entry import Entry

_AND_CODINGS = CLIENT_CONDITIONS | {b"accept-encoding"}
_PLAIN = (b"Accept-Encoding", IDENTITY)


class Source(Protocol):
    """A body as it is to be stored."""

    def take_whole(self) -> bytes | None: ...
    async def read(self) -> bytes: ...
    def close(self) -> None: ...


@dataclass(slots=True)
class Fetched:
    """A response to share, whose body is still to be read."""

    shared: Shared
    terms: Storable
    source: Source | None
    """None for a sliced file, whose own entry has no body."""


@dataclass(slots=True)
class Renewed:
    """A 304, with the stale entry's body."""

    shared: Shared
    terms: Storable | Reason
    body: StoredBody | None
    """Unless the entry holds it."""


@dataclass(slots=True)
class Unstorable:
    response: OriginResponse
    private: Private


class Fetcher:
    def __init__(self, cache: Cache, origins: Origins, largest: int) -> None:
        self._cache, self._origins, self._largest = cache, origins, largest
        self.runs = Runs()

    async def fetch(self, order: Order, lock: Lock) -> Fetched | Renewed | Unstorable | Failed:
        """For the whole response, or whole slices: the filters meet the client's conditions."""
        if order.begun is not None:
            return self._receive(order, order.begun[0], lock, False)
        if order.part is not None:
            return await self._slice(order, order.part, lock)
        request, stale, origin = order.request, order.stale, self._origins.of(order.request)
        rule, omit, asks = request.route.rule, CLIENT_CONDITIONS, []
        far = far_range(request.fields, rule.slice_size) if rule.slice_size else None
        if far is not None:
            omit, asks = _AND_CODINGS, [(b"Range", far), _PLAIN]
        elif rule.compress:  # a coding that this client can have as it is, if no other may
            gzip = b"range" not in request.fields and accepts(request.fields, GZIP)
            omit, asks = _AND_CODINGS, [(b"Accept-Encoding", GZIP) if gzip else _PLAIN]

        held = forms.as_fetched(stale) if stale else None
        conditions = validators(held) if held else []
        response = await origin.send(request, order.caller, omit, asks + conditions)
        if stale and held and conditions and response.status == 304:
            response.close()
            headers = freshen(held, response.headers, response.fields)
            if headers and (renewed := await self._renew(order, stale, response, headers)):
                return renewed
            response = await origin.send(request, order.caller, omit, asks)
        if stale and may_stand_in(stale.stored, request.fields, response.status, time()):
            response.close()
            return Failed(502, "bad-response", response.status)
        return self._receive(order, response, lock, far is not None)

    def judge(self, request: Exchange, response: OriginResponse) -> Storable | Reason:
        verdict = forms.judge(request, response)
        too_large = isinstance(verdict, Storable) and (response.length or 0) > self._largest
        return Reason.TOO_LARGE if too_large else verdict

    def remember(self, order: Order, reason: Reason, status: int) -> None:
        """A response was uncacheable. An error, or one client's wish, says little of the next."""
        if _is_trouble(status) or status == 416 or reason is Reason.REQUEST_NO_STORE:
            return
        if order.stale is not None:
            if has_credentials(order.request.fields) or (
                status >= 400 and status not in (404, 410)
            ):
                return
            self._cache.discard(order.member, order.stale)
        self._cache.passes.add(order.key, order.request, reason)

    def _receive(
        self, order: Order, response: OriginResponse, lock: Lock, ranged: bool
    ) -> Fetched | Unstorable:
        span = _as_whole(response) if ranged else None
        plan = forms.plan(order, response, self._largest, lock.has_variants, ranged, span)
        if isinstance(plan, Reason):
            if plan is not Reason.PARTIAL:
                self.remember(order, plan, response.status)
            return Unstorable(response, Private(plan, span))
        entry, terms = plan
        self._cache.vary.set(order.request.url, terms.vary)
        source: Source | None = Recoded(response, entry) if entry.coding else response
        if entry.slice_size:
            run = Run(response, span or (0, entry.plain_length or 0), terms, lock.ticket)
            self.runs.park(run, entry)
            source = None
        return Fetched(Shared(entry, response.status, _cookies(response)), terms, source)

    async def _slice(self, order: Order, part: Part, lock: Lock) -> Fetched | Unstorable | Failed:
        request, (start, stop) = order.request, part.manifest.slice_span(part.number)
        run = await self.runs.resume(order, lock.ticket)
        if run is None:
            # An origin whose ranges are of no use can still send the whole.
            for asks in ([(b"Range", await stretch(order, part)), _PLAIN], [_PLAIN]):
                response = await self._origins.of(request).send(request, None, _AND_CODINGS, asks)
                ranged, span = (
                    response.status == 206,
                    _as_whole(response) or (0, response.length or 0),
                )
                terms = forms.judge(request, response)
                edition = (
                    edition_of(response.fields, response.length) if response.status == 200 else None
                )
                if edition == part.manifest.edition and span[0] <= start and stop <= span[1]:
                    break
                response.close()
                if not ranged or len(asks) == 1:
                    return Failed(502, "bad-response" if _is_trouble(response.status) else CHANGED)
            if isinstance(terms, Reason):
                return Unstorable(response, Private(terms, span))
            run = Run(response, span, terms, lock.ticket)
        entry = Entry(order.key, run.terms.stored, stop - start)
        return Fetched(Shared(entry, 206), run.terms, SliceSource(self.runs, run, part))

    async def _renew(
        self, order: Order, stale: Entry, response: OriginResponse, headers: Headers
    ) -> Renewed | None:
        """None if the body is lost."""
        request, body = order.request, None
        if stale.body is None:
            body = await StoredBody.open(self._cache, order, stale, self._origins.of(request))
            if body is None:
                return None
        response.status, response.headers = stale.stored.status, headers
        response.fields = index(headers) | response.fields
        plan = forms.renew(order, stale, response)
        if isinstance(plan, Reason):
            self.remember(order, plan, response.status)
            lines = render(without(headers, (b"age",)))
            entry = replace(
                stale, stored=replace(stale.stored, lines=lines, born=response.received)
            )
            forms.dress(entry)
            return Renewed(Shared(entry, 304, private=True), plan, body)
        entry, terms = plan
        self._cache.vary.set(request.url, terms.vary)
        return Renewed(Shared(entry, 304, _cookies(response)), terms, body)


def _as_whole(response: OriginResponse) -> tuple[int, int] | None:
    """Gives a 206 the head of the 200 that it is part of. Returns that part, unless it is all.

    Without a stated length it counts as a part, whose readers check that all of it comes.
    """
    found = content_range(response.fields) if response.status == 206 else None
    if found is None or response.length not in (None, found[1] - found[0]):
        return None
    stated = response.length
    start, stop, response.length = found
    response.status, response.headers = 200, without(response.headers, ABOUT_PART)
    return None if stated == response.length else (start, stop)


def _is_trouble(status: int) -> bool:
    return status >= 500 or status == 429


def _cookies(response: OriginResponse) -> bytes:
    if b"set-cookie" not in response.fields:
        return b""
    return render([header for header in response.headers if header[0].lower() == b"set-cookie"])
