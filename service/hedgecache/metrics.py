"""What a worker counts. Plain integers, which the admin listener collects at scrape time."""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal, Self, get_args

from hedgecache.policy.hmc import Tally
from hedgecache.semantics.ledger import Ledger

Outcome = Literal["hit", "stale", "revalidated", "collapsed", "miss", "bypass", "error"]
Cause = Literal["miss", "refresh", "prefetch"]
OriginCause = Literal["absent", "expired", "refresh", "uncacheable"]
ORIGIN_CAUSES: tuple[OriginCause, ...] = get_args(OriginCause)
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)
CAUSES: tuple[Cause, ...] = get_args(Cause)
REFETCHES = ("unchanged", "changed", "too-old")
ORIGIN_ERRORS = ("unreachable", "timeout", "bad-response", "cut", "overloaded", "5xx")
BUCKETS = (0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)

Totals = Counter[tuple[str, str, str | int]]
"""Figures that only grow, by name, label, and a histogram's bucket or sum. They add up."""

Cost = tuple[bytes, bytes, str]
"""A host, a path, and why its requests went to the origin."""


class Histogram:
    __slots__ = ("counts", "sum")

    def __init__(self) -> None:
        self.counts = [0] * (len(BUCKETS) + 1)
        self.sum = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS, seconds)] += 1
        self.sum += seconds


@dataclass(slots=True)
class Counters:
    experts: tuple[str, ...]
    tally: Tally
    requests: dict[Outcome, Histogram]
    origin_latency: Histogram = field(default_factory=Histogram)
    policy_requests: int = 0
    policy_misses: int = 0
    hot_hits: int = 0
    other: Counter[tuple[str, str]] = field(default_factory=Counter)

    @classmethod
    def zero(cls, experts: tuple[str, ...]) -> Self:
        requests = {outcome: Histogram() for outcome in OUTCOMES}
        return cls(experts, Tally([0] * len(experts)), requests)

    def add(self, name: str, label: str = "", amount: int = 1) -> None:
        self.other[name, label] += amount

    def totals(self) -> Totals:
        totals = Totals({(name, label, ""): count for (name, label), count in self.other.items()})
        totals["policy_requests", "", ""] = self.policy_requests
        totals["policy_misses", "", ""] = self.policy_misses
        totals["hot_hits", "", ""] = self.hot_hits
        totals["switches", "", ""] = self.tally.switches
        totals["guard_spells", "", ""] = self.tally.guard_spells
        for expert, misses in zip(self.experts, self.tally.shadow_misses, strict=True):
            totals["shadow_misses", expert, ""] = misses
        histograms = [("request", outcome, self.requests[outcome]) for outcome in OUTCOMES]
        for name, label, histogram in (*histograms, ("origin", "", self.origin_latency)):
            totals[name, label, "microseconds"] = round(histogram.sum * 1e6)
            for bucket, count in enumerate(histogram.counts):
                totals[name, label, bucket] = count
        return totals


@dataclass
class PartitionReport:
    """One partition, as one worker sees it."""

    up: bool
    has_curator: bool
    objects: int
    bytes: int
    lag: float
    weights: list[float] | None
    """Only from its curator."""
    leader: int | None = None
    """The expert that the guard follows, during a spell. Only from its curator."""
    full: bool = False
    """Redis answers, but has no room for entries."""
    grace: float = 0.0
    """While Redis is away, the seconds for which this worker goes on caching by itself."""


@dataclass
class Pulse:
    """What a worker has lately heard from one address. Times are on the monotonic clock."""

    results: list[tuple[float, str]]
    """When each request ended, and its fault or 5xx status, or nothing if it went well."""
    waiting: list[float]
    """When each was sent that has no response yet."""


@dataclass
class Report:
    """A worker's answer to a scrape."""

    totals: Totals
    partitions: list[PartitionReport]
    origins: dict[str, bool]
    connections: int
    hot_bytes: int
    paths: dict[Cost, int] = field(default_factory=dict)
    """Its requests to the origin, for the paths that had most."""
    pulses: list[tuple[str, Pulse]] = field(default_factory=list)
    """With the URL of each address."""
    ledger: Ledger = field(default_factory=Ledger, kw_only=True)
    """Its evidence for `advise`."""
