"""What an unsafe request outdates (RFC 9111, section 4.4)."""

import asyncio

from hedgecache.curator.member import Member
from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.fill.fills import Fills
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.purging.purger import url_purges
from hedgecache.proxy.routing.router import Router
from hedgecache.semantics.fields import Fields
from hedgecache.semantics.urls import invalidated_targets
from hedgecache.store.purge import Purge


async def invalidate(
    cache: Cache, fills: Fills, router: Router, request: Exchange, status: int, response: Fields
) -> None:
    """After this returns, no worker that can reach Redis serves those URLs' old responses."""
    if named := invalidated_targets(request, status, response):
        # A `Location` may lie under another rule, which drops other parameters.
        routes = {name: router.match(request.host, name)[0] for name in named}
        purges = {p for name in named for p in url_purges(name, request.host, routes[name], False)}
        jobs = [
            _purge(cache, fills, cache.members[index], purge)
            for purge in purges
            for index in purge.partitions(len(cache.members))
        ]
        # Shielded, since the origin has changed whether or not the client stays to hear.
        await asyncio.shield(asyncio.gather(*jobs))


async def _purge(cache: Cache, fills: Fills, member: Member, purge: Purge) -> None:
    if not await cache.invalidate(member, purge):
        fills.outdate(purge.start)
