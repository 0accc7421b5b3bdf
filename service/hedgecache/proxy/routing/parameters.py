"""`drop_params`: out of a request that may be cached, and back on a redirect within the site."""

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Response
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.semantics.claims import REPEAT_TARGET
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.urls import QUERY, with_parameters

_REDIRECTS = frozenset((301, 302, 303, 307, 308))


def drop(route: Route) -> Stage | None:
    return _drop if route.shapes_query else None


def _drop(request: Exchange) -> None:
    sent = request.target
    if QUERY not in sent or request.bypass or (target := request.route.clean_target(sent)) == sent:
        return
    if request.method == b"POST":  # whose parameters may change what it does
        return
    if b"authorization" in request.fields:  # which may sign them, and no purge would find that key
        request.bypass = Reason.AUTHORIZATION
        return
    if request.reads_only:
        request.bypass = request.reads_only
        return
    request.target = target
    for name in request.fields.keys() & REPEAT_TARGET:
        if request.fields[name] == sent:
            request.edit(name, target)


def restore(request: Exchange, response: Response, _: object) -> Response:
    """Scripts in the page will look for them."""
    head = response.head
    if head.status not in _REDIRECTS or not request.route.shapes_query:
        return response
    if response.entry is None and not response.origin_status:  # our own has them already
        return response
    response = response.changed(head)
    response.repeatable = False  # it depends on more than the key
    kept = set(request.target.partition(b"?")[2].split(b"&"))
    dropped = [p for p in request.sent_target.partition(b"?")[2].split(b"&") if p and p not in kept]
    if not dropped or b"location" not in head.fields:
        return response
    location = with_parameters(head.fields[b"location"], request.host, dropped)
    return response.edited((b"location",), [(b"Location", location)])
