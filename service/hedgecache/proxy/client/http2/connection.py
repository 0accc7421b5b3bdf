"""A client's HTTP/2 connection. nghttp2 keeps the protocol: frames, HPACK, windows and priorities.

A plain hot hit is answered as soon as its head is read, with no task. All the answers to one read
leave in one write.
"""

import asyncio
import struct
from contextlib import suppress

import ngh2
from ngh2 import ErrorCode, RequestReceived, StreamClosed

from hedgecache.proxy.client.connections import LINGER, RETIRING_GRACE, Connections
from hedgecache.proxy.client.http2 import limits
from hedgecache.proxy.client.http2.backlog import HIGH_WATER, Backlog
from hedgecache.proxy.client.http2.fields import fields_of, read_fields
from hedgecache.proxy.client.http2.stream import Http2Stream
from hedgecache.proxy.client.interface import has_no_body
from hedgecache.proxy.client.writes import LEAST, Gauge, unacknowledged
from hedgecache.proxy.messages.exchange import ClientConnection
from hedgecache.proxy.origin.logins import logs_in

PREFACE = b"PRI * HTTP/2.0"
"""As much of it as looks like an HTTP/1 head."""

_SHARE = 2**18
"""After writing this much, it lets other connections have their turn."""
_RESETS = 20 * 1024
"""Room for the rest of a frame, and a reset for every stream."""
_CONTROL = (ngh2.PingReceived, ngh2.SettingsReceived, ngh2.PriorityUpdateReceived)


