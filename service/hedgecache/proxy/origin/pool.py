"""A keep-alive pool for one address, on HTTP/1.1.

httpx's own pool looks at every connection for every waiting request. This one keeps a stack, and
takes plain header pairs, because building httpx's messages is a large part of a request's cost.
"""

import asyncio
import math
import ssl
from collections.abc import AsyncIterator, Container
from contextlib import suppress
from time import monotonic

import httpx

from hedgecache.proxy.origin.connection import Connection, Unanswered
from hedgecache.proxy.origin.dialer import RECHECK, Dialer
from hedgecache.proxy.origin.reader import Reader
from hedgecache.proxy.origin.transport import (
    CHUNKED,
    IDEMPOTENT,
    MAX_IDLE,
    SURELY_OPEN,
    Informer,
    RequestBody,
)
from hedgecache.semantics.fields import Headers, render


class Pool:
    _max_idle, _surely_open, _recheck = MAX_IDLE, SURELY_OPEN, RECHECK

    def __init__(self, dialer: Dialer, tls: ssl.SSLContext | None, timeout: float) -> None:
        self._dialer, self._tls, self._timeout = dialer, tls, timeout
        self._open: set[Connection] = set()
        self._idle: dict[Connection, None] = {}
        self._sweeper: asyncio.TimerHandle | None = None
        self._recheck_at = math.inf
        self._rechecking: asyncio.Task[None] | None = None

    async def send(
        self,
        method: bytes,
        target: bytes,
        headers: Headers,
        body: RequestBody,
        inform: Informer | None,
    ) -> Reader:
        head = b"%b %b HTTP/1.1\r\n%b\r\n" % (method, target, render(headers))
        repeatable = method in IDEMPOTENT and isinstance(body, bytes)
        idle = self._take_idle(repeatable)
        while True:
            connection = idle or await self.connect()
            reader = Reader(connection, method == b"HEAD", inform)
            if isinstance(body, bytes):
                connection.send(head + body)
            else:
                connection.send(head)
                chunked = CHUNKED in headers
                reader.uploading = True
                reader.upload = asyncio.create_task(_upload(connection, reader, body, chunked))
            try:
                while not reader.status:
                    await reader.news()
                reader.waiting_since = math.inf
                return reader
            except BaseException as error:
                reader.close()
                if not (idle and repeatable and isinstance(error, Unanswered)):
                    raise
                idle = None  # the origin closed it just as we wrote

    def _take_idle(self, repeatable: bool) -> Connection | None:
        if self._idle:
            connection, _ = self._idle.popitem()
            if repeatable or monotonic() - connection.idle_since < self._surely_open:
                return connection
            connection.close()
        return None

    async def connect(self) -> Connection:
        connection = await self._dialer.connect(self._tls)
        if connection.transport.is_closing():
            raise httpx.ConnectError("the connection was closed at once")
        connection.owner = self
        self._open.add(connection)
        if self._sweeper is None:
            self._recheck_at = monotonic() + self._recheck if self._dialer.named else math.inf
            self._sweep()
        return connection

    def release(self, connection: Connection) -> None:
        connection.idle_since = monotonic()
        self._idle[connection] = None

    def forget(self, connection: Connection) -> None:
        self._open.discard(connection)
        self._idle.pop(connection, None)

    def close_idle(self) -> None:
        for connection in list(self._idle):
            connection.close()

    def retire(self, keep: Container[str] = ()) -> None:
        """Use no open connection again, but for those to the IP addresses in `keep`."""
        for connection in [each for each in self._open if each.peer not in keep]:
            connection.retired = True
            if connection in self._idle:
                connection.close()

    def _sweep(self) -> None:
        """One timer for all connections costs less than one for each read."""
        now = monotonic()
        for connection in list(self._open):
            reader = connection.reader
            if reader is not None and now - reader.waiting_since > self._timeout:
                reader.fail(httpx.ReadTimeout, f"nothing came for {self._timeout:g} s")
            elif connection in self._idle and now - connection.idle_since > self._max_idle:
                connection.close()
        if now > self._recheck_at:
            self._recheck_at = now + self._recheck
            self._rechecking = asyncio.create_task(self._follow_name())
        pause = min(0.25, self._timeout / 10)
        loop = asyncio.get_running_loop()
        self._sweeper = loop.call_later(pause, self._sweep) if self._open else None

    async def _follow_name(self) -> None:
        with suppress(httpx.TransportError):  # while the resolver is down, what works is kept
            self.retire(keep=await self._dialer.resolve())


class PrivatePool(Pool):
    """For one client. The origin knows it by its connection, which is never given up unasked."""

    _max_idle = _surely_open = _recheck = math.inf
    _closed = False

    def release(self, connection: Connection) -> None:
        super().release(connection)
        if self._closed:
            connection.close()

    def close(self) -> None:
        self._closed = True
        self.close_idle()


async def _upload(
    connection: Connection, reader: Reader, body: AsyncIterator[bytes], chunked: bool
) -> None:
    """Runs beside the reading, since an origin may answer before it has read the whole body."""
    try:
        reader.waiting_since = math.inf  # a slow client is not the origin's fault
        async for chunk in body:
            reader.waiting_since = monotonic()
            await connection.write(b"%x\r\n%b\r\n" % (len(chunk), chunk) if chunked else chunk)
            reader.waiting_since = math.inf
        reader.waiting_since = monotonic()
        if chunked:
            await connection.write(b"0\r\n\r\n")
        reader.uploading = False
    except httpx.WriteError:
        pass  # the reader has the response, or the cause
