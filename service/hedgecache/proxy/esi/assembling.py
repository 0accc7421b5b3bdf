"""Assembles a page from its template and fragments, which are each cached by their own terms.

Nothing is sent until all have come, so a client gets a whole page with a true head, or an error.
"""

import asyncio
import logging
import re
from collections.abc import Awaitable
from contextlib import aclosing, closing
from dataclasses import dataclass
from functools import lru_cache
from time import monotonic, time
from typing import TypeVar

from hedgecache.proxy.compression.delivering import Codings
from hedgecache.proxy.compression.recoder import Recoder, Recoding
from hedgecache.proxy.delivery import Delivery
from hedgecache.proxy.esi.pages import BLOCK, Page, Pages
from hedgecache.proxy.messages.body import EMPTY, WHOLE, Body, Pieces, Stream
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.failure import Failure, Fault
from hedgecache.proxy.messages.response import Response, own
from hedgecache.semantics import esi
from hedgecache.semantics.codings import ABOUT_BYTES, IDENTITY, coding_of
from hedgecache.semantics.esi import EsiError, Include
from hedgecache.semantics.fields import format_date, index, without
from hedgecache.semantics.patterns import shown
from hedgecache.semantics.reuse import only_if_cached
from hedgecache.semantics.spellings import escaped
from hedgecache.semantics.urls import resolve, split_url
from hedgecache.semantics.validation import CLIENT_CONDITIONS

log = logging.getLogger(__name__)

_ABOUT_TEMPLATE = ABOUT_BYTES.union(
    b"surrogate-control content-encoding last-modified accept-ranges".split()
)
_TERMS = frozenset(b"cache-control cdn-cache-control expires pragma vary age date".split())
_ABOUT_PAGE = CLIENT_CONDITIONS.union(
    b"accept-encoding if-match if-unmodified-since content-length content-type content-encoding"
    b" transfer-encoding expect x-http-method-override x-original-url x-rewrite-url"
    b" x-original-uri x-forwarded-uri x-forwarded-path".split()
)
_FOR_ANY_HOST = frozenset((b"accept", b"accept-language", b"user-agent", b"via"))
_PART_HEAD = 300

E = TypeVar("E", bound=Exchange)


@dataclass(slots=True)
class _Fragment(Exchange):
    page: Page = None  # type: ignore[assignment]
    within: tuple[tuple[bytes, bytes], ...] = ()
    """The hosts and targets of the templates around it."""
    blocks: list[bytes] | None = None
    """If it is a template itself, what it came to."""


class _Missing(EsiError):
    """The one kind of failure that `alt` and `onerror` make up for."""


class Assembler:
    def __init__(self, codings: Codings) -> None:
        self._codings, self.pages = codings, Pages()

    def assemble(
        self, request: Exchange, response: Response, delivery: Delivery
    ) -> Response | Awaitable[Response]:
        route, head = request.route, response.head
        if not route.esi or head.status in (101, 204):
            return response
        if route.rule.esi and head.status == 206 and b"content-range" not in head.fields:
            return _several(request, response, delivery)
        if not esi.is_template(head.fields, route.rule.esi):
            return response
        if isinstance(request, _Fragment):
            return self._inner(request, response, delivery) if head.status < 300 else response
        if request.method == b"HEAD" and head.status >= 400:  # whose length is not worth a GET
            return response.changed(head.edited(_ABOUT_TEMPLATE, [], None))
        part = isinstance(response.body, Stream) and response.body.stop is not None
        part = part or (
            head.status in (206, 304) and not CLIENT_CONDITIONS.isdisjoint(request.fields)
        )
        unreadable = coding_of(head.fields) is None and b"accept-encoding" in request.fields
        if request.method == b"HEAD" or (request.method == b"GET" and (part or unreadable)):
            return _ask_for_all(request, delivery)
        return self._page(request, response, delivery)

    async def _page(self, request: Exchange, response: Response, delivery: Delivery) -> Response:
        page, response = Page(self.pages), self._codings.plain(given := response)
        try:
            blocks = await _assemble(request, response, delivery, page)
        except BaseException as error:
            page.close()
            if not isinstance(error, EsiError):
                raise
            _log_once(text := f"the page could not be assembled: {error}")
            return own(502, response.forward, "esi", text + "\n")
        finally:
            _close_if_new(response, given)
        length = sum(map(len, blocks))
        page.finish(blocks, whole=length <= WHOLE)
        response = response.changed(response.head.edited(_ABOUT_TEMPLATE, [], length), page)
        if page.includes:
            date = (b"Date", format_date(int(time())))
            response = response.edited(_TERMS, [date, *page.terms.headers()])
            response.entry, response.unconditional = None, False
        return response

    async def _inner(self, request: _Fragment, response: Response, delivery: Delivery) -> Response:
        response = self._codings.plain(given := response)
        try:
            request.blocks = await _assemble(request, response, delivery, request.page)
        finally:
            _close_if_new(response, given)
        return response.changed(response.head.edited(_ABOUT_TEMPLATE, [], 0), EMPTY)


def _close_if_new(response: Response, given: Response) -> None:
    if response.body is not given.body:
        response.body.close()


class _Included(Body):
    """The last of a chain of bodies. Closing it closes them all."""

    source: Body

    def __init__(self) -> None:
        self.bodies: list[Body] = []

    def read(self, start: int = 0, stop: int | None = None) -> Pieces:
        return self.source.read(start, stop)

    def close(self) -> None:
        while self.bodies:
            self.bodies.pop().close()


async def _get(request: Exchange, delivery: Delivery) -> Response:
    """The filtered response to a request of our own. The caller closes its body."""
    delivery.steps.router.route(request)
    body = _Included()
    try:
        response = await delivery.answer(request, None, body.bodies)
    except BaseException:
        body.close()
        raise
    body.source, body.whole = response.body, response.body.whole
    return response.changed(response.head, body)


