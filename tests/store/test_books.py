from contextlib import closing
from random import Random

import pytest

from hedgecache.store.entry import CHUNK
from hedgecache.store.link import StoreError
from hedgecache.store.purge import EVERYTHING, Purge
from tests.store.shelf import key_of

LARGE = bytes(CHUNK + 1)
PATHS = ["/a", "/a/b", "/a?b", "/ab", "/c"]
HOSTS = ["one.test", "two.test"]
VARIANTS = ["", *(f"\naccept\n={n}" for n in range(3)), "\norigin\n=x"]
TAGS = [b"t", b"tt", b"u"]


def url_and_names(key):
    url, _, rest = key.partition(b"\n")
    return url, rest.partition(b"\n")[0]


async def read_body(shelf, entry):
    with closing(await shelf.partition.bodies.open(entry)) as body:
        return await body.chunks(range(2))


async def random_step(shelf, model, random):
    """Do one thing to the shelf and to `model`, which maps keys to bodies and tags."""
    path, host, tag = random.choice(PATHS), random.choice(HOSTS), random.choice(TAGS)
    key = key_of(path, host, random.choice(VARIANTS))
    [step] = random.choices(["put", "evict", "discard", "purge"], [12, 2, 1, 2])
    if step == "put":
        body = random.randbytes(random.choice([0, 10, CHUNK, CHUNK + 1]))
        tags = random.sample(TAGS, random.randrange(3))
        await shelf.sync(lease=True)
        assert await shelf.put(key, body, tags) == b"stored"
        url, names = url_and_names(key)
        gone = [k for k in model if url_and_names(k)[0] == url and url_and_names(k)[1] != names]
        model[key] = body, tags
    elif step == "evict":
        gone = [key, *random.sample(sorted(model), min(2, len(model)))]
        shelf.partition.evict((await shelf.sync(lease=True)).token, gone)
    elif step == "discard":
        entry = await shelf.get(key)
        await shelf.partition.run("discard", key, entry.stamp if entry else b"other")
        gone = [key]
    else:
        target, soft = path.encode(), random.random() < 0.3
        purge, matches = random.choice(
            [
                (Purge.url(target, soft=soft), lambda k: k.split()[0] == target),
                (
                    Purge.url(target, host.encode(), soft),
                    lambda k: k.startswith(key_of(path, host)),
                ),
                (Purge("prefix", target, soft=soft), lambda k: k.startswith(target)),
                (Purge("prefix", b"/", host.encode(), soft), lambda k: host.encode() in k),
                (Purge.tag(tag, soft), lambda k: tag in model[k][1]),
            ]
        )
        found = list(filter(matches, model))
        assert await shelf.purge(purge) == len(found)
        if soft:
            assert all([(await shelf.get(k)).stored.lifetime < 600 for k in found])
        gone = [] if soft else found
    for key in gone:
        model.pop(key, None)


@pytest.mark.parametrize("seed", range(3))
async def test_the_books_agree_with_the_keys_after_every_step_and_shrink_to_nothing(shelf, seed):
    random, model = Random(seed), {}
    for _ in range(150):
        await random_step(shelf, model, random)
        assert await shelf.keys() == set(model)
    for key, (body, _) in model.items():
        entry = await shelf.get(key)
        chunks = [entry.body] if entry.body is not None else await read_body(shelf, entry)
        assert b"".join(chunks) == body
    assert await shelf.purge(EVERYTHING) == len(model)
    assert await shelf.keys() == set()


async def test_the_variants_of_a_url_are_capped(open_shelf):
    shelf = await open_shelf(max_variants=3)
    keys = [key_of("/", variant=f"\naccept\n={n}") for n in range(10)]
    for key in keys:
        await shelf.put(key, tags=[b"t"])
    kept = await shelf.keys()
    assert len(kept) == 3
    assert keys[-1] in kept


async def test_writes_stop_one_entry_beyond_the_slack_and_resume_after_evictions(open_shelf):
    shelf = await open_shelf(max_objects=20)
    verdicts = [await shelf.put(key_of(f"/{n}")) for n in range(30)]
    assert verdicts == [b"stored"] * 23 + [b"over-budget"] * 7
    shelf.partition.evict(shelf.news.token, [key_of("/0")])
    assert await shelf.put(key_of("/again")) == b"stored"


async def test_the_slack_also_holds_in_bytes(open_shelf):
    shelf = await open_shelf(max_size=100_000)
    for n in range(30):
        await shelf.put(key_of(f"/{n}"), bytes(5000))
    one = (await shelf.get(key_of("/10"))).charge
    assert 110_000 < (await shelf.sync()).bytes_ <= 110_000 + one


