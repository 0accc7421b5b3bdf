"""A timed trace as the forecast needs it: in the order of time, with each page's versions."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, islice
from operator import gt
from typing import Literal

from hedgecache.lab.simulator.census import Census, Spool
from hedgecache.lab.simulator.sampling import Sample
from hedgecache.lab.traces.journal import COUNTED, Journal

Changes = Literal["versions", "sizes"] | None
"""What shows that a page has changed."""


@dataclass(frozen=True)
class Visits:
    keys: Sequence[int]
    times: Sequence[float]
    versions: Sequence[int]
    kinds: Sequence[int]


class Schedule:
    """All of a journal's requests, or those for one key in so many."""

    def __init__(self, journal: Journal, census: Census, one_in: int) -> None:
        numbers = dict(census.numbers) if journal.other_keys else census.numbers
        others = [numbers.setdefault(key, len(numbers)) for key in journal.other_keys]
        self.names = list(numbers)
        # A trace that gives each key one size for good says nothing of changes.
        varied = any(size != census.sizes[key] for key, size in census.spool)
        self.changes: Changes = "versions" if any(journal.versions) else "sizes" if varied else None
        self.span = max(journal.times) - min(journal.times)
        self.one_in = one_in = min(one_in, census.keys)

        keys, sizes = array("q"), array("q")
        counted, uncounted = iter(census.spool), iter(journal.others)
        for kind in journal.kinds:
            key, size = next(counted) if kind & COUNTED else (others[next(uncounted)], 0)
            keys.append(key)
            sizes.append(size)
        self.whole = Visits(keys, journal.times, journal.versions, journal.kinds)

        self.chosen: Sequence[int] = range(len(numbers))
        self.places: Sequence[int] = range(len(keys))
        """Of the chosen keys' requests, in the order of the lines."""
        if one_in > 1:
            counts = Counter(keys)
            ranked = sorted(self.chosen, key=lambda key: (key >= census.keys, counts[key]))
            self.chosen = ranked[one_in // 2 :: one_in]
            self.places = list(compress(self.places, map(set(self.chosen).__contains__, keys)))
        order, times = self.places, journal.times
        self.reordered = any(map(gt, times, islice(times, 1, None)))
        if self.reordered:
            order = sorted(order, key=times.__getitem__)
        keys, sizes = (array("q", map(column.__getitem__, order)) for column in (keys, sizes))
        kinds = bytes(map(journal.kinds.__getitem__, order))
        versions: Iterable[int] = map(journal.versions.__getitem__, order)
        if self.changes == "sizes":
            versions = _by_size(keys, sizes)
        times = array("d", (times[place] + 1 for place in order))  # the learner's 0 is "never"
        self.visits = Visits(keys, times, _filled(keys, array("q", versions)), kinds)

        self.sample: Sample | None = None
        """What the policies must run on, unless that is the trace as it was read."""
        if one_in > 1 or self.reordered:
            pairs = compress(zip(keys, sizes, strict=True), (kind & COUNTED for kind in kinds))
            own = [census.sizes[key] for key in self.chosen if key < census.keys]
            spool = Spool(census.files).extend(pairs)
            self.sample = Sample("keys", one_in, spool, len(own), sum(own))

    def scale(self, lifetime: float) -> float:
        """Fetches in the whole trace for each in the sample. A popular key must not sway it."""
        if self.one_in == 1:
            return 1

        def fetches(places: Iterable[int]) -> int:
            keys, times, count = self.whole.keys, self.whole.times, 0
            born: dict[int, float] = {}
            for place in places:
                key, now = keys[place], times[place]
                if key not in born or abs(now - born[key]) >= lifetime:
                    born[key], count = now, count + 1
            return count

        return fetches(range(len(self.whole.keys))) / fetches(self.places)


def _by_size(keys: Sequence[int], sizes: Sequence[int]) -> Iterator[int]:
    """A new version begins where no earlier size ever comes again.

    So a page that is sent compressed to some clients has one version. A size that comes only once
    and is less than half of the one before it is taken for a download that was cut short.
    """
    last: dict[tuple[int, int], int] = {}
    for place, pair in enumerate(zip(keys, sizes, strict=True)):
        last[pair] = place
    versions: defaultdict[int, int] = defaultdict(int)
    until: dict[int, int] = {}
    before: dict[int, int] = {}
    for place, (key, size) in enumerate(zip(keys, sizes, strict=True)):
        end = last[key, size]
        if size and (end > place or 2 * size >= before.get(key, 0)):
            versions[key] += until.get(key, -1) < place
            until[key], before[key] = max(end, until.get(key, 0)), size
        yield versions[key]


def _filled(keys: Sequence[int], versions: "array[int]") -> "array[int]":
    """A request with no version has its page's last, or else its first."""
    if 0 in versions and any(versions):
        pairs = zip(reversed(keys), reversed(versions), strict=True)
        latest = {key: version for key, version in pairs if version}
        for place, key in enumerate(keys):
            versions[place] = latest[key] = versions[place] or latest.get(key, 0)
    return versions
