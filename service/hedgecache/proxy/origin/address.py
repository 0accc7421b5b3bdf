"""One address of an origin: its transport and its health."""

import logging
import time
from collections import deque
from collections.abc import Callable
from functools import partial

import httpx

from hedgecache.metrics import Counters, Pulse
from hedgecache.proxy.messages.failure import Failure, Fault
from hedgecache.proxy.origin.dialer import Dialer, NoDescriptors
from hedgecache.proxy.origin.httpx_transport import HttpxTransport
from hedgecache.proxy.origin.pool import Pool, PrivatePool
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.proxy.origin.tls import tls_context
from hedgecache.proxy.origin.transport import Informer, RequestBody, Transport
from hedgecache.semantics.fields import Headers
from hedgecache.settings.schema import Settings

log = logging.getLogger(__name__)

UNCONNECTED = (httpx.ConnectError, httpx.ConnectTimeout)
_RESULTS = 100


class Address:
    def __init__(
        self,
        url: str,
        settings: Settings,
        counters: Counters,
        server_name: str = "",
        make_room: Callable[[], None] | None = None,
    ) -> None:
        """`make_room` frees descriptors when there is none to connect with."""
        self.name, self.up = url, True
        path = url.removeprefix("unix:") if url.startswith("unix:") else ""
        parts = httpx.URL("http://localhost" if path else url)
        self.host = parts.netloc
        self._counters, self._health_path = counters, settings.origin_health_path
        self._logged_at, self._unlogged = 0.0, 0
        self._results: deque[tuple[float, str]] = deque(maxlen=_RESULTS)
        self._waiting: dict[object, float] = {}
        dialer = Dialer(
            parts, server_name, settings.connect_timeout, make_room or self.close_idle, path
        )
        self._named = dialer.named
        tls = tls_context(settings.origin_ca) if parts.scheme == "https" else None
        self._pool = Pool(dialer, tls, settings.origin_timeout)
        self.private_pool = partial(PrivatePool, dialer, tls, settings.origin_timeout)
        self._transport: Transport = self._pool
        if tls and settings.origin_transport == "httpx":  # HTTP/2 is agreed on in TLS
            self._transport = HttpxTransport(dialer, self._pool, settings)

    async def send(
        self,
        method: bytes,
        target: bytes,
        headers: Headers,
        body: RequestBody = b"",
        inform: Informer | None = None,
        upgrade: bool = False,
        private: PrivatePool | None = None,
    ) -> OriginResponse:
        transport = private or (self._pool if upgrade else self._transport)  # HTTP/2 has no Upgrade
        sent, mark = time.time(), object()
        if isinstance(body, bytes):  # a slow upload is not the origin's fault
            self._waiting[mark] = time.monotonic()
        try:
            source = await transport.send(method, target, headers, body, inform)
        finally:
            self._waiting.pop(mark, None)
        response = OriginResponse(source, sent, self._cut)
        if response.status == 101 and not upgrade:
            response.close()
            raise httpx.RemoteProtocolError("a 101 that nobody asked for")
        self._counters.origin_latency.observe(response.received - sent)
        fault = str(response.status) if response.status >= 500 else ""
        self._results.append((time.monotonic(), fault))
        if fault:
            self._counters.add("origin_errors", "5xx")
        return response

    def pulse(self) -> Pulse:
        return Pulse([*self._results], [*self._waiting.values()])

    def failed(self, error: Exception, kind: Fault | None = None) -> Failure:
        """Count and log a failure. At most one line a second, however many requests fail."""
        late = isinstance(error, httpx.TimeoutException)
        if isinstance(error, UNCONNECTED):
            kind, self.up = Fault.UNREACHABLE, False
        elif isinstance(error, NoDescriptors):
            kind = Fault.OVERLOADED
        kind = kind or (Fault.TIMEOUT if late else Fault.BAD_RESPONSE)
        self._counters.add("origin_errors", kind.value)
        if kind not in (Fault.UNREACHABLE, Fault.OVERLOADED):  # `up` tells one; the other is ours
            self._results.append((time.monotonic(), kind.value))
        self._unlogged += 1
        if time.monotonic() - self._logged_at >= 1:
            others = f" (and {self._unlogged - 1} more failures)" if self._unlogged > 1 else ""
            about = "" if kind == Fault.OVERLOADED else f"origin {self.name}: {kind}: "
            log.warning("%s%s%s", about, str(error) or repr(error), others)
            self._logged_at, self._unlogged = time.monotonic(), 0
        return Failure(504 if late else 503 if kind == Fault.OVERLOADED else 502, kind)

    def _cut(self, error: Exception) -> Failure:
        return self.failed(error, Fault.CUT)

    async def is_healthy(self) -> bool:
        try:
            if self._health_path is None:
                (await self._pool.connect()).close()
                return True
            headers = [(b"Host", self.host), (b"User-Agent", b"hedgecache-health")]
            response = await self.send(b"GET", self._health_path.encode(), headers)
        except httpx.TransportError as error:
            return self.up and isinstance(error, NoDescriptors)
        response.close()
        return response.status < 400

    def close_idle(self) -> None:
        self._transport.close_idle()

    def follow_name(self) -> None:
        """Later requests go to whatever the name means now."""
        if self._named:
            self._transport.retire()
