"""What an unsafe request outdates (RFC 9111, section 4.4)."""

import asyncio

from hedgecache.curator.member import Member
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.failure import Failure, Fault
from hedgecache.proxy.messages.response import Response
from hedgecache.proxy.origin.origins import Caller
from hedgecache.proxy.purging.purger import url_purges
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.proxy.steps import Steps
from hedgecache.semantics.fields import Fields
from hedgecache.semantics.urls import SAFE_METHODS, invalidated_targets
from hedgecache.store.purge import Purge


def watch(_: Route) -> Stage:
    def stage(request: Exchange) -> None:
        if request.method not in SAFE_METHODS:
            request.answer = request.answer or forward

    return stage


async def forward(request: Exchange, caller: Caller | None, steps: Steps) -> Response:
    """Once it has returned, no worker that can reach Redis serves those URLs' old responses."""
    try:
        response = await steps.respond(request, caller)
    except (asyncio.CancelledError, Failure) as error:
        if not isinstance(error, Failure) or error.fault in (Fault.TIMEOUT, Fault.BAD_RESPONSE):
            await _invalidate(steps, request, 200, {})  # the origin may have acted on it
        raise
    try:
        if response.entry is None:  # one that may be cached says that it has changed nothing
            await _invalidate(steps, request, response.head.status, response.head.fields)
    except BaseException:
        response.body.close()
        raise
    return response


async def _invalidate(steps: Steps, request: Exchange, status: int, response: Fields) -> None:
    host, members = request.host, steps.cache.members
    # A `Location` may lie under another rule, which drops other parameters.
    purges = {
        purge
        for name in invalidated_targets(request, status, response)
        for route in steps.router.possible(host, name)
        for purge in url_purges(name, host, route, False)
    }
    if jobs := [_purge(steps, members[n], p) for p in purges for n in p.partitions(len(members))]:
        # Shielded, since the origin has changed whether or not the client stays to hear.
        await asyncio.shield(asyncio.gather(*jobs))


async def _purge(steps: Steps, member: Member, purge: Purge) -> None:
    if not await member.invalidate(purge):
        if member.graced:
            steps.cache.hot.forget_from(purge.start)
        steps.fills.outdate(purge.start)
