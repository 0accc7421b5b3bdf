import asyncio
import gc
import itertools
import time

import pytest

from hedgecache.metrics import Counters
from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.fill.order import Order
from hedgecache.proxy.fill.upload import upload
from hedgecache.semantics.storing import Storable
from tests.store.shelf import check_books, new_entry, settings_for


class Peer:
    """A worker without its HTTP side."""

    def __init__(self, server, settings, name):
        self.settings, self.client = settings, server.client
        self.counters = Counters.zero(settings.experts)
        self.cache = Cache(settings, server.url, name, self.counters)
        self.member = self.cache.members[0]
        self.prefix = self.member.partition.prefix
        self.heartbeats = []

    def run(self):
        self.heartbeats = [asyncio.create_task(member.run()) for member in self.cache.members]

    async def pause(self):
        for task in self.heartbeats:
            task.cancel()
        await asyncio.gather(*self.heartbeats, return_exceptions=True)

    async def stop(self):
        await asyncio.gather(*[member.leave() for member in self.cache.members])
        await self.pause()
        await asyncio.gather(*[member.close() for member in self.cache.members])

    async def request(self, key):
        """True for a hit. A miss is uploaded."""
        if entry := await self.cache.read(self.member, key):
            self.member.hit(key, entry.charge)
            return True
        entry, order = new_entry(key), Order(None, self.member, key)
        terms = Storable(entry.stored, [], time.time() + 600)
        await upload(self.cache, order, entry, [], terms, self.member.ticket, None)
        return False

    def stored(self):
        return set(self.client.zrange(self.prefix + b"index", 0, -1))

    def resident(self):
        return set(self.member.curator.policy.residency.sizes) if self.member.curator else None

    def agrees(self):
        """Whether this curator's policy holds just what Redis does."""
        return self.resident() == self.stored()

    async def check(self):
        await self.member.partition.link.call("PING")
        return check_books(self.client, self.prefix)


@pytest.fixture
async def join(redis):
    peers, names = [], itertools.count()

    async def join_one(**given):
        settings = settings_for(**{"namespace": "n", "max_objects": 50, "seed": 0} | given)
        peers.append(peer := Peer(redis, settings, f"w{next(names)}"))
        for member in peer.cache.members:
            await member.join()
        peer.run()
        return peer

    yield join_one
    for peer in peers:
        await peer.stop()
    gc.unfreeze()
