"""The one invariant check, and a policy that runs it after every step."""

from itertools import compress, islice
from random import Random

import msgpack

from hedgecache.policy.coupling import PerKey
from hedgecache.policy.hmc import Policy
from hedgecache.policy.options import PolicyOptions
from hedgecache.policy.pairs import Paired
from hedgecache.policy.shadows import ALL as ALL
from hedgecache.settings.presets import preset_experts

TWO = ("lru", "lfu")
SITE = preset_experts("site")


def key(number):
    return b"%d" % number


def skewed(random, keys, requests):
    """Popular keys that drift, so that recency and frequency disagree."""
    return [key(int(keys * random.random() ** 2) + t // 50) for t in range(requests)]


def backing(policy, k):
    """The total weight of the shadows that hold a key."""
    return sum(w for i, w in enumerate(policy.hedge.weights) if policy.holders[k] >> i & 1)


def check(policy):
    residency, table = policy.residency, policy.table
    everyone = (1 << len(policy.shadows)) - 1

    slots = {k: slot for slot, k in enumerate(table.keys) if k is not None}
    assert len(slots) == len(table)
    assert list(map(table.find, slots)) == list(slots.values())
    uses = zip(table.holders, table.stored, *table.ghosts, strict=True)
    assert list(compress(range(len(table.keys)), map(any, uses))) == list(slots.values())
    holders = {k: table.holders[slot] for k, slot in slots.items() if table.holders[slot]}
    stored = {k: table.stored[slot] for k, slot in slots.items() if table.stored[slot]}

    sizes = {k: table.sizes[slots[k]] for k in holders}
    for expert, shadow in enumerate(policy.shadows):
        held = sum(compress(sizes.values(), map((1 << expert).__and__, holders.values())))
        assert held == shadow.used <= residency.capacity

    for weights in policy.hedge.weights, policy.coupling.weights:
        assert min(weights) >= 0
        assert abs(sum(weights) - 1) < 1e-9

    disputed = {k for k, mask in holders.items() if mask != everyone}
    if isinstance(policy.coupling, Paired):
        _check_pairs(policy, disputed)
    elif isinstance(policy.coupling, PerKey):
        coins = list(policy.coupling.dump())
        assert sorted([k for k, _ in coins]) == sorted(disputed)
        assert all(policy.coupling.followed(slots[k]) == expert for k, expert in coins)

    assert len(stored) == residency.entries
    assert sum(stored.values()) == residency.used <= residency.capacity
    assert all(sizes.get(k, size) == size for k, size in stored.items())
    queued = sorted([(k, rank) for k, _, rank in residency.dump()])
    assert queued == sorted([(k, residency.rank(slots[k])) for k in stored])
    if policy.options.fill == "prefetch":
        assert all(policy.wanted(k) for k in stored)


def _check_pairs(policy, disputed):
    rows = list(policy.coupling.dump())
    singles = [row[0] for row in rows if len(row) == 1]
    coins = [row for row in rows if len(row) == 3]
    covered = []
    for k, expert, partner in coins:
        covered.append(k)
        assert policy.coupling.followed(policy.table.find(k)) == expert
        if partner is not None:
            covered.append(partner)
            assert {policy.holders[k], policy.holders[partner]} == {1, 2}
            assert policy.wanted(k) != policy.wanted(partner)
    assert sorted(covered) == sorted(disputed)
    assert set(singles) == {k for k, _, partner in coins if partner is None}
    assert len({policy.holders[k] for k in singles}) <= 1, "two singles could have paired"


class Checked:
    """A policy and a model cache that does only what the plans say."""

    def __init__(self, capacity, seed=0, **options):
        self.policy = Policy(PolicyOptions(capacity, **options), Random(seed))
        self.cache = set()

    def access(self, k, size=1, uploadable=True):
        stored = k in self.cache
        plan = self.policy.access(k, size, uploadable)
        too_large = self.policy.options.unit == "bytes" and size > self.policy.residency.capacity
        assert plan.hit == (stored and not too_large)
        assert stored or uploadable or not plan.keep
        return self._apply(plan, k)

    def adopt(self, k, size):
        plan = self.policy.adopt(k, size)
        return self._apply(plan, k)

    def remove(self, k):
        plan = self._apply(self.policy.remove(k), k)
        assert k not in self.policy.holders
        return plan

    def lose(self, k):
        self.cache.discard(k)
        self.policy.lose(k)
        self._compare()

    def set_capacity(self, capacity):
        return self._apply(self.policy.set_capacity(capacity))

    def _apply(self, plan, k=None):
        for evicted in plan.evict:
            self.cache.remove(evicted)
        if plan.keep:
            self.cache.add(k)
        assert plan.keep == (k in self.cache)
        for fetched in plan.prefetch:
            assert fetched not in self.cache
            assert fetched not in plan.evict
            self.cache.add(fetched)
        self._compare()
        return plan

    def _compare(self):
        assert self.cache == set(self.policy.residency.sizes)
        check(self.policy)


def events(random, capacity, count):
    """Calls on a `Checked`, as (method, *arguments): everything that a curator can do."""
    sizes = {}
    for k in skewed(random, 40, count):
        if k not in sizes or random.random() < 0.05:
            sizes[k] = 1 + int(1.2 * capacity * random.random() ** 12) + random.randrange(8)
        (event,) = random.choices(
            [
                ("access", k, sizes[k]),
                ("access", k, sizes[k], False),
                ("remove", k),
                ("lose", k),
                ("adopt", k, sizes[k]),
                ("set_capacity", random.randint(1, capacity)),
                ("set_capacity", capacity),
            ],
            [80, 6, 4, 3, 4, 0.3, 2],
        )
        yield event


def restored(policy):
    """A copy made the way a checkpoint is: in small batches, through msgpack."""
    copy = Policy(policy.options, Random())
    for section, rows in policy.dump():
        while batch := list(islice(rows, 7)):
            copy.load(section, msgpack.unpackb(msgpack.packb(batch)))
    return copy
