"""`fill_on_head`: a HEAD that misses is forwarded, and a GET then fills the cache."""

from dataclasses import replace
from time import time

from hedgecache.proxy.cache.recent import Recent, pass_name
from hedgecache.proxy.delivery import Delivery
from hedgecache.proxy.fill.fill import Fill
from hedgecache.proxy.fill.order import Failed, Order, Private
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Forward, Response
from hedgecache.semantics.codings import is_text
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.storing import assess, may_reshape

_SMALL = 2**20


class Warming:
    def __init__(self) -> None:
        self._in_vain: Recent[bool] = Recent()

    def after_head(self, request: Exchange, response: Response, delivery: Delivery) -> Response:
        if response.forward is not Forward.METHOD or request.bypass or request.reads_only:
            return response
        head, rule, cache, now = response.head, request.route.rule, delivery.steps.cache, time()
        if not rule.fill_on_head or not may_reshape(request.fields):
            return response
        # Applications seldom know a page's length without rendering it.
        small = (
            is_text(head.first(b"content-type")) if head.length is None else head.length <= _SMALL
        )
        get, key = replace(request, method=b"GET"), request.key(cache.vary.get(request.url))
        terms = assess(get, rule, head.status, head.headers, head.fields, now, now)
        hopeless = self._in_vain.get(request.url) or cache.passes.get(pass_name(key, request))
        if small and not hopeless and not isinstance(terms, Reason) and terms.stored.lifetime:
            fill = delivery.steps.fills.start(Order(get, cache.member(request.target), key))
            if fill.task is not None:
                fill.task.add_done_callback(lambda _: self._judge(fill))
        return response

    def _judge(self, fill: Fill) -> None:
        """Or else each HEAD would cost two requests."""
        if fill.unstored or isinstance(fill.result, Failed | Private):
            self._in_vain.add(fill.order.request.url, True)
