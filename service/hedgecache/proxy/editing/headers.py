"""`set_` and `remove_request_headers`, and the same for responses."""

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.messages.response import Response
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.semantics.purges import METHODS

_ADDED_TO = (b"vary", b"set-cookie")
"""Replacing these would undo what keeps users apart, or log them out."""
_OF_OUR_ERRORS = (b"cache-control", b"cdn-cache-control", b"surrogate-control", b"content-type")
"""A lifetime that is meant for a file must not keep our 502 in browsers for a year."""


def edit_request(route: Route) -> Stage | None:
    """The cache then goes by the rest. What we set is the same for all, and so no credential."""
    if (withholds := route.withholds) is None:
        return None

    def stage(request: Exchange) -> None:
        if request.method not in METHODS:  # a purge may not hide who sent it
            for name in [*filter(withholds, request.fields)]:
                if name != b"accept-encoding":  # which still says what the client can read
                    request.edit(name, None)

    return stage


def edits_responses(route: Route) -> bool:
    return bool(route.hides or route.rule.set_response_headers)


def edit_response(request: Exchange, response: Response, _: object) -> Response:
    hides, given, head = request.route.hides, request.route.rule.set_response_headers, response.head
    if not given and not hides:
        return response
    several = head.status == 206 and b"content-range" not in head.fields  # its type has the divider
    fixed = _OF_OUR_ERRORS if response.outcome == "error" else (b"content-type",) * several
    added = [(n.encode(), v.encode()) for n, v in given if n.lower().encode() not in fixed]
    replaced = {name.lower() for name, _ in added}.difference(_ADDED_TO)
    kept = [
        header
        for header in head.headers
        if (name := header[0].lower()) not in replaced
        and not (hides and hides(name) and name not in fixed)
        and header not in added
    ]
    return response.changed(Head(head.status, kept + added, head.length, head.phrase))


def edit_416(request: Exchange, response: Response, _: object) -> Response:
    """It keeps none of the headers of the response that it was made from."""
    return edit_response(request, response, _) if response.head.status == 416 else response
