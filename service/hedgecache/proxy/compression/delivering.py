"""Gives each client a content coding that it accepts, from the one copy that is stored."""

from collections.abc import AsyncGenerator

from xxhash import xxh3_128_digest

from hedgecache.proxy.compression.recoder import STEP, Recoder
from hedgecache.proxy.compression.transcodes import Name, Transcodes
from hedgecache.proxy.context import Context
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.messages.response import WHOLE, Body, Response
from hedgecache.semantics import codings
from hedgecache.semantics.codings import BROTLI, IDENTITY
from hedgecache.semantics.fields import Headers


def apply(request: Exchange, response: Response, context: Context) -> Response:
    if response.coding:
        wanted = _wanted(request, response, response.coding)
        if wanted == response.coding:
            return response
    elif request.route.rule.compress and _may_compress(request, response):
        wanted = _wanted(request, response, BROTLI)
    else:
        return response
    return _recoded(response, wanted, context.cache.transcodes)


def plain(response: Response, context: Context) -> Response:
    """For a filter that reads the body: without any coding of ours."""
    return _recoded(response, IDENTITY, context.cache.transcodes) if response.coding else response


def _may_compress(request: Exchange, response: Response) -> bool:
    """A page that a filter has made, or an entry that was stored without `compress`."""
    head, entry = response.head, response.entry
    if response.outcome in ("bypass", "error") or head.status in (204, 206, 304):
        return False
    if head.length is not None and (response.body.whole is None or head.length > WHOLE):
        return False
    return (
        codings.is_text(head.first(b"content-type"))
        and b"content-encoding" not in head.fields
        and codings.compressible(head.fields, head.length)
        and not codings.personal(request.fields, head.fields, entry.stored.lifetime if entry else 0)
    )


def _wanted(request: Exchange, response: Response, at_hand: bytes) -> bytes:
    """Ranges are cut from plain bytes, since ours in another coding may differ from fetch to fetch.

    But a date in `If-Range` does not tell which coding the client has begun, so it gets the whole.
    """
    fields = request.fields
    ranged = b"range" in fields and fields.get(b"if-range", b'"').startswith(b'"')
    if ranged and _plain_length(response) is not None and codings.accepts(fields, IDENTITY):
        return IDENTITY
    return codings.choose(fields, at_hand)


def _plain_length(response: Response) -> int | None:
    entry = response.entry
    return entry.plain_length if response.coding and entry else response.head.length


def _recoded(response: Response, wanted: bytes, transcodes: Transcodes) -> Response:
    head, body, held = response.head, response.body, response.coding or IDENTITY
    entry = response.entry if response.coding else None
    headers: Headers = entry.origin_headers(head.headers) if entry else head.headers
    exact = wanted == IDENTITY == (entry.origin_coding if entry else IDENTITY)
    length = _plain_length(response)
    if wanted != held:
        source = entry.body_id if entry else b""
        if not source and body.whole is not None:
            source = xxh3_128_digest(body.whole)
        name, recoder = (source, wanted), Recoder(held, wanted)
        whole = transcodes.get(name) if source else None
        if whole is None and body.whole and length is not None and length <= STEP:
            transcodes.add(name, whole := recoder.at_once(body.whole))
        if whole is not None:
            body, length = Body(whole), len(whole)
        else:
            body = _Transcoding(body, head.length, recoder, transcodes, name)
            length = length if wanted == IDENTITY else None
    head = Head(head.status, codings.coded_headers(headers, wanted, exact), length, head.phrase)
    response = response.changed(head, body)
    response.coding = b"" if wanted == IDENTITY else wanted
    if isinstance(body, _Transcoding):
        response.copy = None  # the next may have a length
    return response


class _Transcoding(Body):
    __slots__ = ("_gathered", "_name", "_offset", "_piece", "_pieces", "_size", "_transcodes")

    def __init__(
        self, source: Body, length: int | None, recoder: Recoder, transcodes: Transcodes, name: Name
    ) -> None:
        self.whole, self._transcodes, self._name = None, transcodes, name
        self._pieces = recoder.stream(source.read(), length)
        self._gathered: list[bytes] | None = [] if name[0] else None
        self._piece, self._offset, self._size = b"", 0, 0

    async def read(self, start: int = 0, stop: int | None = None) -> AsyncGenerator[bytes, None]:
        while stop is None or start < stop:
            if start < self._offset + len(self._piece):
                end = None if stop is None else stop - self._offset
                yield (part := self._piece[start - self._offset : end])
                start += len(part)
            elif not await self._next():
                return

    async def _next(self) -> bytes:
        self._offset += len(self._piece)
        self._piece = piece = await anext(self._pieces, b"")
        if self._gathered is not None:
            self._gathered.append(piece)
            self._size += len(piece)
            room = self._transcodes.gather(len(piece))
            if not piece:
                self._transcodes.add(self._name, b"".join(self._gathered))
            if not piece or not room:
                self.close()
        return piece

    def close(self) -> None:
        self._transcodes.gather(-self._size)
        self._gathered, self._size = None, 0
