"""Sending a request to its origin: the queue, the choice of address, and failover."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from operator import attrgetter
from typing import Protocol

import httpx

from hedgecache.metrics import Counters, OriginCause, Pulse
from hedgecache.proxy.messages.exchange import ClientConnection, Exchange
from hedgecache.proxy.messages.failure import Failure, Fault
from hedgecache.proxy.origin.address import UNCONNECTED, Address
from hedgecache.proxy.origin.connection import Unanswered
from hedgecache.proxy.origin.costs import Costs
from hedgecache.proxy.origin.dialer import NoDescriptors
from hedgecache.proxy.origin.forwarding import publish_locations, request_headers, with_host
from hedgecache.proxy.origin.limiter import Limiter
from hedgecache.proxy.origin.logins import Login, login_for
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.proxy.origin.transport import CHUNKED, Informer, RequestBody
from hedgecache.semantics.fields import Headers, render
from hedgecache.settings.schema import Rule, Settings

log = logging.getLogger(__name__)

_CHECK_PAUSE = 1.0
_MAX_HOPS = 8
_identity = attrgetter("origin", "origin_server_name", "connect_timeout", "origin_timeout")


class Caller(Protocol):
    """The client for whom a request is sent."""

    connection: ClientConnection

    @property
    def body_ended(self) -> bool: ...

    async def read_body(self) -> bytes:
        """What has arrived of the request's body. It waits for some, unless the body has ended."""

    def inform(self, status: int, lines: bytes, /) -> None:
        """Sends a 1xx response."""


class Origin:
    def __init__(
        self,
        addresses: list[Address],
        settings: Settings,
        counters: Counters,
        make_way: Callable[[Limiter], bool],
    ) -> None:
        self.addresses, self._make_way = addresses, make_way
        self._hosts = {address.host for address in addresses}
        self._counters, self._turn = counters, 0
        limits = (settings.max_origin_requests, settings.max_origin_queue, settings.origin_timeout)
        self.limiter = Limiter(*limits)
        self._upload_limiter = Limiter(*limits)  # or slow uploaders could starve every miss

    @property
    def up(self) -> bool:
        return any(address.up for address in self.addresses)

    async def send(
        self, request: Exchange, caller: Caller | None, omit: Collection[bytes], add: Headers
    ) -> OriginResponse:
        if request.fields.get(b"via", b"").count(b" hedgecache") >= _MAX_HOPS:
            raise Failure(508, Fault.LOOP)
        if add and (withholds := request.route.withholds):
            add = [header for header in add if not withholds(header[0].lower())]
        headers = request_headers(request, omit) + add
        body: RequestBody = b""
        if request.has_body and caller is not None:
            body, framing = await _body_of(request, caller)
            headers.append(framing)
        elif b"content-length" in request.fields:
            headers.append((b"Content-Length", b"0"))

        limiter = self.limiter if isinstance(body, bytes) else self._upload_limiter
        if not limiter.take() and not await limiter.acquire(promised=self._make_way(limiter)):
            self._counters.add("origin_errors", Fault.OVERLOADED)
            raise Failure(503, Fault.OVERLOADED)
        login = None
        if request.bypass or b"authorization" in request.fields:
            login = login_for(request, None if caller is None else caller.connection)
        try:
            response = await self._try_addresses(request, headers, body, _informer(caller), login)
        finally:
            limiter.release()
        publish_locations(response, request, self._hosts)
        return response

    async def _try_addresses(
        self,
        request: Exchange,
        headers: Headers,
        body: RequestBody,
        inform: Informer | None,
        login: Login | None,
    ) -> OriginResponse:
        addresses = self.addresses
        if len(addresses) > 1:
            self._turn += 1
            addresses = [address for address in addresses if address.up] or addresses
            first = self._turn % len(addresses)
            addresses = addresses[first:] + addresses[:first]
            if login is not None:
                addresses.sort(key=login.pools.__contains__, reverse=True)
        repeatable = request.method in (b"GET", b"HEAD") and not request.has_body
        for address in addresses:
            all_headers = with_host(headers, request, address.host, address.name)
            private = None if login is None else login.pool(address)
            request.asked += 1
            try:
                return await address.send(
                    request.method,
                    request.rewritten or request.target,
                    all_headers,
                    body,
                    inform,
                    request.websocket,
                    private,
                )
            except httpx.TransportError as error:
                request.asked -= isinstance(error, (*UNCONNECTED, NoDescriptors))
                if login is not None:
                    login.forget(address)
                status, kind = address.failed(error).args
                if repeatable and isinstance(error, Unanswered):
                    repeatable = False  # once: this very request may be what kills them
                elif not isinstance(error, UNCONNECTED):
                    break
        raise Failure(status, kind)  # kept in a variable, it would hold this frame in a cycle


