"""The proxy: it puts the parts together, and is what a client's connection calls."""

import logging
from time import monotonic

from hedgecache.metrics import Counters
from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.cache.hot import Repeat
from hedgecache.proxy.chains import Chains
from hedgecache.proxy.client.access_log import AccessLog
from hedgecache.proxy.client.interface import Client
from hedgecache.proxy.delivery import Delivery
from hedgecache.proxy.fill.fills import Fills
from hedgecache.proxy.hooking.links import deliver
from hedgecache.proxy.messages.body import Body
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.failure import Failure
from hedgecache.proxy.messages.response import Forward, own
from hedgecache.proxy.origin.logins import pin
from hedgecache.proxy.origin.origins import Origins
from hedgecache.proxy.routing.router import Router
from hedgecache.proxy.steps import Steps
from hedgecache.semantics.patterns import shown
from hedgecache.semantics.reasons import Reason
from hedgecache.settings.schema import Settings

log = logging.getLogger(__name__)


class Proxy:
    def __init__(self, settings: Settings, redis: str, worker: str) -> None:
        self.counters = counters = Counters.zero(settings.experts)
        self.cache = Cache(settings, redis, worker, counters)
        self.chains = chains = Chains(settings, self.cache)
        self.origins = Origins(settings, counters)
        self.fills = Fills(settings, self.cache, self.origins, chains.fetch, worker)
        self.router = Router(settings, chains.request)
        steps = Steps(self.cache, self.fills, self.origins, self.router)
        self.delivery = Delivery(steps, chains.delivery)
        chains.hooking.configure(settings, self.delivery)
        self.log = None
        if settings.access_log:
            self.log = AccessLog(settings.access_log, settings.access_log_format, counters)
        self._quiet_until = 0.0

    def reload(self, settings: Settings) -> None:
        self.chains.hooking.configure(settings, self.delivery)
        self.origins.configure(settings)
        self.router.configure(settings)
        self.chains.error_pages.configure(settings)

    def trusts(self, peer: str) -> bool:
        return self.router.proxies.hold(peer)

    def recall(self, request: Exchange) -> Repeat | None:
        """The answer to a plain hot hit, which the caller must then send. It needs no task."""
        self.router.route(request)
        memo = None if request.bypass or request.answer else self.delivery.recall(request)
        if memo is not None and self.log is not None:
            request.status, request.outcome, request.sent = memo.head.status, "hit", len(memo.body)
            self.log.record(request)
        return memo

    async def serve(self, client: Client) -> None:
        """Answers one request. If the client leaves, its connection cancels this."""
        request = client.request
        bodies: list[Body] = []
        try:
            if request.fault:
                response = own(request.fault, Forward.BYPASS, "bad-request")
            else:
                known = client.connection.pinned or b"authorization" in request.fields
                if known and pin(request, client.connection):
                    request.bypass = request.bypass or Reason.AUTHORIZATION
                if request.route is None:
                    self.router.route(request)
                response = await self.delivery.answer(request, client, bodies)
            head = None
            if request.hooked is not None:
                response, head = await deliver(request, response, self.delivery, bodies)
            if (rest := self.delivery.send(client, response, head)) is not None:
                await rest
        except Failure as failure:
            request.detail = failure.fault
            client.break_off()
            if failure.cause and monotonic() > self._quiet_until:
                self._quiet_until, path = monotonic() + 1, request.target.partition(b"?")[0]
                log.warning("the response for %s was cut: %s", shown(path), failure.cause)
        except Exception:
            log.exception("a request could not be handled")
            client.break_off()
        finally:
            for body in bodies:
                body.close()
            if self.log is not None:
                self.log.record(request)
