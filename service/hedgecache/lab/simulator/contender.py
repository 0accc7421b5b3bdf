"""What the simulator asks of a policy, and the two kinds that `serve` can run."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from random import Random
from zlib import crc32

from hedgecache.lab.simulator.alone import Alone
from hedgecache.lab.simulator.pacing import EAGER, Paced, Pacing
from hedgecache.policy.hmc import Policy
from hedgecache.policy.options import PolicyOptions
from hedgecache.policy.shadows.base import Key

Accesses = Sequence[tuple[Key, int]]


@dataclass(slots=True)
class Presence:
    """Which accesses missed, and the keys that were prefetched at each."""

    misses: bytearray = field(default_factory=bytearray)
    prefetches: dict[int, Sequence[Key]] = field(default_factory=dict)

    def __hash__(self) -> int:
        return crc32(self.misses)


@dataclass(slots=True)
class Counts:
    misses: int = 0
    missed_bytes: int = 0
    uploads: int = 0
    prefetches: int = 0
    prefetched_bytes: int = 0
    switches: int = 0
    max_burst: int = 0
    presence: Presence | None = None

    def miss(self, size: int, uploaded: bool) -> None:
        self.misses += 1
        self.missed_bytes += size
        if uploaded:
            self.uploads += 1
            self.max_burst = self.max_burst or 1


class Contender(ABC):
    def __init__(self, options: PolicyOptions) -> None:
        self.counts = Counts()
        self._sized = options.unit == "bytes"
        self._prefetched: Sequence[Key] = ()

    @abstractmethod
    def run(self, accesses: Accesses) -> None:
        """Take the trace's next accesses."""

    def run_noting(self, accesses: Accesses) -> None:
        """The same, and keep its `Presence`."""
        counts, run = self.counts, self.run
        presence = counts.presence = counts.presence or Presence()
        for access in accesses:
            before = counts.misses
            run((access,))
            if self._prefetched:
                presence.prefetches[len(presence.misses)], self._prefetched = self._prefetched, ()
            presence.misses.append(counts.misses - before)

    @property
    def weights(self) -> Sequence[float]:
        """Of the experts that it follows, if it hedges between those in its options."""
        return ()


class HMC(Contender):
    """The proxy's own policy object."""

    def __init__(self, options: PolicyOptions, random: Random, pacing: Pacing = EAGER) -> None:
        super().__init__(options)
        self.policy = Policy(options, random)
        self._paced = None
        if pacing != EAGER:
            self.policy.hedge = self._paced = Paced(options, pacing, random)
        self._sizes: dict[Key, int] = {}  # what a prefetch costs the origin

    def run(self, accesses: Accesses) -> None:
        counts, access, paced = self.counts, self.policy.access, self._paced
        prefetching = self.policy.options.fill == "prefetch"
        for key, size in accesses:
            if paced:
                paced.requests += 1
            if prefetching:
                self._sizes[key] = size
            plan = access(key, size)
            if not plan.hit:
                counts.miss(size, plan.keep)
            if plan.prefetch:
                fetched, self._prefetched = len(plan.prefetch), tuple(plan.prefetch)
                counts.uploads += fetched
                counts.prefetches += fetched
                counts.prefetched_bytes += sum(self._sizes[key] for key in plan.prefetch)
                counts.max_burst = max(counts.max_burst, fetched + (plan.keep and not plan.hit))
        counts.switches = self.policy.tally.switches
        if len(self._sizes) > 2 * len(self.policy.table):
            self._sizes = {key: self._sizes[key] for key in self.policy.holders}

    @property
    def weights(self) -> Sequence[float]:
        return self.policy.hedge.weights


class Expert(Contender):
    """One shadow, as if it were the cache."""

    def __init__(self, options: PolicyOptions, name: str) -> None:
        super().__init__(options)
        self._shadow = Alone(name, options.capacity)
        self._held: set[Key] = set()

    def run(self, accesses: Accesses) -> None:
        shadow, held, sized = self._shadow, self._held, self._sized
        for key, size in accesses:
            hit, dropped = step(shadow, key, size if sized else 1, key in held)
            held.add(key)
            held.difference_update(dropped)
            if not hit:
                self.counts.miss(size, key in held)


def step(shadow: Alone, key: Key, cost: int, held: bool) -> tuple[bool, Sequence[Key]]:
    """One access to a lone shadow: whether it hit, and the keys dropped, perhaps this one too."""
    if cost > shadow.capacity:
        if held:
            shadow.remove(key)
        return False, (key,)
    if not held:
        return False, shadow.admit(key, cost)
    if shadow.touch(key) == cost:
        return True, ()
    shadow.resize(key, cost)
    return True, shadow.trim()
