"""Asks the origin for one coding, and stores one compressed copy of a text."""

import asyncio
from dataclasses import replace
from functools import partial

from hedgecache.proxy.compression.recoder import Recoder, Recoding
from hedgecache.proxy.fill.fetch import Fetch, Processor
from hedgecache.proxy.messages.body import Body
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.semantics import codings
from hedgecache.semantics.codings import GZIP, IDENTITY
from hedgecache.semantics.fields import Fields, tokens
from hedgecache.semantics.keys import CODED
from hedgecache.semantics.reasons import Reason
from hedgecache.store.entry import Entry

_AHEAD = 2**19
"""What came with the head is recoded before the head goes out, up to about this much text."""
_SEEKABLE = 4 * 2**20
"""Decoding more than this to reach a range would take too long."""
_ANOTHER_GZIP = b"x-gzip"
"""As `origin_coding`, it tells every release that the stored gzip is not the origin's own."""


class Compress(Processor):
    def __init__(self) -> None:
        self._repacking = asyncio.Lock()

    def ask(self, request: Exchange, stale: Entry | None, asks: Fields) -> None:
        if request.route.rule.compress:  # a coding that this client can have, if no other may
            gzip = b"range" not in request.fields and codings.accepts(request.fields, GZIP)
            asks[b"accept-encoding"] = GZIP if gzip else IDENTITY

    async def receive(self, fetch: Fetch) -> Reason | None:
        request, entry, fields = fetch.request, fetch.entry, fetch.fields
        if not request.route.rule.compress:
            return None
        varied = b"vary" in fields and bool({*tokens(fields[b"vary"])} - {b"accept-encoding"})
        coding, length = codings.coding_of(fields), entry.length
        text = (
            length or 0
        ) <= request.route.settings.max_object_size and entry.stored.status != 204
        if text and coding and not entry.renews and codings.compressible(fields, length):
            if not codings.personal(request.fields, fields, entry.stored.lifetime):
                if fetch.span:
                    return Reason.PARTIAL
                await self._recode(fetch, coding, codings.stored_coding(coding, length))
            elif varied and coding != IDENTITY and not fetch.span:
                await self._recode(fetch, coding, coding)  # to be keyed like the other variants
        if entry.coding:
            entry.dress()
            fetch.forms.append(CODED)
            fetch.fields = {name: fields[name] for name in fields if name != b"content-encoding"}
        fetch.any_coding = coding == IDENTITY and codings.may_transform(fields)
        return None

    def restore(self, entry: Entry, response: OriginResponse, body: Body) -> Body:
        if not entry.coding or entry.coding == entry.origin_coding:
            return body
        recoder = Recoder(codings.coding_of(response.fields) or IDENTITY, entry.coding, steady=True)
        return Recoding(body, response.length, recoder, body.close)

    async def _recode(self, fetch: Fetch, source: bytes, target: bytes) -> None:
        entry, body, length = fetch.entry, fetch.body, fetch.entry.length
        entry.origin_coding, entry.coding = source, target
        entry.length = length if target == source else None
        entry.plain_length = length if source == IDENTITY else None
        recoder, arrived = Recoder(source, target), body.whole
        at_hand = body if arrived is None else Body(arrived)
        fetch.body = recoding = Recoding(at_hand, length, recoder, body.close)
        fetch.seal, fetch.digest = partial(self._seal, recoder), recoder.plain_hash.digest
        # A small body then has a length, and a corrupt one fails before any client has a head.
        if arrived is not None and (whole := await recoding.read_ahead(_AHEAD)) is not None:
            entry.length = len(whole)

    async def _seal(
        self, recoder: Recoder, entry: Entry, pieces: list[bytes]
    ) -> tuple[Entry, list[bytes]]:
        """A large body is stored so that it can be made again, and read from near any byte."""
        entry.plain_length = recoder.plain_length
        large = recoder.plain_length > _SEEKABLE
        if (large and not recoder.seek_points) or (entry.body is None and not recoder.repeatable):
            async with self._repacking:
                coding = GZIP if large else entry.coding
                recoder = Recoder(entry.coding, coding, steady=True)
                body = Recoding(Body(b"".join(pieces)), entry.length, recoder)
                pieces = [bytes(piece) async for piece in body.read()]
            source = _ANOTHER_GZIP if entry.origin_coding == coding else entry.origin_coding
            entry = replace(entry, stored=entry.as_fetched(), coding=coding, origin_coding=source)
            entry.dress()
        return replace(entry, seek_points=recoder.seek_points) if large else entry, pieces
