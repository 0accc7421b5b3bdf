"""Assembles a page from its template and fragments, which are each cached by their own terms.

Nothing is sent until all have come, so a client gets a whole page with a true head, or an error.
"""

import asyncio
import logging
from collections.abc import Awaitable
from contextlib import aclosing, closing
from dataclasses import dataclass, field
from functools import lru_cache
from time import monotonic, time
from typing import TypeVar

from hedgecache.proxy.compression.delivering import plain
from hedgecache.proxy.compression.recoder import Recoder
from hedgecache.proxy.context import Context
from hedgecache.proxy.messages import own as responses
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Body, Response
from hedgecache.proxy.origin.response import OriginError
from hedgecache.semantics import esi
from hedgecache.semantics.codings import ABOUT_BYTES, IDENTITY, coding_of
from hedgecache.semantics.esi import EsiError, Include, Terms
from hedgecache.semantics.fields import format_date, index, without
from hedgecache.semantics.patterns import shown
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
    b" transfer-encoding expect x-http-method-override x-original-url x-rewrite-url".split()
)
_FOR_ANY_HOST = frozenset((b"accept", b"accept-language", b"user-agent", b"via"))

E = TypeVar("E", bound=Exchange)


@dataclass(slots=True)
class _Page:
    """What all the fragments of one page share."""

    terms: Terms = field(default_factory=Terms)
    includes: int = 0
    size: int = 0


@dataclass(slots=True)
class _Fragment(Exchange):
    page: _Page = field(default_factory=_Page)
    within: tuple[tuple[bytes, bytes], ...] = ()
    """The hosts and targets of the templates around it."""


class _Missing(EsiError):
    """The one kind of failure that `alt` and `onerror` make up for."""


def apply(
    request: Exchange, response: Response, context: Context
) -> Response | Awaitable[Response]:
    route, status = request.route, response.head.status
    if not route.esi or status in (101, 204):
        return response
    if not esi.is_template(response.head.fields, route.rule.esi):
        return response
    if isinstance(request, _Fragment):
        return _assemble(request, response, context, request.page) if status < 300 else response
    conditional = request.method == b"GET" and not CLIENT_CONDITIONS.isdisjoint(request.fields)
    if request.method == b"HEAD" or response.partial or (conditional and status in (206, 304)):
        return _ask_for_all(request, context)
    return _assemble_page(request, response, context)


async def _ask_for_all(request: Exchange, context: Context) -> Response:
    """A part of the template, or its head alone, says nothing true of the page."""
    response = await context.include(_like(request, Exchange, request.host, request.target))
    response.copy, response.unconditional = None, False
    return response


async def _assemble_page(request: Exchange, response: Response, context: Context) -> Response:
    page = _Page()
    try:
        response = await _assemble(request, response, context, page)
    except EsiError as error:
        text = f"the page could not be assembled: {error}"
        _log_once(text)
        return responses.own(502, response.cache_status, "esi", text + "\n")
    if page.includes:
        date = (b"Date", format_date(int(time())))
        response = response.edited(_TERMS, [date, *page.terms.headers()])
        response.entry, response.copy, response.unconditional = None, None, False
    return response


async def _assemble(
    request: Exchange, response: Response, context: Context, page: _Page
) -> Response:
    response = plain(response, context)
    parts = esi.parse(await _read(response, page))
    includes = [part for part in parts if isinstance(part, Include)]
    page.includes += len(includes)
    if page.includes > esi.MOST_INCLUDES:
        raise EsiError(f"it has more than {esi.MOST_INCLUDES} includes")
    tasks = [asyncio.create_task(_include(each, request, context, page)) for each in includes]
    try:
        fragments = iter(await asyncio.gather(*tasks))
    finally:
        for task in tasks:
            task.cancel()
    body = b"".join([next(fragments) if isinstance(part, Include) else part for part in parts])
    page.size -= len(body)  # the template around it will count these bytes again
    return response.changed(response.head.edited(_ABOUT_TEMPLATE, [], len(body)), Body(body))


async def _include(include: Include, request: Exchange, context: Context, page: _Page) -> bytes:
    try:
        return await _fragment(include.src, request, context, page)
    except _Missing as error:
        page.terms.personal = True  # no other cache may keep a page with a hole
        if not include.alt and not include.optional:
            raise
        _log_once(f"an ESI include failed: {error}")
    if not include.alt:
        return b""
    return await _include(Include(include.alt, b"", include.optional), request, context, page)


async def _fragment(src: bytes, around: Exchange, context: Context, page: _Page) -> bytes:
    name = shown(src.partition(b"?")[0])  # a query may be signed, or personal
    url = split_url(resolve(around, escaped(src)))
    host = url and context.router.site_of(url[0], around)
    if not url or not host:
        raise _Missing(f"{name} is not on this site, nor on a host that a rule names")
    request = _like(around, _Fragment, host, url[1])
    outer = around.within if isinstance(around, _Fragment) else ()
    request.page, request.within = page, (*outer, (around.host, around.sent_target))
    if (host, request.target) in request.within:
        raise EsiError(f"{name} includes itself, in a loop")
    if len(request.within) > esi.DEEPEST:
        raise EsiError(f"{name} is more than {esi.DEEPEST} includes deep")
    try:
        response = await context.include(request)
        with closing(response.body):
            if not 200 <= response.head.status < 300 or response.head.status == 206:
                raise _Missing(f"{name} gave {response.head.status}")
            page.terms.personal |= bool(request.route.rule.key_cookies)
            return await _read(response, page)
    except OriginError as error:
        raise _Missing(f"{name} did not arrive: {error.kind}") from None


async def _read(response: Response, page: _Page) -> bytes:
    """Decoded, and counted towards the page's size and terms."""
    head, pieces = response.head, []
    if (coding := coding_of(head.fields)) is None:
        raise EsiError(f"it has the coding {shown(head.fields[b'content-encoding'])}")
    page.terms.add(head.fields, response.entry.stored if response.entry else None, time())
    source = response.body.read()
    if coding != IDENTITY:
        source = Recoder(coding, IDENTITY).stream(source, head.length)
    async with aclosing(source):
        async for piece in source:
            pieces.append(piece)
            page.size += len(piece)
            if page.size > esi.LARGEST:
                raise EsiError(f"it is larger than {esi.LARGEST >> 20} MiB")
    return b"".join(pieces)


def _like(request: Exchange, kind: type[E], host: bytes, target: bytes) -> E:
    """A plain GET for the same client. Only the same host gets their credentials."""
    headers = without(request.sent_headers or [], _ABOUT_PAGE)
    if host != request.host:
        headers = [header for header in headers if header[0].lower() in _FOR_ANY_HOST]
    client = (request.scheme, request.peer, request.version)
    return kind(b"GET", target, headers, index(headers), host, *client, monotonic(), target)


@lru_cache(maxsize=256)
def _log_once(text: str) -> None:
    log.warning("%s", text)
