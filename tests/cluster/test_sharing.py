"""Two nodes of two workers on one Redis, which these tests leave running."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from random import Random

import pytest

from hedgecache.store.entry import CHUNK
from tests.store.shelf import check_books
from tests.support.node import frozen, start_together
from tests.support.origin import EXPIRED, FRESH, Gate, begin, in_turn, reply, send
from tests.support.waiting import eventually

PREFIX = b"{hedgecache:0}:"
BUDGET = 40


@pytest.fixture(scope="module")
def nodes(origin, server):
    settings = {"workers": 2, "max_objects": BUDGET, "log_level": "debug", "collapse_timeout": "1m"}
    with ExitStack() as stack:
        # Cold, so that `hash` differs between them, as it does between real nodes.
        yield start_together(stack, 2, origin.url, redis=server.url, cold=True, **settings)


@pytest.fixture
def clients(nodes, stack):
    """A connection to each of the four workers, with the cache empty and all of them well."""
    eventually(lambda: total(nodes, "workers") == 4 and total(nodes, "curated_partitions") == 1)
    assert nodes[0].purge(all=True).status == 200
    found = {}
    for node in nodes:
        for worker in (workers := node.workers()):
            with frozen(*[other for other in workers if other != worker]):
                found[worker] = stack.enter_context(node.connect())
                found[worker].get("/nothing")
    return found


def total(nodes, name, **labels):
    return sum(node.metric(name, **labels) for node in nodes)


def curator(nodes):
    return eventually(lambda: nodes[0].curator() or nodes[1].curator())


def warm(nodes, clients, page):
    """Until every worker has the page in its hot tier."""
    for client in clients.values():
        before = total(nodes, "hot_hits_total")
        eventually(lambda: client.get(page).hit and total(nodes, "hot_hits_total") > before)  # noqa: B023


def test_all_workers_share_one_cache_one_budget_and_one_policy(nodes, clients, origin, server):
    page, random, clients = origin.page(), Random(0), list(clients.values())
    names = ("requests_total", "policy_requests_total")
    before = [total(nodes, name) for name in names]
    assert [client.get(page).body for client in clients] == [b"hello"] * 4
    assert len(page.requests) == 1
    for _ in range(296):
        random.choice(clients).get(f"{page}{random.randrange(150)}")
    eventually(lambda: [total(nodes, name) - 300 for name in names] == before)
    eventually(
        lambda: total(nodes, "stored_objects") == server.client.zcard(PREFIX + b"index") <= BUDGET
    )
    assert len(check_books(server.client, PREFIX)) > BUDGET / 2
    assert total(nodes, "capacity_objects") == BUDGET
    assert total(nodes, "expert_weight") == pytest.approx(1)
    assert total(nodes, "regret", expert="lru") == total(nodes, "policy_misses_total") - total(
        nodes, "shadow_misses_total", expert="lru"
    )


def test_scrapes_at_the_same_time_each_cover_every_worker(nodes, clients):
    with ThreadPoolExecutor(8) as pool:
        seen = pool.map(lambda _: nodes[0].stats()["health"]["workers"], range(200))
        assert set(seen) == {2}


def test_misses_collapse_across_workers_and_nodes(clients, origin, server):
    page = origin.page(gate := Gate(reply(b"once")))
    for client in clients.values():
        client.ask(page)
    gate.wait_for()
    eventually(lambda: server.client.hvals(PREFIX + b"l:" + page.encode())[0].endswith(b"+"))
    gate.open()
    assert [client.response().body for client in clients.values()] == [b"once"] * 4
    assert len(page.requests) == 1


@pytest.mark.parametrize("how", ["url", "tag", "prefix", "soft", "post", "post after a flush"])
def test_no_hot_tier_has_the_old_copy_once_a_purge_returns(nodes, clients, origin, server, how):
    page = origin.page(reply(b"old", FRESH | {"Surrogate-Key": "news"}))
    warm(nodes, clients, page)
    page.script(reply(b"new"))
    first, *others = clients.values()
    if how == "post after a flush":
        server.client.flushall()
    if how.startswith("post"):
        assert first.get(page, method="POST").status == 200
    else:
        body = {"tag": {"tag": "news"}, "soft": {"url": page, "soft": True}}.get(how, {how: page})
        assert json.loads(nodes[0].purge(**body).body) == {"purged": 1}
    for client in others:
        client.ask(page)
    assert [client.response().body for client in others] == [b"new"] * 3


def test_a_worker_frozen_through_a_purge_wakes_without_the_old_copy(nodes, clients, origin):
    page = origin.page(reply(b"old"), reply(b"new"))
    warm(nodes, clients, page)
    worker, client = next(iter(clients.items()))
    with frozen(worker):
        assert nodes[1].purge(url=page).status == 200
        client.ask(page)
    assert client.response().body == b"new"


def test_a_fetch_that_a_purge_overtook_on_another_node_is_neither_joined_nor_stored(
    nodes, clients, origin
):
    page = origin.page(gate := Gate(reply(b"old")), reply(b"new"))
    refused = total(nodes, "uncacheable_total", reason="purged")
    (worker, first), *_, (_, last) = clients.items()
    first.ask(page)
    gate.wait_for()
    assert last.get(page, method="POST").status == 200
    with frozen(*[other for other in nodes[0].workers() if other != worker]):
        assert nodes[0].get(page).body == b"new"
    gate.open()
    assert first.response().body == b"old"
    eventually(lambda: total(nodes, "uncacheable_total", reason="purged") > refused)
    assert [client.get(page).body for client in clients.values()] == [b"new"] * 4


@pytest.mark.parametrize("how", ["url", "prefix", "tag"])
def test_what_was_purged_is_not_revalidated_by_a_worker_that_waited(
    nodes, clients, origin, server, how
):
    tagged = {"Surrogate-Key": "news", "ETag": '"one"'}
    gate = Gate(unchanged := reply(headers=FRESH | tagged, status=304))

    def sloppy(request, wire):
        (unchanged if request.get("if-none-match") else reply(b"new", FRESH | tagged))(
            request, wire
        )

    page = origin.page(reply(b"old", EXPIRED | tagged), gate, sloppy)
    first, *_, waiter = clients.values()
    first.get(page)
    eventually(lambda: server.client.keys(PREFIX + b"e:*"))
    first.ask(page)
    gate.wait_for()
    waiter.ask(page)
    eventually(lambda: b"+" in server.client.hvals(PREFIX + b"l:" + page.encode())[0])
    assert nodes[0].purge(**{how: "news" if how == "tag" else page}).json == {"purged": 1}
    gate.open()
    assert (first.response().status, waiter.response().status) == (200, 200)
    assert [client.get(page).body for client in clients.values()] == [b"new"] * 4


def test_the_budget_holds_while_the_curator_is_frozen_and_another_takes_over(
    nodes, clients, origin, server
):
    page, old = origin.page(), curator(nodes)
    token, sleeper = server.client.hget(PREFIX + b"state", "token"), clients.pop(old)
    client, counts = next(iter(clients.values())), []
    with frozen(old):
        for n in range(3 * BUDGET):
            assert client.get(f"{page}{n}").body == b"hello"
            counts.append(server.client.zcard(PREFIX + b"index"))
        assert BUDGET <= max(counts) <= BUDGET * 1.1 + 1
        eventually(lambda: server.client.hget(PREFIX + b"state", "token") not in (token, None))
        eventually(lambda: server.client.zcard(PREFIX + b"index") <= BUDGET)
        sleeper.ask(f"{page}thawed")
    assert sleeper.response().body == b"hello"
    eventually(lambda: total(nodes, "curated_partitions") == 1 and total(nodes, "workers") == 4)
    assert curator(nodes) != old
    assert total(nodes, "uncacheable_total", reason="over-budget") > 0


def test_a_killed_curator_blocks_no_waiter_and_is_replaced(nodes, clients, origin, server):
    page, victim = origin.page(gate := Gate(reply(b"never")), reply(b"second")), curator(nodes)
    leader, before = clients.pop(victim), total(nodes, "requests_total")
    leader.ask(page)
    gate.wait_for()
    for client in clients.values():
        client.ask(page)
    eventually(lambda: server.client.hvals(PREFIX + b"l:" + page.encode())[0].endswith(b"+"))
    victim.kill()
    assert [client.response().body for client in clients.values()] == [b"second"] * 3
    gate.open()
    assert len(page.requests) == 2
    eventually(lambda: total(nodes, "workers") == 4 and total(nodes, "curated_partitions") == 1)
    assert total(nodes, "worker_restarts_total") == 1
    assert total(nodes, "requests_total") == before + 3  # the dead worker's count is kept


@pytest.mark.parametrize("damage", ["flipped", "cut", "empty", "another type", "deleted"])
def test_a_corrupt_entry_is_a_miss_and_is_stored_anew(clients, origin, server, damage):
    page = origin.page(reply(b"first"), reply(b"second"))
    writer, reader, *_, last = clients.values()
    writer.get(page)
    [name] = eventually(lambda: server.client.keys(PREFIX + b"e:*"))
    value = server.client.get(name)
    change = server.client.pipeline().delete(name)
    if damage == "another type":
        change.rpush(name, value)
    elif damage != "deleted":
        change.set(name, {"flipped": value[:-1] + b"?", "cut": value[:30], "empty": b""}[damage])
    change.execute()
    assert [reader.get(page).body, last.get(page).body] == [b"second"] * 2
    assert len(page.requests) == 2
    assert len(check_books(server.client, PREFIX)) == 1


@pytest.mark.parametrize("damage", ["first chunk", "last chunk", "missing chunk", "missing body"])
def test_a_corrupt_large_body_is_completed_from_the_origin(clients, origin, server, damage):
    body = Random(0).randbytes(5 * CHUNK)
    page = origin.page(reply(body))
    writer, reader, *_ = clients.values()
    writer.get(page)
    eventually(lambda: server.client.keys(PREFIX + b"e:*"))
    [name] = server.client.keys(PREFIX + b"b:*")
    if damage == "missing body":
        server.client.delete(name)
    elif damage == "missing chunk":
        server.client.hdel(name, 3)
    else:
        server.client.hset(name, 0 if damage == "first chunk" else 4, bytes(CHUNK))
    assert reader.get(page).body == body
    assert len(page.requests) == 2
    eventually(lambda: not server.client.exists(name))


def test_a_slow_body_on_one_worker_keeps_no_other_waiting(clients, origin):
    end = Gate(send(b"llo"))
    page = origin.page(in_turn(begin(length=5), send(b"he"), end), reply())
    first, *others = clients.values()
    head = first.ask(page).read_head()
    assert [client.get(page).body for client in others] == [b"hello"] * 3
    end.open()
    assert first.read_body(head).body == b"hello"
    assert len(page.requests) == 2
