"""The reading of one HTTP/1 response from a connection."""

import asyncio
import math
from time import monotonic

import httpx

from hedgecache.proxy.origin.chunks import Dechunker
from hedgecache.proxy.origin.connection import Connection, Unanswered
from hedgecache.proxy.origin.head import MAX_HEAD, HeadBuffer, Malformed, ParsedHead, parse_clean
from hedgecache.proxy.origin.transport import Informer
from hedgecache.semantics.fields import Fields, Headers

_HIGH_WATER = 256 * 1024


class Reader:
    """Parses one response, and is then the source of its body."""

    # Defaults live on the class, since most responses never change them.
    status = 0
    phrase = b""
    headers: Headers
    fields: Fields
    uploading = False
    upload: asyncio.Task[None] | None = None
    waiting_since = math.inf
    """When the origin was last heard from, if somebody is waiting for it."""
    # Not the exception itself, whose traceback would hold this reader.
    _failure: tuple[type[httpx.TransportError], str] | None = None
    _waiter: asyncio.Future[None] | None = None
    _partial: HeadBuffer | None = None
    _dechunker: Dechunker | None = None
    _left: int | None = None
    """Of a body with a length."""
    _done = _paused = _heard = False
    _reusable = True
    _buffered = _head_size = 0

    def __init__(self, connection: Connection, bodiless: bool, inform: Informer | None) -> None:
        self._connection: Connection | None = connection
        self._bodiless, self._inform, self._loop = bodiless, inform, connection.loop
        self._chunks: list[bytes] = []
        connection.reader = self

    def feed(self, data: bytes) -> None:
        headless = not self.status
        try:
            while data and not self.status:
                data = self._feed_head(data)
            if data:
                self._feed_body(data)
        except Malformed as error:
            if headless:  # nobody has seen the head, so the whole response can still be refused
                self.status = 0
            leftover = not self._heard and self._partial is not None and self._partial.foreign
            kind = Unanswered if leftover else httpx.RemoteProtocolError
            self.fail(kind, f"a malformed response: {error}")
        if self._done:
            self._detach(self._reusable and not self.uploading)
        elif self._buffered > _HIGH_WATER and self._connection and not self._paused:
            self._paused = True
            self._connection.transport.pause_reading()
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def _feed_head(self, data: bytes) -> bytes:
        """Returns what follows a head."""
        parsed = None if self._partial else parse_clean(data)
        if parsed is None:
            self._partial = self._partial or HeadBuffer()
            parsed = self._partial.feed(data)
        self._heard = self._heard or parsed is not None or not data.isspace()
        self._head_size += parsed[1] if parsed else len(data)
        if self._head_size > MAX_HEAD:
            raise Malformed("a head over 128 KiB")
        if parsed is None:
            return b""
        head, end = parsed
        self._partial = None
        if head.status >= 200 or head.status == 101:
            self._begin(head)
        else:
            self._head_size += 1024  # so that an endless run of these meets the limit too
            self._reusable &= not head.mended
            if self._inform is not None and head.status != 100:
                self._inform(head.status, head.headers)
        return data[end:]

    def _begin(self, head: ParsedHead) -> None:
        status = self.status = head.status
        self.phrase, self.headers, self.fields = head.phrase, head.headers, head.fields
        self._inform = None
        if status == 101:  # a tunnel
            self._reusable = False
        elif self._bodiless or status == 204 or status == 304:
            # Some origins send a body all the same, and these are the signs.
            framed = head.chunked or head.length is not None
            doubtful = (head.chunked or head.length) if status == 204 else not framed
            self._reusable &= head.keep_alive and (status == 304 or not doubtful)
            self._left, self._done = 0, True
        elif head.chunked:
            self._reusable &= head.keep_alive
            self._dechunker = Dechunker(head.length)
        else:
            self._reusable &= head.keep_alive
            self._left, self._done = head.length, head.length == 0

    def _feed_body(self, data: bytes) -> None:
        if (left := self._left) is not None:
            if len(data) > left:
                data, self._reusable = data[:left], False
            self._left = left - len(data)
            self._done = not self._left
        elif (dechunker := self._dechunker) is not None:
            data = dechunker.feed(data)
            self._done = dechunker.done
            self._reusable &= not (dechunker.mended or dechunker.excess)
        if data:
            self._chunks.append(data)
            self._buffered += len(data)

    def connection_lost(self, fault: str) -> None:
        if self._dechunker is not None:
            self._done = self._dechunker.whole  # RFC 9112, section 8
        elif self.status and self._left is None:
            self._done = not fault or self.status == 101
        cause = f": {fault}" if fault else ""
        if self._done:
            self._detach(reuse=False)
            self._wake()
        elif self._heard:
            self.fail(httpx.RemoteProtocolError, f"the connection ended within the response{cause}")
        else:
            self.fail(Unanswered, f"the connection ended before any response{cause}")

    def fail(self, kind: type[httpx.TransportError], cause: str) -> None:
        if not self._done and self._failure is None:
            self._failure = kind, cause
            self._inform = self._partial = self._dechunker = None
            self._detach(reuse=False)
            self._wake()

    def _detach(self, reuse: bool) -> None:
        connection, self._connection = self._connection, None
        if self.upload is not None:
            self.upload.cancel()
            self.upload = None
        if connection is None:
            return
        if reuse and connection.owner is not None and not connection.retired:
            connection.reader = None
            connection.owner.release(connection)
        else:
            connection.close()

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def news(self) -> asyncio.Future[None]:
        """Done when more has come. The head is whole once there is a `status`."""
        if self._failure is not None:
            kind, cause = self._failure
            raise kind(cause)
        if self._paused and self._connection is not None:
            self._paused = False
            self._connection.transport.resume_reading()
        self.waiting_since = math.inf if self.status == 101 else monotonic()
        self._waiter = self._loop.create_future()
        return self._waiter

    def take_whole(self) -> bytes | None:
        return b"".join(self._chunks) if self._done and self.status != 101 else None

    async def read(self) -> bytes:
        while not self._chunks and not self._done:
            await self.news()
        data, self._chunks, self._buffered = b"".join(self._chunks), [], 0
        self.waiting_since = math.inf
        return data

    async def write(self, data: bytes) -> None:
        """Into a tunnel."""
        if self._connection is None:
            raise httpx.WriteError("the origin closed the connection")
        await self._connection.write(data)

    def close(self) -> None:
        if self._chunks:
            self._chunks, self._done = [], False  # a later read must not take this for the end
        if not self._done:
            self.fail(httpx.ReadError, "the response was abandoned")
