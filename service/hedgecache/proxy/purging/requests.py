"""Answering an application's PURGE, BAN or PURGEKEYS on the client listener."""

import asyncio
import logging

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Forward, Response, own
from hedgecache.proxy.origin.origins import Caller
from hedgecache.proxy.purging import invalidation
from hedgecache.proxy.purging.purger import Purger
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.proxy.routing.router import Router
from hedgecache.proxy.steps import Steps
from hedgecache.semantics.patterns import Irreducible, shown
from hedgecache.semantics.purges import METHODS, Wish, read_purge
from hedgecache.semantics.senders import senders
from hedgecache.store.link import StoreError

log = logging.getLogger(__name__)


class Purges:
    def __init__(self) -> None:
        self._purger: Purger | None = None
        self._running: set[asyncio.Task[Response]] = set()
        self._logged: set[int] = set()

    def take(self, _: Route) -> Stage:
        return self._stage

    def _stage(self, request: Exchange) -> None:
        if request.method not in METHODS:
            return
        if request.route.settings.purge_from or request.answer is invalidation.forward:
            request.answer = self._answer

    async def _answer(self, request: Exchange, caller: Caller | None, steps: Steps) -> Response:
        if not steps.router.answers_itself(request):
            self._log_once(
                0,
                f"a {request.method.decode()} from {request.peer} went to the origin: for the cache"
                " to answer purges, give your application's address as --purge-from",
            )
            return await invalidation.forward(request, caller, steps)
        if objection := self._objection(request, steps.router):
            return self._refuse(403, objection)
        try:
            wish = read_purge(request.method, request.target, request.host, request.fields)
        except Irreducible as error:
            return self._refuse(400, str(error))
        # Many senders leave without waiting for the answer.
        task = asyncio.create_task(self._carry_out(request, wish, steps))
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return await asyncio.shield(task)

    def _objection(self, request: Exchange, router: Router) -> str:
        addresses = senders(request.peer, request.fields, router.proxies)
        if addresses is None:
            return f"it was forwarded by {request.peer}, which is not in --trusted-proxies"
        for address in addresses:
            if not router.purgers.hold(address):
                return f"{shown(address.encode('latin-1'))} is not in --purge-from"
        return ""

    async def _carry_out(self, request: Exchange, wish: Wish, steps: Steps) -> Response:
        cache, router, settings = steps.cache, steps.router, request.route.settings
        self._purger = self._purger or Purger(
            settings, cache.redis, lambda n: cache.members[n].hurry()
        )
        try:
            count = await self._purger.purge(wish.scopes, wish.soft, router)
        except StoreError as error:
            return self._refuse(503, f"Redis: {error}")
        foreign = wish.scopes[0].kind == "tag" and b"surrogate-key" not in request.fields
        if foreign and not count and not any(each.rule.tag_headers for each in router.resolved):
            return self._refuse(400, "name the response header that holds tags in --tag-headers")
        text = f"purged {count} {'entry' if count == 1 else 'entries'}\n"
        return own(200, Forward.METHOD, "purge", text)

    def _refuse(self, status: int, cause: str) -> Response:
        """Few applications show the answer to anyone, so the log has the first of each kind."""
        text = f"the purge was not carried out: {cause}"
        self._log_once(status, text)
        return own(status, Forward.METHOD, "purge", text + "\n")

    def _log_once(self, kind: int, text: str) -> None:
        if kind not in self._logged:
            self._logged.add(kind)
            log.warning("%s", text)
