import asyncio
from random import Random

import pytest

from hedgecache.curator import curator as curator_module
from hedgecache.curator.curator import Curator
from hedgecache.store.purge import EVERYTHING, Purge, remove
from tests.curator.waiting import until
from tests.store.shelf import key_of
from tests.support.waiting import PATIENCE


async def fill(peer, count, start=0):
    keys = [key_of(f"/{n}") for n in range(start, start + count)]
    for key in keys:
        await peer.request(key)
    return keys


def dropped(peer):
    return peer.counters.other["dropped_accesses", ""]


async def test_the_policy_sees_each_workers_requests_once_and_comes_to_agree_with_redis(join):
    peers = [await join() for _ in range(3)]

    async def client(seed):
        random = Random(seed)
        for _ in range(200):
            await random.choice(peers).request(key_of(f"/{int(200 * random.random() ** 3)}"))
            assert len(peers[0].stored()) <= 56

    await asyncio.gather(*map(client, range(6)))
    await until(lambda: peers[0].counters.policy_requests >= 1200)
    await until(lambda: peers[0].stored() <= peers[0].resident())
    assert [peer.counters.policy_requests for peer in peers] == [1200, 0, 0]
    assert 25 < len(await peers[0].check()) <= 50


async def test_a_successor_takes_the_policy_over_as_it_was(join):
    first, second = await join(), await join()
    for seed in range(400):
        await first.request(key_of(f"/{int(200 * Random(seed).random() ** 2)}"))
    policy = first.member.curator.policy
    await first.stop()
    await until(second.agrees)
    heir = second.member.curator.policy
    assert (heir.holders, heir.hedge.weights) == (policy.holders, policy.hedge.weights)
    assert heir.hedge.weights[0] != 0.5


async def test_a_successor_mends_an_outdated_checkpoint(join):
    first, second = await join(), await join()
    await fill(first, 50)
    await first.member.curator.save()
    await remove(first.member.partition, EVERYTHING)
    await until(lambda: first.resident() == set())
    latest = await fill(first, 20, start=100)
    await first.pause()
    await first.member.close()
    await until(second.agrees)
    assert second.resident() == set(latest)


@pytest.mark.parametrize("fault", ["other experts", "damaged", "not a list"])
async def test_the_entries_outlive_a_checkpoint_that_is_of_no_use(join, redis, fault):
    first = await join()
    keys = await fill(first, 40)
    await first.stop()
    if fault == "damaged":
        redis.client.lset(first.prefix + b"checkpoint", 3, b"rubbish")
    elif fault == "not a list":
        redis.client.set(first.prefix + b"checkpoint", b"rubbish")
    second = await join(experts="arc,s3fifo" if fault == "other experts" else "lru,lfu")
    await until(second.agrees)
    assert [await second.request(key) for key in keys] == [True] * 40


@pytest.mark.parametrize("experts", ["lru,lfu", "lru,arc"])
async def test_a_lowered_budget_is_reached_in_steps(join, monkeypatch, experts):
    first = await join(max_objects=1600)
    await fill(first, 1600)
    await first.stop()
    sizes, evict = [], Curator._evict
    monkeypatch.setattr(
        Curator, "_evict", lambda c, keys: (sizes.append(len(keys)), evict(c, keys))
    )
    second = await join(max_objects=100, experts=experts)
    await until(lambda: len(second.stored()) == 100 and second.agrees())
    assert max(sizes) <= 500
    assert len(await second.check()) == 100


async def test_the_policy_outlives_an_outage_that_empties_redis(join, redis):
    peer = await join()
    keys, policy = await fill(peer, 30), peer.member.curator.policy
    redis.kill()
    await until(lambda: peer.member.ticket is None)
    assert not await peer.request(keys[0])
    redis.start()
    await until(lambda: peer.resident() == set())
    assert peer.member.curator.policy is policy
    assert set(policy.holders) == set(keys)


async def test_every_access_that_is_lost_is_counted(join, redis):
    curator, peer = await join(), await join()
    await curator.pause()
    await peer.pause()
    redis.client.hset(peer.prefix + b"state", "backlog", 2**30)
    await fill(peer, 2)
    assert dropped(peer) == 2  # uploads that found the stream full
    long_key = key_of("/" + "x" * 2**14)
    for _ in range(200):
        peer.member.hit(long_key, 1)
    assert 2 < dropped(peer) < 202  # the outbox is full
    redis.kill()
    peer.run()
    await until(lambda: peer.member.ticket is None)
    assert dropped(peer) == 202  # the outbox was lost on its way


async def test_an_overloaded_curator_still_finds_entries_that_nobody_reported(
    join, redis, monkeypatch
):
    monkeypatch.setattr(curator_module, "_CATCH_UP", 0.01)
    curator, peer = await join(), await join()
    await until(lambda: not redis.client.hexists(peer.prefix + b"state", "sweep"))
    await curator.pause()  # so that it never hears the end of the backlog
    keys = await fill(peer, 5)
    await until(lambda: curator.resident() == set(keys))


@pytest.mark.parametrize("ending", ["runs on", "stops"])
async def test_an_invalidation_that_redis_missed_is_made_up_for(join, ending):
    peer = await join()
    gone, kept = await fill(peer, 2)
    await peer.pause()
    await peer.member.partition.link.close()
    for target in (b"/0", *[b"/other/%d" % number for number in range(2000)]):
        await peer.member.invalidate(Purge.url(target, b"site.test"))
    assert gone in peer.stored()
    if ending == "stops":
        await peer.stop()
    else:
        peer.run()
        await until(lambda: peer.member.ticket)
    assert peer.stored() == {kept}


async def test_a_worker_back_from_a_stall_serves_nothing_of_an_epoch_that_has_ended(join, redis):
    stalled, other = await join(), await join()
    [key] = await fill(stalled, 1)
    await stalled.pause()
    await other.pause()
    stalled.member.trusted_until = 0
    assert await stalled.cache.read(stalled.member, key)
    redis.client.delete(other.prefix + b"index")
    await other.member.invalidate(Purge.url(b"/0", b"site.test"))
    assert await stalled.cache.read(stalled.member, key) is None


async def test_leases_spread_as_workers_come_and_return_as_they_go(join):
    def held(peer):
        return sum(member.curator is not None for member in peer.cache.members)

    first = await join(partitions=4)
    assert held(first) == 4
    second = await join(partitions=4)
    await until(lambda: (held(first), held(second)) == (2, 2))
    await first.stop()
    await until(lambda: held(second) == 4)


async def test_a_worker_that_is_leaving_takes_no_lease(join, redis):
    first, second = await join(), await join()
    await second.member.leave()
    await first.stop()
    await until(lambda: not second.member.describe().has_curator)
    assert redis.client.hget(first.prefix + b"state", "curator") is None


async def test_a_crash_in_the_curators_term_ends_the_heartbeat(join, monkeypatch):
    async def crash(self):
        await running.wait()
        raise ZeroDivisionError

    running = asyncio.Event()
    monkeypatch.setattr(Curator, "tend", crash)
    peer = await join()
    running.set()
    with pytest.raises(ZeroDivisionError):
        await asyncio.wait_for(peer.heartbeats[0], PATIENCE)
