"""Keeps the headers that hold tags from clients, with `hide_tags`."""

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Response
from hedgecache.semantics.tags import tag_headers


def hide(request: Exchange, response: Response, _: object) -> Response:
    rule = request.route.rule
    if not rule.hide_tags or not response.head.has_any(hidden := tag_headers(rule.tag_headers)):
        return response
    return response.edited(hidden)
