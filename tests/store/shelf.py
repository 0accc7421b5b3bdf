"""One partition as a worker uses it, and the check that its books agree with its keys."""

import itertools
import time

from hedgecache.semantics.messages import Stored
from hedgecache.settings.schema import Settings
from hedgecache.store.entry import CHUNK, Entry, charge, decode
from hedgecache.store.locator import Locator
from hedgecache.store.partition import Partition, pack, unpack
from hedgecache.store.purge import remove
from hedgecache.store.sync import Heartbeat
from tests.support.waiting import PATIENCE

_namespaces = itertools.count()
_UPKEEP = {
    b"state",
    b"workers",
    b"changes",
    b"accesses",
    b"purges",
    b"purged",
    b"graced",
    b"checkpoint",
    b"lifetimes",
}


def settings_for(**given):
    defaults = {"namespace": f"test-{next(_namespaces)}", "redis_timeout": PATIENCE}
    return Settings(origin="http://127.0.0.1:1", **defaults | given)


def key_of(path, host="site.test", variant=""):
    return f"{path} {host} http{variant}".encode()


def new_entry(key, body=b"body", tags=()):
    stored = Stored(200, b'ETag: "1"\r\n', time.time(), 600, 600, False, True, 0, 0, 0)
    entry = Entry(key, stored, len(body), body=body if len(body) <= CHUNK else None)
    entry.charge = charge(entry, list(tags))
    return entry


def check_books(client, prefix):
    """Returns the keys of the entries, having checked that nothing else is left over."""
    names = {name.removeprefix(prefix) for name in client.scan_iter(prefix + b"*", 1000)}
    state = client.hgetall(prefix + b"state")
    records = {key: unpack(record) for key, record in client.hgetall(prefix + b"records").items()}
    tags = {tag + b" " + key for key, record in records.items() for tag in record[3]}
    assert set(client.zrange(prefix + b"index", 0, -1)) == set(records)
    assert set(client.zrange(prefix + b"tags", 0, -1)) == tags
    assert (int(state[b"objects"]), int(state[b"tagged"])) == (len(records), len(tags))
    assert int(state[b"bytes"]) == sum(record[0] for record in records.values())
    bodies = {b"b:" + record[2] for record in records.values() if record[2]}
    assert all(client.ttl(prefix + body) == -1 for body in bodies)
    books = {b"index", b"records"} if records else set()
    books |= {b"tags"} if tags else set()
    assert names - _UPKEEP == books | bodies | {b"e:" + key for key in records}
    return set(records)


class Shelf:
    def __init__(self, server, settings, worker):
        self.client, self.settings, self.worker = server.client, settings, worker
        self.locator = Locator(server.url, settings.redis_timeout)
        self.partition = Partition(settings, self.locator, 0)
        self.prefix = self.partition.prefix
        self.news = None
        self._heartbeat = Heartbeat(self.partition, settings, worker)

    async def sync(self, lease=False, accesses=b"", applied=None):
        old = self.news
        epoch, latest, token = (old.ticket.epoch, old.latest, old.token) if old else (b"", 0, b"")
        applied = latest if applied is None else applied
        self.news = await self._heartbeat.beat(epoch, applied, lease, token, accesses)
        return self.news

    async def put(self, key, body=b"body", tags=(), ticket=None, until=None):
        entry, ticket = new_entry(key, body, tags), ticket or self.news.ticket
        if entry.body is None:
            chunks = [body[start : start + CHUNK] for start in range(0, len(body), CHUNK)]
            await self.partition.bodies.write(entry, chunks, ticket.epoch)
        access, until = pack([(key, entry.charge, 7)]), until or time.time() + 600
        return await self.partition.put(entry, list(tags), until, ticket, self.news.token, access)

    async def get(self, key):
        value = await self.partition.get(key)
        return value and decode(key, value, time.time())

    async def purge(self, purge):
        return (await remove(self.partition, purge))[0]

    async def claim(self, key, seen=b"", ttl=60_000):
        verdict, *rest = await self.partition.claim(key, seen, self.worker, ttl)
        self.deadline = rest[2] if verdict == b"go" else 0
        return verdict

    async def release(self, key, deadline=None):
        await self.partition.run("release", key, self.worker, deadline or self.deadline)

    async def keys(self):
        await self.partition.link.call("PING")  # after all that was sent unawaited
        return check_books(self.client, self.prefix)

    def silence(self):
        """Make it look as if this worker had last synced long ago."""
        self.client.hset(self.prefix + b"workers", self.worker, "1 0")

    def age_epoch(self):
        self.client.hset(self.prefix + b"state", "began", 1)