async def test_a_reader_keeps_an_evicted_body_until_it_is_done(shelf):
    await shelf.put(key := key_of("/large"), LARGE)
    entry = await shelf.get(key)
    body = await shelf.partition.bodies.open(entry)
    shelf.partition.evict(shelf.news.token, [key])
    assert b"".join(await body.chunks(range(2))) == LARGE
    assert shelf.client.ttl(shelf.prefix + b"b:" + entry.body_id) > 0
    body.close()
    assert await shelf.keys() == set()


async def test_a_discard_spares_an_entry_that_was_replaced_since(shelf):
    await shelf.put(key := key_of("/"), b"old")
    old = await shelf.get(key)
    await shelf.put(key, b"new")
    await shelf.partition.run("discard", key, old.stamp)
    assert (await shelf.get(key)).body == b"new"


async def test_the_audit_drops_what_is_lost_or_long_expired(shelf):
    kept, expired, lost, hollow = (key_of(f"/{n}") for n in range(4))
    await shelf.put(kept)
    await shelf.put(expired, until=1)
    await shelf.put(lost, tags=[b"t"])
    await shelf.put(hollow, LARGE)
    body = (await shelf.get(hollow)).body_id
    shelf.client.delete(shelf.prefix + b"e:" + lost, shelf.prefix + b"b:" + body)
    cursor, page = await shelf.partition.audit(shelf.news.token, b"")
    assert (cursor, page) == (b"", [(kept, (await shelf.get(kept)).charge)])
    assert await shelf.keys() == {kept}


@pytest.mark.parametrize("book", [b"state", b"index", b"records", b"tags"])
async def test_losing_a_book_starts_an_epoch_and_the_old_one_is_swept(shelf, book):
    old = shelf.news.ticket
    await shelf.put(key_of("/small"), tags=[b"t"])
    await shelf.put(key_of("/large"), LARGE)
    shelf.client.delete(shelf.prefix + book)
    assert (await shelf.sync(lease=True)).ticket.epoch != old.epoch
    assert await shelf.put(key_of("/late"), ticket=old) == b"store-unavailable"
    await shelf.put(key_of("/new"), LARGE)
    await shelf.partition.sweep(shelf.news.token)
    assert await shelf.keys() == {key_of("/new")}


@pytest.mark.parametrize("damage", [b"", b"\xc1", b"7", b"\x94\x01"])
async def test_a_damaged_record_counts_as_a_lost_book(shelf, damage):
    old = shelf.news
    await shelf.put(key := key_of("/"))
    shelf.client.hset(shelf.prefix + b"records", key, damage)
    assert await shelf.partition.audit(old.token, b"") == (b"", [])
    assert (await shelf.sync()).ticket.epoch != old.ticket.epoch


async def test_a_full_redis_refuses_entries_but_still_syncs_evicts_and_purges(
    open_shelf, own_redis
):
    shelf = await open_shelf(server=own_redis)
    keys = [key_of(f"/{n}") for n in range(3)]
    for key in keys:
        await shelf.put(key, tags=[b"t"])
    own_redis.client.config_set("maxmemory", 1)
    for key in (keys[0], key_of("/new")):
        with pytest.raises(StoreError, match="maxmemory"):
            await shelf.put(key, b"refused")
    assert await shelf.put(key_of("/large"), LARGE) == b"store-unavailable"
    assert await shelf.keys() == set(keys)
    shelf.partition.evict((await shelf.sync(lease=True)).token, keys[:1])
    assert await shelf.purge(Purge.tag(b"t", soft=True)) == 2
    assert await shelf.purge(Purge.tag(b"t")) == 2
    assert await shelf.keys() == set()


async def test_the_books_are_mended_after_redis_evicts_by_itself(open_shelf, own_redis):
    shelf, client = await open_shelf(server=own_redis), own_redis.client
    client.config_set("maxmemory-policy", "allkeys-lru")
    client.config_set("maxmemory", client.info("memory")["used_memory"] + 2**20)
    for n in range(300):
        await shelf.put(key_of(f"/{n}"), bytes(20_000), [b"t"])
        await shelf.sync(lease=True)
    assert client.info("stats")["evicted_keys"] > 100
    client.config_set("maxmemory", 0)
    token = (await shelf.sync(lease=True)).token
    cursor = None
    while cursor != b"":
        cursor, _ = await shelf.partition.audit(token, cursor or b"")
    await shelf.partition.sweep(token)
    assert len(await shelf.keys()) < 100
