"""Where hooks join the request chain, and the way out."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from time import time

from hedgecache import hooks
from hedgecache.errors import UserError
from hedgecache.hooks._messages import (
    Edits,
    end_request,
    end_response,
    own_lines,
    view_request,
    view_response,
)
from hedgecache.proxy.cache.hot import Repeat
from hedgecache.proxy.delivery import Delivery, stamp
from hedgecache.proxy.hooking.calling import Caller, hooks_of
from hedgecache.proxy.hooking.fetching import review
from hedgecache.proxy.messages.body import Body
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.failure import Failure, Fault
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.messages.response import Forward, Response
from hedgecache.proxy.origin import origins
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.proxy.steps import Steps
from hedgecache.semantics.fields import format_date
from hedgecache.semantics.keys import digest
from hedgecache.semantics.purges import METHODS
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.senders import Networks
from hedgecache.semantics.validation import CLIENT_CONDITIONS
from hedgecache.settings.schema import Settings

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Visit:
    """A request keeps the hooks that it began with, through any reload."""

    caller: Caller
    seen: hooks.Request
    edits: Edits | None = None
    parts: Sequence[str] = ()
    bypass: bool = False
    answer: tuple[int, bytes, bytes] | None = None

    def end(self, seen: hooks.Request, result: object) -> None:
        self.edits, self.parts, self.bypass = end_request(seen, result)
        if isinstance(result, hooks.Response):
            self.answer = result.status, own_lines(result), result.body


class Hooking:
    def __init__(self) -> None:
        self._caller: Caller | None = None

    def configure(self, settings: Settings, delivery: Delivery) -> None:
        """Routes must then be made anew, which also retires what the fast path remembers."""
        try:
            loaded = hooks_of(settings)
        except UserError as error:
            if self._caller is None:
                raise
            log.error("the old hooks stay in this worker: %s", error)
            return
        self._caller = loaded and Caller(loaded, settings.hook_timeout)
        delivery.finish = _finish if loaded and loaded.on_deliver else None

    def on_request(self, route: Route) -> Stage | None:
        if (caller := self._caller) is None:
            return None
        hook, settings = caller.on_request, route.settings
        proxies = Networks(settings.trusted_proxies)

        def stage(request: Exchange) -> bool:
            visit = request.hooked
            if visit is not None:  # it asks again for the whole of a page
                return _apply(request, visit, CLIENT_CONDITIONS)
            seen = view_request(request, request.peer, proxies if request.trusted else None)
            request.hooked = visit = Visit(caller, seen)
            if hook is None or (request.method in METHODS and settings.purge_from):
                visit.end(seen, None)
            elif not request.sent_target:  # a prefetch, which could lack what the hook would add
                visit.bypass = True
            elif hook.awaited:
                request.answer = partial(_later, stage)
                return True
            else:
                try:
                    caller.call(hook, visit.end, (seen,))
                except Failure:
                    request.answer = _failed
                    return True
            return _apply(request, visit)

        return stage

    def mark(self, _: Route) -> Stage | None:
        """Even with no `on_request`: a request from before a reload may be routed again."""
        return _mark if self._caller else None


def _apply(request: Exchange, visit: Visit, omit: frozenset[bytes] = frozenset()) -> bool:
    if visit.answer is not None:
        request.answer = _answer
        return True
    if visit.edits:
        for name, value in visit.edits.items():
            if name not in omit:
                request.edit(name, value)
    if visit.bypass:
        request.bypass = request.bypass or Reason.RULE
    if (hook := visit.caller.on_fetch) is not None:
        request.review = partial(review, visit.caller, hook, visit.seen)
    return False


async def _later(
    stage: Stage, request: Exchange, client: origins.Caller | None, steps: Steps
) -> Response:
    """Awaits the hook, and then runs the rest of the chain."""
    visit, stages = request.hooked, request.route.stages
    assert visit is not None and visit.caller.on_request is not None
    await visit.caller.wait(visit.caller.on_request, visit.end, (visit.seen,))
    request.answer = None
    if not _apply(request, visit):
        any(rest(request) for rest in stages[stages.index(stage) + 1 :])
    if request.answer is None:
        return await steps.respond(request, client)
    return await request.answer(request, client, steps)


def _mark(request: Exchange) -> None:
    if request.hooked is not None and (parts := request.hooked.parts):
        named = "".join([f"{len(part)}:{part}" for part in parts])
        request.url += b"#hook" + digest(named.encode("utf-8", "surrogatepass"))
        request.private = True


async def _answer(request: Exchange, *_: object) -> Response:
    assert request.hooked is not None and request.hooked.answer is not None
    status, lines, body = request.hooked.answer
    head = Head(status, lines, None if status in (204, 304) else len(body))
    if b"date" not in head.fields:
        head = head.edited((), [(b"Date", format_date(int(time())))], head.length)
    return Response(head, Body(body), "bypass", Forward.BYPASS, 0, "hook")


async def _failed(*_: object) -> Response:
    raise Failure(500, Fault.HOOK)


def _finish(request: Exchange, memo: Repeat) -> Repeat | None:
    """`on_deliver` on the fast path. None leaves the request to the slow one."""
    visit, head = request.hooked, memo.head
    if visit is None or (hook := visit.caller.on_deliver) is None or hook.awaited:
        return None
    try:
        shown = view_response(head.status, head.lines)
        lines, _ = visit.caller.call(hook, end_response, (visit.seen, shown))
    except Failure:
        request.answer, request.hooked = _failed, None
        return None
    if lines is head.lines:
        return memo
    edited = Head(head.status, lines, head.length, head.phrase)
    return Repeat(memo.route, memo.filtered, memo.body, edited)


async def deliver(
    request: Exchange, response: Response, delivery: Delivery, bodies: list[Body]
) -> tuple[Response, Head | None]:
    """`on_deliver` comes after the delivery chain, so it sees `Age` and `Cache-Status` too."""
    visit = request.hooked
    if visit is None or (hook := visit.caller.on_deliver) is None:
        return response, None
    head = stamp(response, request.route, time())
    try:
        shown = view_response(head.status, head.lines)
        lines, _ = await visit.caller.wait(hook, end_response, (visit.seen, shown))
    except Failure:
        request.answer = _failed
        return await delivery.answer(request, None, bodies), None
    return response, Head(head.status, lines, head.length, head.phrase)
