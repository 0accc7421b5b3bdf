"""Carrying out a purge in every partition, for the admin route and the client listener alike."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import product
from operator import attrgetter

from hedgecache.errors import UserError
from hedgecache.proxy.routing.route import Route
from hedgecache.proxy.routing.router import Router
from hedgecache.semantics.purges import Scope
from hedgecache.semantics.spellings import spellings
from hedgecache.settings.schema import Settings
from hedgecache.settings.units import format_size
from hedgecache.store.aliases import alias_purges
from hedgecache.store.link import StoreError
from hedgecache.store.locator import Locator
from hedgecache.store.partition import Partition
from hedgecache.store.purge import Purge, confirm, remove, settle

log = logging.getLogger(__name__)


def purges_of(scope: Scope, soft: bool, router: Router) -> set[Purge]:
    """Keys hold a URL as it was sent, so each of its spellings is purged."""
    kind, name, host = scope
    if kind == "tag":
        return {Purge.tag(name, soft)}
    # Most routes shape a URL alike, and there may be thousands.
    shaping = attrgetter(
        "drop_params", "keep_params", "sort_params", "purge_params", "purge_aliases"
    )
    routes = {
        shaping(r.rule): r for r in router.possible(host, name if kind == "url" else None)
    }.values()
    aliases = {alias.encode() for route in routes for alias in route.rule.purge_aliases}
    purges = {purge for alias in aliases for purge in alias_purges(alias, scope, soft)}
    if kind == "prefix":
        return purges | {Purge("prefix", form, host, soft) for form in spellings(name)}
    for target, route in product(spellings(name), routes):
        purges.update(url_purges(target, host, route, soft))
    return purges


def url_purges(target: bytes, host: bytes, route: Route, soft: bool) -> Iterator[Purge]:
    target = route.clean_target(target)
    yield Purge.url(target, host, soft)
    for name in route.rule.purge_params:
        start = target + (b"&" if b"?" in target else b"?") + name.encode()
        yield Purge.url(start, host, soft)
        yield Purge("prefix", start + b"=", host, soft)


class Purger:
    """It has connections of its own, which it opens when they are first needed."""

    def __init__(
        self, settings: Settings, redis: str, removed: Callable[[int], None] = lambda index: None
    ) -> None:
        """`removed` hears of a partition whose workers are now waited for."""
        self._settings, self._removed = settings, removed
        self._locator = Locator(redis, settings.redis_timeout)
        self.partitions = [
            Partition(settings, self._locator, index) for index in range(settings.partitions)
        ]

    async def connect(self) -> None:
        try:
            await self.partitions[0].connect()
        except StoreError as error:
            raise UserError(f"cannot use Redis at {self._locator.name}: {error}") from None
        with suppress(StoreError, ValueError):  # hosted servers often forbid CONFIG
            _, limit = await self.partitions[0].link.call("CONFIG", "GET", "maxmemory")
            share = self._settings.capacity // self._settings.partitions
            if not self._settings.max_objects and 0 < int(limit) < share:
                log.warning("Redis's maxmemory, %s, is below the budget", format_size(int(limit)))

    async def purge(self, scopes: Iterable[Scope], soft: bool, router: Router) -> int:
        """The number of entries, once no worker that can reach Redis serves the old copies.

        Raises `StoreError` if any partition missed a part.
        """
        shares: dict[int, list[Purge]] = {}
        for purge in {purge for scope in scopes for purge in purges_of(scope, soft, router)}:
            for index in purge.partitions(len(self.partitions)):
                shares.setdefault(index, []).append(purge)
        jobs = [self._purge_in(self.partitions[index], share) for index, share in shares.items()]
        results = await asyncio.gather(*jobs, return_exceptions=True)
        for result in results:
            if isinstance(result, BaseException):
                raise result
        return sum(result for result in results if isinstance(result, int))

    async def _purge_in(self, partition: Partition, purges: list[Purge]) -> int:
        await partition.connect()
        total, changes = 0, []
        for purge in purges:
            try:
                count, change = await remove(partition, purge)
            except StoreError:  # an idle connection learns of a failover only when it is used
                await partition.connect()
                count, change = await remove(partition, purge)
            total += count
            changes.append(change)
        self._removed(partition.index)
        change = -1 if -1 in changes else max(changes)
        await asyncio.gather(settle(partition, change), confirm(partition, change))
        return total

    async def strike_off(self, worker: str) -> None:
        with suppress(StoreError):
            for partition in self.partitions:
                await partition.connect()
                await partition.run("resign", worker, "leave")

    async def close(self) -> None:
        for partition in self.partitions:
            await partition.link.close()
        await self._locator.close()
