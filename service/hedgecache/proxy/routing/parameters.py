"""Puts dropped parameters back on a redirect within the site, where scripts will look for them."""

from hedgecache.proxy.context import Context
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Response
from hedgecache.semantics.urls import with_parameters

_REDIRECTS = frozenset((301, 302, 303, 307, 308))


def apply(request: Exchange, response: Response, _: Context) -> Response:
    head = response.head
    if head.status not in _REDIRECTS or not request.route.rule.drop_params:
        return response
    response = response.changed(head)
    response.copy = None  # it depends on more than the key
    kept = set(request.target.partition(b"?")[2].split(b"&"))
    dropped = [p for p in request.sent_target.partition(b"?")[2].split(b"&") if p and p not in kept]
    if not dropped or b"location" not in head.fields:
        return response
    location = with_parameters(head.fields[b"location"], request.host, dropped)
    return response.edited((b"location",), [(b"Location", location)])
