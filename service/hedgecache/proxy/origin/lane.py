"""One HTTP/2 connection of httpx's, which carries one request at a time.

httpcore never resets a stream, and gives all streams one window. On a shared connection, a client
that left or paused would stall the others.

The transport is used below `AsyncClient`, which would keep cookies, add headers and rewrite paths.
"""

import asyncio
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import suppress
from time import monotonic
from typing import Any

import httpx
from h2.exceptions import H2Error

from hedgecache.proxy.origin.dialer import Dialer, connect_failure
from hedgecache.proxy.origin.head import Malformed, ParsedHead, mend_fields
from hedgecache.proxy.origin.transport import MAX_IDLE, RequestBody
from hedgecache.semantics.fields import Headers

_ONE = httpx.Limits(max_connections=1, keepalive_expiry=MAX_IDLE)
_chores: set[asyncio.Task[None]] = set()


class Lane:
    def __init__(
        self,
        dialer: Dialer,
        peer: str,
        tls: ssl.SSLContext,
        timeout: httpx.Timeout,
        release: Callable[["Lane"], None],
    ) -> None:
        self.peer, self.opened_at, self.idle_since = peer, monotonic(), 0.0
        self._url = httpx.URL(scheme="https", host=peer, port=dialer.port)
        self._extensions = {"sni_hostname": dialer.server_name, "timeout": timeout.as_dict()}
        self._release = release
        self._transport = httpx.AsyncHTTPTransport(
            tls, trust_env=False, http1=False, http2=True, limits=_ONE
        )

    async def send(
        self, method: bytes, target: bytes, headers: Headers, body: RequestBody
    ) -> "_Source":
        stream = httpx.ByteStream(body) if isinstance(body, bytes) else _Stream(body)
        extensions = self._extensions | {"target": target}
        request = httpx.Request(
            "", self._url, headers=headers, stream=stream, extensions=extensions
        )
        request.method = method.decode()  # which the constructor would put in upper case
        try:
            response = await self._transport.handle_async_request(request)
            return _Source(self, response, bodiless=method == b"HEAD")
        except BaseException as error:
            self.close()
            if isinstance(error, Malformed):
                raise httpx.RemoteProtocolError(f"a malformed response: {error}") from None
            if isinstance(error, ssl.SSLError):
                raise httpx.ReadError(str(error)) from None
            if isinstance(error, httpx.ConnectError):
                raise connect_failure(error) from None
            raise

    def release(self) -> None:
        self.idle_since = monotonic()
        self._release(self)

    def close(self) -> None:
        _chore(self._transport.aclose())


class _Stream(httpx.AsyncByteStream):
    def __init__(self, chunks: AsyncIterator[bytes]) -> None:
        self._chunks: AsyncIterator[bytes] | None = chunks

    async def __aiter__(self) -> AsyncIterator[bytes]:
        chunks, self._chunks = self._chunks, None
        if chunks is None:  # httpcore repeats a refused request, and would send only the rest
            raise httpx.WriteError("the origin went away during an upload")
        async for chunk in chunks:
            yield chunk


class _Source:
    phrase = b""  # HTTP/2 has none

    def __init__(self, lane: Lane, response: httpx.Response, bodiless: bool) -> None:
        assert isinstance(response.stream, httpx.AsyncByteStream)
        # httpcore checks no field, and a line break in one would split the head that we send on.
        headers, _ = mend_fields(response.headers.raw)
        head = ParsedHead.of(b"HTTP/2 %d" % response.status_code, headers)
        self.status, self.headers, self.fields = head.status, head.headers, head.fields
        self._left = 0 if bodiless or head.status in (204, 304) else head.length
        self._reading: tuple[Lane, httpx.Response, AsyncIterator[bytes]] | None
        self._reading, self._done = (lane, response, aiter(response.stream)), False

    async def read(self) -> bytes:
        if self._done:
            return b""
        if self._reading is None:
            raise httpx.ReadError("the response was abandoned")
        lane, response, chunks = self._reading
        try:
            while (chunk := await anext(chunks, None)) == b"":
                pass
            if chunk is None:
                await response.aclose()
        except BaseException as error:
            self._abandon()
            if isinstance(error, H2Error | ssl.SSLError):  # which httpcore lets through
                raise httpx.RemoteProtocolError(repr(error)) from None
            raise
        if chunk is not None:
            self._left = self._left and self._left - len(chunk)
            return chunk
        if self._left:
            self._abandon()
            raise httpx.RemoteProtocolError("a body of another length than it states")
        if self._reading is not None:
            self._reading, self._done = None, True
            lane.release()
        return b""

    def take_whole(self) -> None:
        return None

    def close(self) -> None:
        if self._reading is not None and self._left == 0:
            self._left = None
            _chore(self._finish())
        else:
            self._abandon()

    async def _finish(self) -> None:
        """Only the stream's end is to come, and the connection is worth keeping."""
        with suppress(httpx.TransportError, RuntimeError, TimeoutError):  # or another is reading
            async with asyncio.timeout(1):
                await self.read()
        self._abandon()

    def _abandon(self) -> None:
        if self._reading is not None:
            self._reading[0].close()
            self._reading = None


def _chore(job: Coroutine[Any, Any, None]) -> None:
    task = asyncio.create_task(job)
    _chores.add(task)
    task.add_done_callback(_chores.discard)
