"""Meets a client's conditions and ranges from the whole response: 304, 206 or 416."""

import secrets
from contextlib import aclosing

from hedgecache.proxy.messages.body import EMPTY, Body, Pieces
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.messages.response import Response
from hedgecache.semantics.answers import Span, answer
from hedgecache.semantics.validation import CLIENT_CONDITIONS


def meet(request: Exchange, response: Response, _: object) -> Response:
    head = response.head
    if not response.unconditional or head.status != 200:
        return response
    if CLIENT_CONDITIONS.isdisjoint(request.fields):
        return response
    length = None if response.coding else head.length
    reply = answer(request, head.headers, head.fields, length, _boundary)
    if reply is None:
        return response
    body = _Parts(response.body, reply.parts) if reply.parts else EMPTY
    response = response.changed(Head(reply.status, reply.headers, reply.length), body)
    if reply.status == 416:  # which says nothing of the entry's age
        response.entry = None
    return response


def _boundary() -> bytes:
    return secrets.token_hex(16).encode()


class _Parts(Body):
    __slots__ = ("_parts", "_source")

    def __init__(self, source: Body, parts: list[bytes | Span]) -> None:
        self.whole, self._source, self._parts = None, source, parts

    async def read(self, start: int = 0, stop: int | None = None) -> Pieces:
        assert (start, stop) == (0, None), "no filter after this one cuts a body"
        for part in self._parts:
            if isinstance(part, bytes):
                yield part
            else:
                async with aclosing(self._source.read(*part)) as pieces:
                    async for piece in pieces:
                        yield piece
