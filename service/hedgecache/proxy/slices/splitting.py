"""Stores a large file as a manifest, which has its head, and gives a manifest its body again."""

from collections.abc import Awaitable

from hedgecache.proxy.cache.recent import Recent
from hedgecache.proxy.delivery import Delivery
from hedgecache.proxy.fill.fetch import Fetch, Processor
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Response
from hedgecache.proxy.slices.joining import Download
from hedgecache.proxy.slices.runs import Run, Runs, Slice
from hedgecache.semantics.codings import IDENTITY
from hedgecache.semantics.fields import Fields, tokens
from hedgecache.semantics.keys import SLICED
from hedgecache.semantics.slices import edition_of, far_range
from hedgecache.store.entry import Entry


class Slices(Processor):
    def __init__(self) -> None:
        self.runs = Runs()
        self._misbehaved: Recent[bool] = Recent()

    def ask(self, request: Exchange, stale: Entry | None, asks: Fields) -> None:
        size = request.route.rule.slice_size
        # What is stored whole is renewed whole.
        if (
            size
            and (stale is None or stale.slice_size)
            and (far := far_range(request.fields, size))
        ):
            asks[b"range"], asks[b"accept-encoding"] = far, IDENTITY
            if b"if-range" in request.fields:  # if it fails, the client needs the whole
                asks[b"if-range"] = request.fields[b"if-range"]

    async def receive(self, fetch: Fetch) -> None:
        entry, size, length = fetch.entry, fetch.request.route.rule.slice_size, fetch.entry.length
        if length and 0 < size < length and not entry.renews and self._may_slice(fetch, length):
            entry.edition = edition_of(fetch.fields, length) or b""
            if entry.edition:
                entry.length, entry.plain_length, entry.slice_size = 0, length, size
                run = Run(fetch.response, fetch.span or (0, length), fetch.terms, fetch.ticket)
                fetch.body, fetch.span = Slice(self.runs, run, entry, None), None
                fetch.digest = lambda: entry.edition
        if entry.slice_size:
            fetch.forms.append(SLICED)

    def join(
        self, request: Exchange, response: Response, delivery: Delivery
    ) -> Response | Awaitable[Response]:
        manifest = response.entry
        if manifest is None or not manifest.slice_size:
            return response
        download = Download(request, manifest, delivery.steps, self.runs, self._misbehaved)
        return download.begin(response)

    def _may_slice(self, fetch: Fetch, length: int) -> bool:
        route = fetch.request.route
        if (
            fetch.entry.coding
            or fetch.request.alone
            or fetch.response.status != 200
            or self._misbehaved.get(fetch.request.url)
        ):
            return False
        if fetch.span is None:  # an origin that ignores ranges is a last resort
            offered = b"bytes" in tokens(fetch.fields.get(b"accept-ranges", b""))
            return length > route.settings.max_object_size or (offered and not fetch.ranged)
        start, stop = fetch.span
        return stop == length or stop - start >= route.rule.slice_size
