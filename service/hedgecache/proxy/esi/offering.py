"""Tells the origin that we assemble pages."""

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.semantics.esi import CAPABILITY, MARK, readable


def offer(route: Route) -> Stage | None:
    return _offer if route.esi else None


def mark(route: Route) -> Stage | None:
    return _mark if route.esi else None


def _offer(request: Exchange) -> None:
    accepted = request.fields.get(b"accept-encoding")
    if accepted is not None and (narrowed := readable(accepted[:200])) != accepted:
        if b"authorization" in request.fields:  # which may sign that header, so we cannot offer
            return
        request.edit(b"accept-encoding", narrowed)
    request.edit(b"surrogate-capability", None, CAPABILITY)


def _mark(request: Exchange) -> None:
    request.url += MARK
