"""Answering an application's PURGE, BAN or PURGEKEYS on the client listener."""

import asyncio
import logging

from hedgecache.curator.member import Member
from hedgecache.proxy.messages import own as responses
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Response
from hedgecache.proxy.purging.purger import Purger
from hedgecache.proxy.routing.router import Router
from hedgecache.semantics.patterns import Irreducible, shown
from hedgecache.semantics.purges import Wish, read_purge
from hedgecache.semantics.senders import senders
from hedgecache.settings.schema import Settings
from hedgecache.store.link import StoreError

log = logging.getLogger(__name__)


class Purges:
    def __init__(
        self, settings: Settings, redis: str, router: Router, members: list[Member]
    ) -> None:
        self._router = router
        self._purger = Purger(settings, redis, lambda index: members[index].hurry())
        self._running: set[asyncio.Task[Response]] = set()
        self._logged: set[int] = set()

    async def answer(self, request: Exchange) -> Response | None:
        """None if it is for the origin."""
        if not self._router.answers_itself(request):
            self._log_once(
                0,
                f"a {request.method.decode()} from {request.peer} went to the origin: for the cache"
                " to answer purges, give your application's address as --purge-from",
            )
            return None
        if objection := self._objection(request):
            return self._refuse(403, objection)
        try:
            wish = read_purge(request.method, request.target, request.host, request.fields)
        except Irreducible as error:
            return self._refuse(400, str(error))
        # Many senders leave without waiting for the answer.
        task = asyncio.create_task(self._carry_out(request, wish))
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return await asyncio.shield(task)

    def _objection(self, request: Exchange) -> str:
        addresses = senders(request.peer, request.fields, self._router.proxies)
        if addresses is None:
            return f"it was forwarded by {request.peer}, which is not in --trusted-proxies"
        for address in addresses:
            if not self._router.purgers.hold(address):
                return f"{shown(address.encode('latin-1'))} is not in --purge-from"
        return ""

    async def _carry_out(self, request: Exchange, wish: Wish) -> Response:
        try:
            count = await self._purger.purge(wish.scopes, wish.soft, self._router)
        except StoreError as error:
            return self._refuse(503, f"Redis: {error}")
        foreign = wish.scopes[0].kind == "tag" and b"surrogate-key" not in request.fields
        if foreign and not count and not any(r.rule.tag_headers for r in self._router.routes):
            return self._refuse(400, "name the response header that holds tags in --tag-headers")
        text = f"purged {count} {'entry' if count == 1 else 'entries'}\n"
        response = responses.own(200, "fwd=method", "purge", text)
        response.outcome = "bypass"
        return response

    def _refuse(self, status: int, cause: str) -> Response:
        """Few applications show the answer to anyone, so the log has the first of each kind."""
        text = f"the purge was not carried out: {cause}"
        self._log_once(status, text)
        return responses.own(status, "fwd=method", "purge", text + "\n")

    def _log_once(self, kind: int, text: str) -> None:
        if kind not in self._logged:
            self._logged.add(kind)
            log.warning("%s", text)
