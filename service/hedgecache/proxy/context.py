"""What a filter may use of the proxy."""

from typing import Protocol

from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Response
from hedgecache.proxy.routing.router import Router


class Context(Protocol):
    cache: Cache
    router: Router

    async def include(self, request: Exchange) -> Response:
        """The filtered response to a request of our own. The caller closes its body."""
