"""One HTTP/1 request and its response: the `Client` that the proxy serves."""

import asyncio
from typing import Protocol

from hedgecache.proxy.client.http1.wire import frame
from hedgecache.proxy.client.inbox import Inbox
from hedgecache.proxy.client.interface import has_no_body
from hedgecache.proxy.client.writes import LEAST, Gauge
from hedgecache.proxy.messages.body import Piece
from hedgecache.proxy.messages.exchange import ClientConnection, Exchange
from hedgecache.proxy.messages.head import Head

_HIGH_WATER = 2**16


class Line(Protocol):
    """The connection, as one of its requests sees it."""

    transport: asyncio.Transport
    gauge: Gauge | None
    """Only with TLS. Without it, nothing that is written is copied."""
    shared: ClientConnection
    writable: asyncio.Event | None
    """Set up while the client is behind."""

    def read_on(self) -> None: ...
    def write_whole(self, head: bytes, body: bytes) -> None: ...


class Http1Client(Inbox):
    # Defaults live on the class, since most requests never change them.
    started = False
    complete = False
    tunnel = False
    ends_by_close = False
    """Nothing but the connection's end marks the body's."""
    wrote = False
    """Since the connection last looked."""
    _chunked = _silent = False

    def __init__(self, request: Exchange, line: Line, keep_alive: bool) -> None:
        self.request, self.keep_alive, self.connection = request, keep_alive, line.shared
        self.more_body = request.has_body or request.websocket
        self._line = line
        self._body = bytearray()

    @property
    def full(self) -> bool:
        return len(self._body) > _HIGH_WATER

    async def read_body(self) -> bytes:
        body = await super().read_body()
        self._line.read_on()
        return body

    def inform(self, status: int, lines: bytes) -> None:
        transport = self._line.transport
        if self.request.version == "1.1" and not self.started and not transport.is_closing():
            transport.write(frame(Head(status, lines, None)))

    def send_whole(self, head: Head, body: bytes) -> None:
        start = self._start(head, len(body) if head.length is None and body else head.length)
        if self._chunked:  # an empty body
            body = b"0\r\n\r\n"
        self.complete = True
        self._line.write_whole(start, b"" if self._silent else body)

    def send_head(self, head: Head) -> None:
        self._open().write(self._start(head, head.length))

    async def send_bytes(self, data: Piece) -> None:
        line = self._line
        while data and not self._silent:
            if line.gauge is not None and len(data) > LEAST:
                piece, data = line.gauge.split(data)
            else:
                piece, data = data, b""
            if self._chunked:
                self._open().writelines((b"%x\r\n" % len(piece), piece, b"\r\n"))
            else:
                self._open().write(piece)
            if line.writable is not None:
                await line.writable.wait()

    def end(self) -> None:
        if self._chunked:
            self._open().write(b"0\r\n\r\n")
        self.complete = True

    def break_off(self) -> None:
        """The connection does that for any response that is not complete."""
        self.complete = False

    def _open(self) -> asyncio.Transport:
        self.wrote = True
        if self._line.transport.is_closing():
            raise asyncio.CancelledError
        return self._line.transport

    def _start(self, head: Head, length: int | None) -> bytes:
        self.started = self.wrote = True
        self.tunnel = head.status == 101
        bodiless = self.request.method == b"HEAD" or has_no_body(head.status)
        self._silent = bodiless and not self.tunnel
        modern = self.request.version == "1.1"
        framing = b""
        if length is None and not bodiless:
            self._chunked, self.ends_by_close = modern, not modern
            framing = b"Transfer-Encoding: chunked\r\n" if modern else b""
        elif length != head.length:
            framing = b"Content-Length: %d\r\n" % (length or 0)
        if self.more_body or self.ends_by_close:
            self.keep_alive = False
        if self.tunnel:
            framing = b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
        elif not self.keep_alive:
            framing += b"Connection: close\r\n"
        elif not modern:
            framing += b"Connection: keep-alive\r\n"
        return frame(head, framing)
