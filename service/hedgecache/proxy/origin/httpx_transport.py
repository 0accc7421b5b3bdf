"""HTTP/2, by httpx. What it cannot carry safely goes through the HTTP/1.1 pool."""

import asyncio
import math
from time import monotonic

import httpx

from hedgecache.proxy.origin.dialer import RECHECK, Dialer, NoDescriptors
from hedgecache.proxy.origin.lane import Lane
from hedgecache.proxy.origin.pool import Pool
from hedgecache.proxy.origin.tls import tls_context
from hedgecache.proxy.origin.transport import (
    IDEMPOTENT,
    MAX_IDLE,
    SURELY_OPEN,
    Informer,
    RequestBody,
    Source,
)
from hedgecache.semantics.fields import Headers
from hedgecache.settings.schema import Settings

_UNSENT = (httpx.ConnectError, httpx.ConnectTimeout, NoDescriptors)


class HttpxTransport:
    def __init__(self, dialer: Dialer, pool: Pool, settings: Settings) -> None:
        self._dialer, self._pool = dialer, pool
        self._offers = {"h2": tls_context(settings.origin_ca, "http/1.1", "h2")}
        self._offers["http/1.1"] = tls_context(settings.origin_ca, "http/1.1")
        self._timeout = httpx.Timeout(settings.origin_timeout, connect=dialer.timeout)
        self._peers: dict[str, str | None] = {}
        """For each protocol, the IP address that agreed to it when last asked, if it did."""
        self._asked_at: dict[str, float] = {}
        self._retired_at = -math.inf
        self._idle: list[Lane] = []
        self._sweeper: asyncio.TimerHandle | None = None

    async def send(
        self,
        method: bytes,
        target: bytes,
        headers: Headers,
        body: RequestBody,
        inform: Informer | None,
    ) -> Source:
        repeatable, retried = method in IDEMPOTENT and isinstance(body, bytes), False
        # httpcore loses a response that follows a GOAWAY, or that comes before an upload's end.
        # So it gets only what can be sent again, unless the origin speaks nothing else.
        while (peer := await self._peer("h2")) and (repeatable or not await self._peer("http/1.1")):
            lane = (not retried and self._take_idle(peer, repeatable)) or Lane(
                self._dialer, peer, self._offers["h2"], self._timeout, self._release
            )
            try:
                return await lane.send(method, target, headers, body)
            except (httpx.NetworkError, httpx.ProtocolError, *_UNSENT) as error:
                if not lane.idle_since:  # a new one: the dialer must find out what has changed
                    self._peers.clear()
                if retried or not (repeatable or isinstance(error, _UNSENT)):
                    raise
                retried = True
        return await self._pool.send(method, target, headers, body, inform)

    async def _peer(self, protocol: str) -> str | None:
        """Asking again now and then also follows the name, when it moves."""
        if protocol in self._peers and monotonic() - self._asked_at[protocol] < RECHECK:
            return self._peers[protocol]
        self._asked_at[protocol] = monotonic()
        try:
            connection = await self._dialer.connect(self._offers[protocol])
        except httpx.TransportError:
            # Open connections may work still. And an origin may refuse to speak HTTP/1.1 this way.
            if protocol == "h2" and protocol not in self._peers:
                raise
            return self._peers.setdefault(protocol, None)
        connection.close()
        agreed = connection.tls is not None and connection.tls.protocol == protocol
        self._peers[protocol] = connection.peer if agreed else None
        return self._peers[protocol]

    def _take_idle(self, peer: str, repeatable: bool) -> Lane | None:
        while self._idle:
            lane = self._idle.pop()
            if lane.peer == peer and (repeatable or monotonic() - lane.idle_since < SURELY_OPEN):
                return lane
            lane.close()
        return None

    def _release(self, lane: Lane) -> None:
        if lane.opened_at < self._retired_at:
            lane.close()
            return
        self._idle.append(lane)
        if self._sweeper is None:
            self._sweep()

    def _sweep(self) -> None:
        while self._idle and monotonic() - self._idle[0].idle_since > MAX_IDLE:
            self._idle.pop(0).close()
        loop = asyncio.get_running_loop()
        self._sweeper = loop.call_later(1, self._sweep) if self._idle else None

    def close_idle(self) -> None:
        self._pool.close_idle()
        while self._idle:
            self._idle.pop().close()

    def retire(self) -> None:
        self._retired_at = monotonic()
        self._peers.clear()
        self._pool.retire()
        self.close_idle()
