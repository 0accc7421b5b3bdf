"""The proxy: it puts the parts together, and is what a client's connection calls."""

import logging
from collections.abc import AsyncGenerator

from hedgecache.metrics import Counters
from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.cache.hot import Memo
from hedgecache.proxy.client.access_log import AccessLog
from hedgecache.proxy.client.interface import Client
from hedgecache.proxy.costs import Costs
from hedgecache.proxy.delivery import Delivery
from hedgecache.proxy.fill.fills import Fills
from hedgecache.proxy.messages import own as responses
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Body, Response
from hedgecache.proxy.origin.logins import pin
from hedgecache.proxy.origin.origins import Origins
from hedgecache.proxy.origin.response import OriginError
from hedgecache.proxy.purging.requests import Purges
from hedgecache.proxy.routing.redirect import to_https
from hedgecache.proxy.routing.router import Router
from hedgecache.proxy.steps import Steps
from hedgecache.semantics.purges import METHODS
from hedgecache.semantics.reasons import Reason
from hedgecache.settings.schema import Settings

log = logging.getLogger(__name__)


class Proxy:
    def __init__(self, settings: Settings, redis: str, worker: str) -> None:
        self.counters = counters = Counters.zero(settings.experts)
        self.cache = Cache(settings, redis, worker, counters)
        self.origins = Origins(settings, counters)
        self.fills = Fills(settings, self.cache, self.origins, worker)
        self.router = Router(settings)
        self.costs = Costs()
        self.https_port = 0
        """If set, plain HTTP is redirected there."""
        self.log = None
        if settings.access_log:
            self.log = AccessLog(settings.access_log, settings.access_log_format, counters)
        self._purges = Purges(settings, redis, self.router, self.cache.members)
        self._steps = Steps(self.cache, self.fills, self.origins, self.router)
        self._delivery = Delivery(self.cache, counters)

    def reload(self, settings: Settings) -> None:
        self.origins.configure(settings)
        self.router.configure(settings)

    def recall(self, request: Exchange) -> Memo | None:
        """The answer to a plain hot hit, which the caller must then send. It needs no task."""
        self.router.route(request)
        memo = None if request.bypass else self._delivery.recall(request)
        if memo is not None and self.log is not None:
            request.status, request.outcome, request.sent = memo.head.status, "hit", len(memo.body)
            self.log.record(request)
        return memo

    async def serve(self, client: Client) -> None:
        """Answers one request. If the client leaves, its connection cancels this."""
        request = client.request
        bodies: list[Body] = []
        try:
            try:
                if request.fault:
                    response = responses.own(request.fault, "fwd=bypass", "bad-request")
                else:
                    if not request.url:
                        self.router.route(request)
                    if pin(request, client.connection):
                        request.bypass = request.bypass or Reason.AUTHORIZATION
                    own = await self._purges.answer(request) if request.method in METHODS else None
                    if own is None and self.https_port:
                        own = to_https(request, self.https_port)
                    response = own or await self._steps.respond(request, client)
                    if own is None and response.outcome != "hit":
                        self.costs.count(request, response)
                    response = await self._delivery.filter(request, response, self, bodies)
            except OriginError as error:
                response = responses.own(error.status, "fwd=bypass", error.kind)
            await self._delivery.send(client, response)
        except OriginError as error:
            request.detail = error.kind
            client.break_off()
        except Exception:
            log.exception("a request could not be handled")
            client.break_off()
        finally:
            for body in bodies:
                body.close()
            if self.log is not None:
                self.log.record(request)

    async def include(self, request: Exchange) -> Response:
        self.router.route(request)
        held = _Held()
        try:
            response = await self._steps.respond(request, None)
            self.costs.count(request, response)
            response = await self._delivery.filter(request, response, self, held.bodies)
        except BaseException:
            held.close()
            raise
        held.source, held.whole = response.body, response.body.whole
        return response.changed(response.head, held)


class _Held(Body):
    """The last of a chain of bodies. Closing it closes them all."""

    source: Body

    def __init__(self) -> None:
        self.bodies: list[Body] = []

    def read(self, start: int = 0, stop: int | None = None) -> AsyncGenerator[bytes, None]:
        return self.source.read(start, stop)

    def close(self) -> None:
        while self.bodies:
            self.bodies.pop().close()