class Http2Connection(asyncio.Protocol):
    def __init__(
        self, connections: Connections, transport: asyncio.Transport, shared: ClientConnection
    ) -> None:
        """It takes over from the `Http1Connection` that found out the version."""
        self.session, self.shared = limits.new_session(), shared
        self.backlog = Backlog(self.session)
        self._connections, self._server = connections, connections.server
        self._transport, self._gauge = transport, Gauge(transport)
        self._streams: dict[int, Http2Stream | None] = {}  # a hot hit needs no object
        self._waiting: dict[int, Http2Stream] = {}  # for a descriptor
        self._running = 0
        self._wide: set[int] = set()
        self._stalls = limits.Stalls(self.session, self.backlog)
        self._control_frames = limits.CONTROL_BURST
        self._last = 0
        self._unanswered = 0  # bytes read since the client fell behind
        self._over = self._paused = self._flushing = self._in_frame = False
        self._moved = 0  # bytes of bodies, since the last tick
        self._unsent, self._idle = 0, 0.0
        self._grace: float | None = None
        transport.set_protocol(self)
        connections.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.remove(self)
        self.shared.close()
        self._end_streams()

    def pause_writing(self) -> None:
        self._paused = True

    def resume_writing(self) -> None:
        if self._unanswered > limits.UNANSWERED and not self._transport.is_closing():
            self._transport.resume_reading()
        self._paused, self._unanswered = False, 0
        self.flush_soon()  # not at once, since this may be called from within a write

    def data_received(self, data: bytes) -> None:
        if self._over:
            return None
        if self._paused:
            self._unanswered += len(data)
            if self._unanswered > limits.UNANSWERED >= self._unanswered - len(data):
                self._transport.pause_reading()
        try:
            self.session.receive_data(data)
        except ngh2.DenialOfServiceError:
            return self._fail(ErrorCode.ENHANCE_YOUR_CALM)
        except (ngh2.NGH2Error, ValueError):
            return self._fail(ErrorCode.PROTOCOL_ERROR)
        self._flushing = True
        self._act()
        return self.flush()

    def _act(self) -> None:
        streams = self._streams
        for event in self.session.events():
            if self._over:
                break
            if type(event) is StreamClosed:
                self.backlog.drop(event.stream_id)
                if (stream := streams.pop(event.stream_id, None)) is not None:
                    self._release(stream)
            elif type(event) is RequestReceived:
                try:  # noqa: SIM105
                    self._begin(event.stream_id, event.headers, event.end_stream)
                except ngh2.NGH2Error:
                    pass  # the same read has reset the stream, as a later event says
            else:
                self._note(event)

    def _note(self, event: ngh2.Event) -> None:
        if isinstance(event, ngh2.DataReceived):
            if (stream := self._streams.get(event.stream_id)) is not None:
                stream.feed(event.data, not event.end_stream)
            else:
                with suppress(ngh2.ConnectionStateError):
                    self.session.acknowledge_received_data(len(event.data), event.stream_id)
        elif isinstance(event, ngh2.TrailersReceived):  # which are dropped, as in HTTP/1
            if (stream := self._streams.get(event.stream_id)) is not None:
                stream.feed(b"", False)
        elif isinstance(event, ngh2.ConnectionClosed):
            self._close(event.error_code)
        elif isinstance(event, _CONTROL):
            self._control_frames -= 1
            if self._control_frames < 0:
                self._fail(ErrorCode.ENHANCE_YOUR_CALM)

    def _begin(self, number: int, sent: tuple[tuple[bytes, bytes], ...], ended: bool) -> None:
        self._last, self._idle = number, 0
        self._streams[number] = None
        request, session = read_fields(sent, ended, self.shared), self.session
        if logs_in(request):
            return session.reset_stream(number, ErrorCode.HTTP_1_1_REQUIRED)
        if ended and not request.fault and (memo := self._server.recall(request)) is not None:
            head, body = memo.head, memo.body
            head.listed = fields = head.listed or fields_of(head, head.length)
            if not body or has_no_body(head.status):
                return session.send_response(number, fields, end_stream=True)
            session.send_response(number, fields)
            return self.backlog.add(number, body, True)
        self._streams[number] = self._waiting[number] = Http2Stream(request, number, self, ended)
        return self._start_waiting()

    def _start_waiting(self) -> None:
        """Each may need a descriptor towards the origin. A connection has one of its own."""
        while self._waiting and (not self._running or self._connections.borrow()):
            stream = self._waiting.pop(next(iter(self._waiting)))
            self._running += 1
            stream.task = self._connections.loop.create_task(self._answer(stream))

    def _stop_running(self) -> None:
        self._running -= 1
        if self._running:
            self._connections.give_back()
        self._start_waiting()

    async def _answer(self, stream: Http2Stream) -> None:
        try:
            if stream.request.has_body and not stream.request.fault:
                await stream.settle()
            await self._server.serve(stream)
        except asyncio.CancelledError:
            stream.complete = False  # kept on the task, its traceback would keep the response
        if stream.task is None:
            return
        stream.task = None
        self._stop_running()
        stream.drop_body()
        if not stream.complete:
            self.flush()  # a reset would overtake what is queued
            self._reset(stream.number, ErrorCode.INTERNAL_ERROR)

    def _release(self, stream: Http2Stream) -> None:
        running = stream.task is not None
        stream.close()
        self._waiting.pop(stream.number, None)
        self._wide.discard(stream.number)
        if running:
            self._stop_running()

    def _reset(self, number: int, code: ErrorCode) -> None:
        if number in self._streams:
            self.backlog.drop(number)
            self.session.reset_stream(number, code)
            self.flush_soon()

    # What its streams call.

    def widen(self, number: int) -> None:
        """A large upload needs more than the first window, or round trips would set its speed."""
        if number not in self._wide and len(self._wide) < limits.WIDE_STREAMS:
            self._wide.add(number)
            self.session.set_local_window_size(limits.WIDE_WINDOW, stream_id=number)

    def flush_soon(self) -> None:
        if not self._flushing:
            self._flushing = True
            self._connections.loop.call_soon(self.flush)

    def flush(self) -> None:
        """Bodies stay in the backlog, uncopied, while the client is behind."""
        self._flushing = False
        enough = self._gauge.written + _SHARE
        while self._gauge.written < enough:
            if self._over or self._paused or self._transport.is_closing():
                break
            size = self._gauge.size() if self.backlog.large else LEAST
            released = self.backlog.release(size)
            self._write(size + 1024)  # with the heads of its frames
            if not released and not self._in_frame:
                break
        else:
            self.flush_soon()
        self.backlog.wake()

    def _write(self, most: int) -> None:
        queued = self.session.queued_body_size()
        data = self.session.data_to_send(most)
        self._in_frame = len(data) == most
        if data:
            self._moved += min(len(data), queued - self.session.queued_body_size())
            self._gauge.written += len(data)
            self._transport.write(data)
        self._act()

    # Ending.

    def _end_streams(self) -> None:
        self._over = True
        self._waiting.clear()
        while self._streams:
            number, stream = self._streams.popitem()
            self.backlog.drop(number)
            if stream is not None:
                self._release(stream)

    def _fail(self, code: ErrorCode) -> None:
        """A session that has raised sends nothing more, so this GOAWAY is our own."""
        if not self._in_frame and not self._transport.is_closing():
            self._transport.write(struct.pack("!xHBxIII", 8, 7, 0, self._last, code))
        self._close(code)

    def _close(self, code: int) -> None:
        """It lingers, since a client answers the last of a body with frames of its own."""
        self._end_streams()
        if self._transport.is_closing():
            return
        if self._transport.can_write_eof():
            self._transport.write_eof()
        elif code:
            self._transport.close()

    # What `Connections` calls.

    def abort(self) -> None:
        self._end_streams()
        self._transport.abort()

    def retire(self) -> None:
        """The first GOAWAY lets requests on the wire arrive (RFC 9113, section 6.8)."""
        if not self._over and self._grace is None:
            self._grace = RETIRING_GRACE
            self.session.send_shutdown_notice()
            self.flush_soon()

    def tick(self, seconds: float, head_timeout: float, client_timeout: float, idle: float) -> None:
        self._idle += seconds
        unsent = self._transport.get_write_buffer_size()
        if self._over:
            unsent += unacknowledged(self._transport)
        if unsent != self._unsent or self._moved:
            self._idle = 0
        self._unsent, moving, self._moved = unsent, self._moved > HIGH_WATER, 0
        if unsent and self._idle > client_timeout:
            self.abort()
        elif not self._over:
            self._tend(seconds, client_timeout, idle if self._last else head_timeout)
            if len(stalled := self._stalls.costly(self._streams, moving)) > 1:
                self._connections.stalled.append((stalled[:-1], self._shed))
        elif not unsent and self._idle > LINGER:
            self._transport.close()

    def _tend(self, seconds: float, client_timeout: float, patience: float) -> None:
        session = self.session
        self._control_frames = min(
            limits.CONTROL_BURST, self._control_frames + seconds * limits.CONTROL_RATE
        )
        self._start_waiting()
        for number, code in self._stalls.overdue(self._streams, seconds, client_timeout):
            self._reset(number, code)
        leaving = not self._streams and self._idle > patience
        if self._grace is not None and self._grace > 0:
            self._grace -= seconds
            leaving |= self._grace <= 0
        if leaving:
            session.send_goaway()
            self.flush()
            if not self._over and not self._streams and self._idle > patience + LINGER:
                self._close(ErrorCode.CANCEL)  # the session would wait for the rest of a head
        elif self._streams and not self._unsent:
            if session.remote_window_size > 0:
                self._idle = 0  # the wait is ours, or one stream's
            elif self._idle > client_timeout:
                self.abort()

    def _shed(self, numbers: list[int]) -> None:
        """The session frees a stream only as its reset leaves, which cannot wait for the client."""
        if self._transport.is_closing() or self._unsent > _SHARE:
            return self.abort()
        for number in numbers:
            self._reset(number, ErrorCode.ENHANCE_YOUR_CALM)
        return self._write(_RESETS)
