"""One HTTP/2 request and its response: the `Client` that the proxy serves."""

import asyncio
from contextlib import suppress
from typing import Protocol

import ngh2

from hedgecache.proxy.client.http2.backlog import Backlog
from hedgecache.proxy.client.http2.fields import fields_of
from hedgecache.proxy.client.inbox import Inbox
from hedgecache.proxy.client.interface import has_no_body
from hedgecache.proxy.messages.body import Piece
from hedgecache.proxy.messages.exchange import ClientConnection, Exchange
from hedgecache.proxy.messages.head import Head

_HIGH_WATER = 2**16


class Carrier(Protocol):
    """The connection, as one of its streams sees it."""

    session: ngh2.Connection
    shared: ClientConnection
    backlog: Backlog

    def flush_soon(self) -> None: ...
    def widen(self, number: int) -> None: ...


class Http2Stream(Inbox):
    # Defaults live on the class, since most requests never change them.
    started = False
    complete = False
    """Its last frame is queued."""
    received = given = 0
    """Bytes of the request's body, and of the response's."""
    task: asyncio.Task[None] | None = None
    _silent = _dropping = _closed = False

    def __init__(self, request: Exchange, number: int, carrier: Carrier, ended: bool) -> None:
        self.request, self.number, self.connection = request, number, carrier.shared
        self.more_body = not ended
        self._carrier = carrier
        self._body = bytearray()

    @property
    def body_ended(self) -> bool:
        """A body of which some was dropped must never look whole."""
        return super().body_ended and not self._dropping

    def feed(self, data: bytes, more: bool) -> None:
        """The stream's window bounds what gathers here: it reopens only as the body is read."""
        self.received += len(data)
        if self._dropping:
            self.more_body = more
            self._acknowledge(len(data))
        else:
            super().feed(data, more)

    def drop_body(self) -> None:
        """Nobody will read the rest of it."""
        if not self.body_ended:
            self._dropping = True
            self._acknowledge(len(self._take()))

    def close(self) -> None:
        """Nothing more can be sent or received."""
        self.drop_body()
        self._closed = True
        if self.task is not None:
            self.task.cancel()
            self.task = None

    async def settle(self) -> None:
        """Without a length, only the frames after a head tell whether there is a body.

        Other methods may be answered before it comes, but a GET would miss the cache for it.
        """
        request = self.request
        if request.method in (b"GET", b"HEAD") and b"content-length" not in request.fields:
            await self._await_body()
            request.has_body = not self.body_ended

    async def read_body(self) -> bytes:
        body = await super().read_body()
        if self._dropping:
            raise asyncio.CancelledError
        if self.more_body and self.received > _HIGH_WATER:
            self._carrier.widen(self.number)
        self._acknowledge(len(body))
        return body

    def inform(self, status: int, lines: bytes) -> None:
        if not self.started and not self._closed:
            fields = fields_of(Head(status, lines, None), None)
            self._open().send_informational_response(self.number, fields)

    def send_whole(self, head: Head, body: bytes) -> None:
        if not self._closed:
            self._start(head, len(body) if head.length is None and body else head.length, not body)
            if not self._silent:
                self._carrier.backlog.add(self.number, body, end=True)
        self.complete = True

    def send_head(self, head: Head) -> None:
        self._start(head, head.length, False)

    async def send_bytes(self, data: Piece) -> None:
        if not self._silent:
            self._open()
            self.given += len(data)
            self._carrier.backlog.add(self.number, data, end=False)
            await self._carrier.backlog.room(self.number)

    def end(self) -> None:
        if not self._silent:
            self._open().end_stream(self.number)
        self.complete = True

    def break_off(self) -> None:
        """The connection resets any stream whose response is not complete."""
        self.complete = False

    def _open(self) -> ngh2.Connection:
        if self._closed:
            raise asyncio.CancelledError
        self._carrier.flush_soon()
        return self._carrier.session

    def _start(self, head: Head, length: int | None, empty: bool) -> None:
        self.started = True
        self._silent = empty or self.request.method == b"HEAD" or has_no_body(head.status)
        self._open().send_response(self.number, fields_of(head, length), end_stream=self._silent)

    def _acknowledge(self, size: int) -> None:
        if size:
            with suppress(ngh2.ConnectionStateError):  # the connection is ending
                self._open().acknowledge_received_data(size, self.number)