async def _several(request: Exchange, response: Response, delivery: Delivery) -> Response:
    """Several ranges, whose type is in the head of the first."""
    start = await response.body.peek(_PART_HEAD) if isinstance(response.body, Stream) else b""
    found = re.search(rb"(?i)\ncontent-type: *(.*)", start[:_PART_HEAD])
    fields = response.head.fields | {b"content-type": found[1] if found else b""}
    again = request.method == b"GET" and esi.is_template(fields, True)
    return await _ask_for_all(request, delivery) if again else response


async def _ask_for_all(request: Exchange, delivery: Delivery) -> Response:
    """A part of the template, or its head alone, says nothing true of the page."""
    again = _like(request, Exchange, request.host, request.sent_target)
    again.hooked = request.hooked  # it is the same request, which hooks see once
    accepted = request.fields.get(b"accept-encoding")
    if request.method == b"HEAD" and accepted and esi.readable(accepted[:200]) == accepted:
        again.headers.append((b"Accept-Encoding", accepted))  # to find the variant that a GET would
        again.fields[b"accept-encoding"] = accepted
    response = await _get(again, delivery)
    response.repeatable, response.unconditional, response.coding = False, False, b""
    return response


async def _assemble(
    request: Exchange, response: Response, delivery: Delivery, page: Page
) -> list[bytes]:
    parts = [
        part if isinstance(part, Include) else page.split(part)
        for part in esi.parse(b"".join(await _read(response, page)))
    ]
    includes = [part for part in parts if isinstance(part, Include)]
    page.includes += len(includes)
    if page.includes > esi.MOST_INCLUDES:
        raise EsiError(f"it has more than {esi.MOST_INCLUDES} includes")
    tasks = [asyncio.create_task(_include(each, request, delivery, page)) for each in includes]
    try:
        fragments = iter(await asyncio.gather(*tasks))
    finally:
        while tasks:  # one that failed refers to this frame, which must not refer to it
            tasks.pop().cancel()
    return [b for part in parts for b in (next(fragments) if isinstance(part, Include) else part)]


async def _include(
    include: Include, request: Exchange, delivery: Delivery, page: Page
) -> list[bytes]:
    try:
        return await _fragment(include.src, request, delivery, page)
    except _Missing as error:
        page.terms.personal = True  # no other cache may keep a page with a hole
        if not include.alt and not include.optional:
            raise
        _log_once(f"an ESI include failed: {error}")
    if not include.alt:
        return []
    return await _include(Include(include.alt, b"", include.optional), request, delivery, page)


async def _fragment(src: bytes, around: Exchange, delivery: Delivery, page: Page) -> list[bytes]:
    name = shown(src.partition(b"?")[0])  # a query may be signed, or personal
    url = split_url(resolve(around, escaped(src)))
    host = url and delivery.steps.router.site_of(url[0], around)
    if not url or not host:
        raise _Missing(f"{name} is not on this site, nor on a host that a rule names")
    request = _like(around, _Fragment, host, url[1])
    outer = around.within if isinstance(around, _Fragment) else ()
    request.page, request.within = page, (*outer, (around.host, around.sent_target))
    if (host, request.target) in request.within:
        raise EsiError(f"{name} includes itself, in a loop")
    if len(request.within) > esi.DEEPEST:
        raise EsiError(f"{name} is more than {esi.DEEPEST} includes deep")
    response = await _get(request, delivery)
    with closing(response.body):
        if response.detail == Fault.ONLY_IF_CACHED:
            raise Failure(504, Fault.ONLY_IF_CACHED)
        if response.outcome == "error":
            raise _Missing(f"{name} did not arrive: {response.detail}")
        if not 200 <= response.head.status < 300 or response.head.status == 206:
            raise _Missing(f"{name} gave {response.head.status}")
        try:
            blocks = await _read(response, page)
        except Failure as failure:
            raise _Missing(f"{name} did not arrive: {failure.fault}") from None
    return request.blocks or blocks


async def _read(response: Response, page: Page) -> list[bytes]:
    """Decoded, and counted towards the page's size and terms."""
    head, body, held = response.head, response.body, b""
    blocks: list[bytes] = []
    if (coding := coding_of(head.fields)) is None:
        raise EsiError(f"it has the coding {shown(head.fields[b'content-encoding'])}")
    page.terms.add(head.fields, response.entry.stored if response.entry else None, time())
    if coding != IDENTITY:
        body = Recoding(body, head.length, Recoder(coding, IDENTITY))
    async with aclosing(body.read()) as pieces:
        async for piece in pieces:
            page.size += len(piece)
            if page.size > esi.LARGEST:
                raise EsiError(f"it is larger than {esi.LARGEST >> 20} MiB")
            held += piece
            whole = len(held) - len(held) % BLOCK
            blocks, held = blocks + page.split(held[:whole]), held[whole:]
            await page.make_room()
    return blocks + page.split(held)


def _like(request: Exchange, kind: type[E], host: bytes, target: bytes) -> E:
    """A plain GET for the same client. Only the same host gets their credentials."""
    headers = without(request.headers, _ABOUT_PAGE)
    if host != request.host:
        headers = [header for header in headers if header[0].lower() in _FOR_ANY_HOST]
        headers += [(b"Cache-Control", b"only-if-cached")] * only_if_cached(request.fields)
    client = (request.scheme, request.peer, request.version)
    return kind(b"GET", target, headers, index(headers), host, *client, monotonic(), target)


@lru_cache(maxsize=256)
def _log_once(text: str) -> None:
    log.warning("%s", text)
