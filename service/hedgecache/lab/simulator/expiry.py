"""What reaches the origin once copies expire. It follows proxy/steps.py and proxy/learning/."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from itertools import repeat
from typing import NamedTuple

from hedgecache.lab.simulator.contender import Presence
from hedgecache.lab.simulator.visits import Visits
from hedgecache.lab.traces.journal import COUNTED, ERROR, HEAD, OTHER_STATUS
from hedgecache.policy.lifetimes import Evidence, Learner, Limits, Verdict

_FORCED_ERROR = 60


class Terms(NamedTuple):
    """What the settings say of one key."""

    ttl: float
    learn_ttl: float = 0
    """0 unless it learns."""
    max_outdated: float = 1
    while_revalidating: float = 0
    fill_on_head: bool = False
    forced: bool = False
    assumed: bool = False
    bypass: bool = False
    host: str = "*"
    page: bool = True


@dataclass(slots=True)
class Load:
    """Origin requests by cause, and what the clients notice."""

    first_time: float = 0
    expired: float = 0
    evicted: float = 0
    prefetched: float = 0
    uncacheable: float = 0
    waits: float = 0
    outdated: float = 0

    @property
    def origin_requests(self) -> float:
        return sum(astuple(self)[:5])


def replay(
    visits: Visits, kinds: Mapping[int, int], terms: Sequence[Terms], presence: Presence | None
) -> Load:
    """`kinds` has each key's place in `terms`. With no `presence`, there is room for everything.

    The origin answers at once, and states no lifetime.
    """
    load, learners = Load(), _learners(terms)
    copies: dict[int, tuple[float, int, Evidence | None]] = {}
    known: set[int] = set()  # to the policy, whose first miss of a key is no eviction
    latest: dict[int, int] = {}
    misses = iter(presence.misses) if presence else repeat(0)
    prefetches, step = presence.prefetches if presence else {}, 0

    def fetch(key: int, old: Evidence | None, now: float, learner: Learner | None) -> None:
        evidence = learner.fetched(key, old, b"%d" % latest[key], now) if learner else None
        copies[key] = now, latest[key], evidence

    for key, now, version, kind in zip(
        visits.keys, visits.times, visits.versions, visits.kinds, strict=True
    ):
        latest[key], evicted = version, False
        if kind & COUNTED:
            if next(misses):
                evicted = key in known
                known.add(key)
            for other in prefetches.get(step, ()):
                assert isinstance(other, int)
                load.prefetched += 1
                fetch(other, None, now, learners[kinds[other]])
            step += 1
        its, learner = terms[kinds[key]], None if kind & OTHER_STATUS else learners[kinds[key]]
        if its.bypass:
            load.uncacheable += 1
            load.waits += 1
            continue
        if evicted or key not in copies:
            load.waits += 1
            if kind & HEAD:  # it is forwarded as it is
                load.uncacheable += 1
                if not its.fill_on_head:
                    continue
            load.evicted += evicted
            load.first_time += not evicted
            fetch(key, None, now, learner)
            continue

        born, held, evidence = copies[key]
        age, ttl = now - born, its.ttl
        if kind & ERROR and its.forced:
            ttl = min(ttl, _FORCED_ERROR)
        if age < ttl:
            if learner and evidence:
                learner.fresh_hit(key, evidence, now)
            load.outdated += held != version
            continue
        stale = age - ttl < its.while_revalidating
        if learner and evidence:
            verdict = learner.judge(key, evidence, now)
            if verdict is Verdict.HIT:
                load.outdated += held != version
                continue
            stale = verdict is Verdict.REFRESH or (stale and age < its.learn_ttl)
        load.expired += 1
        load.waits += not stale
        load.outdated += stale and held != version
        fetch(key, evidence, now, learner)
    return load


def _learners(terms: Sequence[Terms]) -> list[Learner | None]:
    """Rules with the same limits and host share one for pages, and one for files."""
    shared: dict[object, Learner] = {}
    learners: list[Learner | None] = []
    for its in terms:
        limits = Limits(its.ttl, its.learn_ttl, its.max_outdated / 100)
        site = limits, its.host, its.page
        learners.append(shared.setdefault(site, Learner(limits)) if its.learn_ttl else None)
    return learners
