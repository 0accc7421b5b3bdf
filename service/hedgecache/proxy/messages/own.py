"""The three kinds of response: from an entry, from the origin, and our own."""

import asyncio
import time
from collections.abc import AsyncGenerator
from contextlib import suppress
from http import HTTPStatus

import httpx

from hedgecache.metrics import Outcome
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.messages.response import Body, Response
from hedgecache.proxy.origin.origins import Caller
from hedgecache.proxy.origin.response import OriginError, OriginResponse
from hedgecache.semantics.fields import format_date
from hedgecache.store.entry import Entry

HIT = "hit"
"""The `Cache-Status` of a hit. Delivery adds the time that is left."""


def from_entry(
    entry: Entry, body: Body, outcome: Outcome, status: str, detail: str = "", cookies: bytes = b""
) -> Response:
    head = Head(entry.stored.status, entry.stored.lines + cookies, entry.length, entry.phrase)
    return Response(head, body, outcome, status, detail, entry, True, entry.coding)


def from_origin(
    response: OriginResponse,
    why: str,
    detail: str,
    caller: Caller | None = None,
    offset: int | None = None,
) -> Response:
    """For one client alone. With an `offset`, the origin sends only a part, which starts there."""
    head = Head(response.status, response.headers, response.length, response.phrase)
    body = (
        _Tunnel(response, caller) if response.status == 101 and caller else Relay(response, offset)
    )
    return Response(head, body, "bypass", f"{why}; fwd-status={response.status}", detail)


def own(status: int, why: str, detail: str, text: str = "") -> Response:
    body = f"{status} {HTTPStatus(status).phrase}\n{text}".encode()
    headers = [
        (b"Date", format_date(int(time.time()))),
        (b"Content-Type", b"text/plain; charset=utf-8"),
        (b"Cache-Control", b"no-store"),
        *([(b"Retry-After", b"1")] if status == 503 else []),
    ]
    return Response(Head(status, headers, len(body)), Body(body), "error", why, detail)


class Relay(Body):
    __slots__ = ("_offset", "_piece", "_response", "_stop")

    def __init__(self, response: OriginResponse, offset: int | None = None) -> None:
        self.whole = response.take_whole() if offset is None else None
        self._response, self._piece, self._offset = response, b"", offset or 0
        self._stop = None if offset is None else response.length  # no framing vouches for that one

    async def read(self, start: int = 0, stop: int | None = None) -> AsyncGenerator[bytes, None]:
        stop = self._stop if stop is None else stop
        if start < self._offset:
            raise OriginError(502, "left-behind")
        while stop is None or start < stop:
            if start < self._offset + len(self._piece):
                end = None if stop is None else stop - self._offset
                part = self._piece[start - self._offset : end]
                start += len(part)
                yield part
            else:
                self._offset += len(self._piece)
                self._piece = await self._response.read()
                if not self._piece:
                    if stop is not None:
                        raise OriginError(502, "cut")
                    return

    def close(self) -> None:
        self._response.close()


class _Tunnel(Relay):
    """After a 101, the two bodies are the raw bytes of each direction."""

    __slots__ = ("_sending",)

    def __init__(self, response: OriginResponse, caller: Caller) -> None:
        super().__init__(response)
        self._sending = asyncio.create_task(_send_on(caller, response))

    def close(self) -> None:
        self._sending.cancel()
        super().close()


async def _send_on(caller: Caller, tunnel: OriginResponse) -> None:
    with suppress(httpx.TransportError, asyncio.CancelledError):
        while not caller.body_ended:
            await tunnel.write(await caller.read_body())
