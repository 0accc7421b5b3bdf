"""Gives each client a content coding that it accepts, from the one copy that is stored."""

from contextlib import aclosing

from xxhash import xxh3_128_digest

from hedgecache.proxy.compression.recoder import MID_GZIP, SEEK_STEP, STEP, Recoder, Recoding
from hedgecache.proxy.compression.transcodes import Name, Transcodes
from hedgecache.proxy.messages.body import WHOLE, Body, Pieces
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.messages.response import Response
from hedgecache.semantics import codings
from hedgecache.semantics.codings import BROTLI, IDENTITY
from hedgecache.semantics.fields import Headers
from hedgecache.store.entry import Entry


class Codings:
    def __init__(self, hot_size: int) -> None:
        self._transcodes = Transcodes(hot_size)

    def negotiate(self, request: Exchange, response: Response, _: object) -> Response:
        if held := response.coding:
            wanted = _wanted(request, response, held)
            if wanted not in (held, IDENTITY) and _personal(request, response):
                wanted = held if codings.accepts(request.fields, held) else IDENTITY
            if wanted == held:
                return response
        elif request.route.rule.compress and _may_compress(request, response):
            wanted = _wanted(request, response, BROTLI)
        else:
            return response
        return _recoded(response, wanted, self._transcodes, b"range" in request.fields)

    def plain(self, response: Response) -> Response:
        """For a filter that reads the body: without any coding of ours."""
        return _recoded(response, IDENTITY, self._transcodes) if response.coding else response


def _personal(request: Exchange, response: Response) -> bool:
    lifetime = response.entry.stored.lifetime if response.entry else 0
    return codings.personal(request.fields, response.head.fields, lifetime)


def _may_compress(request: Exchange, response: Response) -> bool:
    """A page that a filter has made, or an entry that was stored without `compress`."""
    head = response.head
    if response.outcome in ("bypass", "error") or head.status in (204, 206, 304):
        return False
    if head.length is not None and (response.body.whole is None or head.length > WHOLE):
        return False
    return (
        codings.is_text(head.first(b"content-type"))
        and b"content-encoding" not in head.fields
        and codings.compressible(head.fields, head.length)
        and not _personal(request, response)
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


def _recoded(
    response: Response, wanted: bytes, transcodes: Transcodes, ranged: bool = False
) -> Response:
    head, body, held = response.head, response.body, response.coding or IDENTITY
    entry = response.entry if response.coding else None
    headers: Headers = entry.origin_headers(head.headers) if entry else head.headers
    exact = wanted == IDENTITY == (entry.origin_coding if entry else IDENTITY)
    length = _plain_length(response)
    if ranged and wanted == IDENTITY and entry and entry.seek_points:
        body = _Seeking(Body(body.whole) if body.whole else body, entry)
    elif wanted != held:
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
    response.repeatable &= body.whole is not None  # the next may have a length
    return response


class _Transcoding(Recoding):
    """It is kept for the next client, if there is room."""

    def __init__(
        self, source: Body, length: int | None, recoder: Recoder, transcodes: Transcodes, name: Name
    ) -> None:
        super().__init__(source, length, recoder)
        self._transcodes, self._name, self._size = transcodes, name, 0
        self._gathered: list[bytes] | None = [] if name[0] else None

    async def more(self) -> bytes:
        piece = await super().more()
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


class _Seeking(Body):
    """Decodes each span from the nearest point before it."""

    def __init__(self, source: Body, entry: Entry) -> None:
        self.whole, self._source, self._entry = None, source, entry

    async def read(self, start: int = 0, stop: int | None = None) -> Pieces:
        step = start // SEEK_STEP
        place = (step * SEEK_STEP, self._entry.seek_points[step - 1] if step else 0)
        recoder = Recoder(MID_GZIP if step else self._entry.coding, IDENTITY)
        async with aclosing(
            Recoding(self._source, None, recoder, start=place).read(start, stop)
        ) as some:
            async for piece in some:
                yield piece
