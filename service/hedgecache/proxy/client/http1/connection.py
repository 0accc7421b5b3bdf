"""A client's HTTP/1 connection. It reads one request at a time, so pipelining costs no memory.

A plain hot hit is answered as soon as its head is read, with no task.
"""

import asyncio
import socket
import struct
from contextlib import suppress
from typing import cast

from hedgecache.proxy.client.connections import LINGER, RETIRING_GRACE, Connections
from hedgecache.proxy.client.http1.bodies import Framing, framing_of
from hedgecache.proxy.client.http1.client import Http1Client
from hedgecache.proxy.client.http1.heads import Unfinished, read_head
from hedgecache.proxy.client.http1.wire import frame
from hedgecache.proxy.client.http2.connection import PREFACE, Http2Connection
from hedgecache.proxy.client.requests import MAX_HEAD, refused
from hedgecache.proxy.client.writes import LEAST, Gauge
from hedgecache.proxy.messages.body import Piece
from hedgecache.proxy.messages.exchange import ClientConnection, Exchange
from hedgecache.semantics.fields import tokens

_HALF_CLOSED_GRACE = 1.0
"""A client that has stopped sending has usually left, but may still be reading."""


class Http1Connection(asyncio.Protocol):
    def __init__(self, connections: Connections, scheme: bytes, peer: str = "") -> None:
        self.writes = connections.writes
        self.writable: asyncio.Event | None = None
        self.gauge: Gauge | None = None
        self.shared = ClientConnection(peer, scheme)
        self._connections, self._server = connections, connections.server
        self._unread = bytearray()  # what has to wait for its turn
        self._head: Unfinished | None = None
        self._rest: Piece = b""  # of a whole response, while TLS is behind
        self._lingers: bool | None = None  # if it is to close after that
        self._client: Http1Client | None = None
        self._framing: Framing | None = None  # while its body is arriving
        self._task: asyncio.Task[None] | None = None
        self._deaf = self._ended = self._paused = self._retiring = self._used = False
        self._blank = False  # a blank line has come since the last head
        self._unsent, self._idle = 0, 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.shared.peer = self.shared.peer or (transport.get_extra_info("peername") or "-")[0]
        tls = transport.get_extra_info("ssl_object")
        if tls is not None and tls.selected_alpn_protocol() == "h2":
            self._hand_over(b"")
        else:
            self._connections.add(self)
            self.gauge = None if tls is None else Gauge(self.transport)

    def _hand_over(self, data: bytes) -> None:
        self._connections.remove(self)
        Http2Connection(self._connections, self.transport, self.shared).data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.remove(self)
        self.shared.close()
        self._stop_reading()
        self._abandon()

    def eof_received(self) -> bool:
        self.writes.flush()
        if self._rest:  # TLS has no half-close, and takes nothing after this
            rest, self._rest = self._rest, b""
            self.transport.write(rest)
        self._ended, self._idle = True, 0
        waiting = bool(self._client or self.writable or self._unread)
        return waiting and self._framing is None and self.gauge is None

    def pause_writing(self) -> None:
        self.writable = asyncio.Event()

    def resume_writing(self) -> None:
        if self.writable is not None:
            self.writable.set()
            self.writable = None
        # Not at once, since this may be called from within a write.
        asyncio.get_running_loop().call_soon(self._write_on)

    def write_whole(self, head: bytes, body: Piece) -> None:
        if self.gauge is not None and len(body) > LEAST:
            body, self._rest = self.gauge.split(body)
        self.writes.whole(self.transport, head, body)
        if self._rest:
            self._write_rest()

    def _write_rest(self) -> None:
        while self._rest and self.gauge and not (self.writable or self.transport.is_closing()):
            piece, self._rest = self.gauge.split(self._rest)
            self.transport.write(piece)

    def _write_on(self) -> None:
        self._write_rest()
        if self._lingers is None:
            self.read_on()
        else:
            self._close(self._lingers)

    def read_on(self) -> None:
        while self._unread:
            # Only the start, or each of many pipelined requests would copy all that follows it.
            start = bytes(self._unread[: MAX_HEAD if self._framing else 1024])
            taken = self._read(start)
            del self._unread[:taken]
            if taken < len(start):
                break
        if self._paused or self._ended:
            self._regulate()

    def data_received(self, data: bytes) -> None:
        taken = 0 if self._unread else self._read(data)
        if taken < len(data) and not self._deaf:
            self._unread += data[taken:]
            self._regulate()

    def _read(self, data: bytes) -> int:
        """Returns how much it has taken."""
        offset, size = 0, len(data)
        head: bytes | None
        while offset < size and not self._deaf:
            if self._client is not None:
                return self._read_body(self._client, data, offset)
            if self.writable is not None or self._rest:
                break
            plain = self._head is None and data[offset] != 13
            if plain and (end := data.find(b"\r\n\r\n", offset)) >= 0:
                head, offset = data[offset:end], end + 4
            else:
                head, offset = self._gather(data, offset)
                if head is None:
                    continue
            self._head, self._blank, self._idle = None, False, 0
            if not self._used:
                self._used = True
                known = self._connections.settings.http2 and self.gauge is None
                if known and head == PREFACE:  # RFC 9113, section 3.3
                    self._hand_over(head + b"\r\n\r\n" + data[offset:])
                    return size
            self._begin(read_head(head, self.shared))
        return offset

    def _gather(self, data: bytes, offset: int) -> tuple[bytes | None, int]:
        """Some clients end a body with a blank line. Anything more starts the `head_timeout`."""
        if self._head is None:
            if not self._blank and data.startswith(b"\r\n", offset):
                self._blank = True
                return None, offset + 2
            self._head, self._idle = Unfinished(), 0
        head, offset = self._head.take(data, offset)
        if self._head.fault:
            self._begin(refused(self._head.fault, self.shared))
        return head, offset

    def _begin(self, request: Exchange) -> None:
        wish = request.fields.get(b"connection")
        if wish is None or wish == b"keep-alive":
            keep_alive = wish is not None or request.version == "1.1"
        else:
            wishes = tokens(wish)
            keep_alive = b"close" not in wishes and (
                request.version == "1.1" or b"keep-alive" in wishes
            )
        if request.fault or self._retiring:
            keep_alive = False
        elif request.has_body or self.shared.pinned is not None:
            pass  # its framing is read below, before the router can drop a header
        elif (memo := self._server.recall(request)) is not None:
            head = memo.head
            if keep_alive and request.version == "1.1":
                head.wire = wire = head.wire or frame(head)
                return self.write_whole(wire, memo.body)
            client = Http1Client(request, self, keep_alive)
            client.send_whole(head, memo.body)
            return None if client.keep_alive else self._close()
        self._client = client = Http1Client(request, self, keep_alive)
        if request.fault:
            self._stop_reading()
        elif client.more_body:
            self._framing = framing_of(request)
        self._task = self._connections.loop.create_task(self._answer(client))
        return None

    def _read_body(self, client: Http1Client, data: bytes, offset: int) -> int:
        if self._framing is None or client.full:
            return offset
        self._idle = 0
        try:
            piece, offset = self._framing.take(data, offset)
        except ValueError:
            self._abandon()
            if client.started:
                self._break_off(client)
            else:
                self._begin(refused(400, self.shared))
            return offset
        client.feed(piece, not self._framing.ended)
        if self._framing.ended:
            self._framing = None
        return offset

    def _regulate(self) -> None:
        """Stops reading while enough is waiting, and closes once a client has no more to ask."""
        if self._deaf:
            return
        if self._ended:
            if self._client is None and self.writable is None:
                self._close()
        elif self._paused != (len(self._unread) > MAX_HEAD) and not self.transport.is_closing():
            self._paused = not self._paused
            (self.transport.pause_reading if self._paused else self.transport.resume_reading)()

    async def _answer(self, client: Http1Client) -> None:
        try:
            await self._server.serve(client)
        except asyncio.CancelledError:
            return  # kept on the task, its traceback would keep the response
        if self._client is not client:
            return
        self._client = self._task = None
        self._idle = 0
        if not client.complete:
            self._break_off(client)
        elif not client.keep_alive:
            self._close(linger=self._deaf or (client.more_body and not client.tunnel))
        else:
            self.read_on()

    def _abandon(self) -> None:
        if self._task is not None:
            self._task.cancel()
        self._client = self._task = None

    def _stop_reading(self) -> None:
        self._deaf, self._head, self._framing = True, None, None
        self._unread.clear()

    def _close(self, linger: bool = False) -> None:
        self.writes.flush()
        linger = linger or bool(self._unread)
        self._stop_reading()
        self._abandon()
        self._lingers = None
        if self._rest:
            self._lingers = linger
        elif linger and not self._ended and not self.transport.is_closing():
            if self._paused:
                self.transport.resume_reading()
            if self.transport.can_write_eof():
                self.transport.write_eof()
            self._connections.loop.call_later(LINGER, self.transport.close)
        else:
            self.transport.close()

    def _break_off(self, client: Http1Client) -> None:
        if not client.ends_by_close:
            self._close()
        elif not self.transport.is_closing():
            with suppress(OSError):  # a reset, since a plain close would mark its proper end
                self.transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
            self.abort()

    # What `Connections` calls.

    def abort(self) -> None:
        self._stop_reading()
        self.transport.abort()

    def retire(self) -> None:
        self._retiring = True
        if (client := self._client) is not None:
            if client.tunnel:  # it would never finish
                self.transport.close()
            elif not client.started and not self._unread:
                client.keep_alive = False

    def tick(self, seconds: float, head_timeout: float, client_timeout: float, idle: float) -> None:
        self._idle += seconds
        client, unsent = self._client, self.transport.get_write_buffer_size()
        unsent += len(self._rest)
        if unsent != self._unsent or (client and client.wrote):
            self._unsent, self._idle = unsent, 0
            if client:
                client.wrote = False
        if unsent or (client and client.arrival and not client.tunnel):
            if self._idle > client_timeout:
                self.abort()
        elif client:
            if not self._ended:
                self._idle = 0  # the wait is ours, not the client's
            elif self._idle > _HALF_CLOSED_GRACE:
                self._break_off(client)
        elif self._head is not None:
            if self._idle > head_timeout:
                self._begin(refused(408, self.shared))
        else:
            patience = idle if self._used else head_timeout
            if self._idle > (RETIRING_GRACE if self._retiring else patience):
                self.transport.close()