class Origins:
    def __init__(self, settings: Settings, counters: Counters) -> None:
        self.make_way: Callable[[Limiter], bool] = lambda _: False
        """Called when a request has to queue, to end fetches that nobody waits for. True if any."""
        self._counters, self.costs = counters, Costs(counters)
        self._origins: dict[object, Origin] = {}
        self._addresses: dict[object, Address] = {}
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        """An origin that no rule names any more stays for the requests already routed to it."""
        self._settings = settings
        self._current: set[Address] = set()
        for address in self._addresses.values():
            address.follow_name()
        for rule in settings.resolved_rules():
            addresses = [self._address(url, rule) for url in rule.origin]
            self._current.update(addresses)
            if _identity(rule) not in self._origins:
                self._origins[_identity(rule)] = Origin(
                    addresses,
                    self._with_timeouts(rule),
                    self._counters,
                    lambda it: self.make_way(it),
                )

    def _address(self, url: str, rule: Rule) -> Address:
        if (name := (url, *_identity(rule)[1:])) not in self._addresses:
            settings, server = self._with_timeouts(rule), rule.origin_server_name
            self._addresses[name] = Address(url, settings, self._counters, server, self.close_idle)
        return self._addresses[name]

    def _with_timeouts(self, rule: Rule) -> Settings:
        timeouts = {"connect_timeout": rule.connect_timeout, "origin_timeout": rule.origin_timeout}
        return self._settings.model_copy(update=timeouts)

    def of(self, request: Exchange) -> Origin:
        route = request.route
        origin: Origin = route.origin or self._origins[_identity(route.rule)]
        route.origin = origin
        return origin

    async def ask(
        self,
        request: Exchange,
        caller: Caller | None,
        why: str,
        cause: OriginCause = "uncacheable",
        omit: Collection[bytes] = (),
        add: Headers | None = None,
    ) -> OriginResponse:
        """Sends and counts it, where the cause is known beforehand."""
        try:
            return await self.of(request).send(request, caller, omit, add or [])
        finally:
            self.costs.count(request, why, cause)

    def health(self) -> dict[str, bool]:
        down = {address.name for address in self._current if not address.up}
        return {address.name: address.name not in down for address in self._current}

    def pulses(self) -> list[tuple[str, Pulse]]:
        return [(address.name, address.pulse()) for address in self._current]

    async def watch(self) -> None:
        """Without a health path, only addresses that have failed are checked, by connecting."""
        while True:
            await asyncio.sleep(_CHECK_PAUSE)
            addresses: Iterable[Address] = self._current
            if not self._settings.origin_health_path:
                addresses = (address for address in addresses if not address.up)
            await asyncio.gather(*map(self._check, addresses))

    async def _check(self, address: Address) -> None:
        try:
            up = await asyncio.wait_for(address.is_healthy(), self._settings.connect_timeout)
        except TimeoutError:
            up = False
        if up != address.up:
            address.up = up
            log.warning("origin %s is %s", address.name, "up again" if up else "unhealthy")

    def close_idle(self) -> None:
        for address in self._addresses.values():
            address.close_idle()


async def _stream(first: bytes, caller: Caller) -> AsyncIterator[bytes]:
    yield first
    while not caller.body_ended:
        if piece := await caller.read_body():
            yield piece


async def _body_of(request: Exchange, caller: Caller) -> tuple[RequestBody, tuple[bytes, bytes]]:
    """A body that has already arrived whole can be sent again, and needs no task."""
    first = await caller.read_body()
    if caller.body_ended:
        return first, (b"Content-Length", b"%d" % len(first))
    length = request.fields.get(b"content-length")
    return _stream(first, caller), (b"Content-Length", length) if length else CHUNKED


def _informer(caller: Caller | None) -> Informer | None:
    if caller is None:
        return None

    def inform(status: int, headers: Headers) -> None:
        caller.inform(status, render(headers))

    return inform
