"""Keeps the headers that hold tags from clients, with `hide_tags`."""

from hedgecache.proxy.context import Context
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Response


def hide(request: Exchange, response: Response, _: Context) -> Response:
    hidden = request.route.hidden
    if not hidden or not response.head.has_any(hidden):
        return response
    return response.edited(hidden)
