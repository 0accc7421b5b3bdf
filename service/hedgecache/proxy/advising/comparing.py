"""Pairs an answer to a request with some names with the answer to its twin, which lacks them.

The twin's answer is one that this worker has just relayed, or one that any worker has stored.
Nothing is asked of the origin, so a trial may have to wait for a visitor.
"""

import asyncio
import secrets
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import blake2b
from time import monotonic, time
from typing import NamedTuple

from hedgecache.proxy.advising.budget import Budget
from hedgecache.proxy.advising.digests import digest_of
from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.semantics.keys import Vary, variant_key
from hedgecache.semantics.ledger import Group, Ledger, Place, Record
from hedgecache.semantics.names import Name

CLOSE = 5
"""An edit is unlikely between answers that are no more seconds apart than this."""
_PATIENCE, _PATIENCE_IN_DISPUTE = 60, 3600
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 10
_LOOKUP = 0.0001
"""About the CPU that a lookup takes. It awaits, so it cannot be measured."""
_MOST_TRIALS = _MOST_SAMPLES = 2048


class Sample(NamedTuple):
    """A twin's answer."""

    digest: bytes
    born: float
    fresh_until: float
    shared: bool


@dataclass(slots=True)
class Sighting:
    """An answer from the origin, to a request with unknown names."""

    place: Place
    digest: bytes | None
    at: float
    proves: bool
    """It is a page that could be shared."""
    is_file: bool
    doubts: dict[Name, Group]
    """The names that may matter here until shown not to, each with those that share the blame."""
    counted: set[Name] = field(default_factory=set)


@dataclass(slots=True)
class Trial:
    sighting: Sighting
    names: Group
    """What the twin lacks."""
    differs_from: Sample | None = None


@dataclass(slots=True)
class _Wait:
    twin: Exchange
    trials: list[Trial] = field(default_factory=list)
    news: asyncio.Event = field(default_factory=asyncio.Event)
    task: asyncio.Task[None] | None = None


class Comparer:
    def __init__(self, cache: Cache, ledger: Ledger, budget: Budget) -> None:
        self._cache, self._ledger, self._budget = cache, ledger, budget
        self._secret = secrets.token_bytes(16)
        self._samples: dict[bytes, Sample] = {}
        self._waits: dict[bytes, _Wait] = {}
        self._trials = 0

    def name_of(self, request: Exchange, vary: Vary) -> bytes:
        """URLs hold values, so they are remembered by a keyed digest."""
        key = variant_key(request.url, vary, request.fields)
        return blake2b(key, digest_size=16, key=self._secret).digest()

    def remember(self, name: bytes, sample: Sample) -> None:
        self._samples.pop(name, None)
        self._samples[name] = sample
        if len(self._samples) > _MOST_SAMPLES:
            del self._samples[next(iter(self._samples))]
        if (wait := self._waits.get(name)) is not None:
            self._keep(wait, [trial for trial in wait.trials if self._goes_on(trial, sample)])

    def begin(self, trial: Trial, twin: Exchange, vary: Vary) -> None:
        name = self.name_of(twin, vary)
        sample, wait = self._samples.get(name), self._waits.get(name)
        if sample is not None and sample.digest == trial.sighting.digest:
            self._agree(trial, sample)
            if wait is not None:  # the page is as it was, so no edit explains what differed from it
                again = sample._replace(born=trial.sighting.at)
                self._keep(wait, [each for each in wait.trials if self._goes_on(each, again)])
            return
        if self._trials >= _MOST_TRIALS:
            self._make_room()
        if (wait := self._waits.get(name)) is None:
            wait = self._waits[name] = _Wait(twin)
            wait.task = asyncio.create_task(self._pursue(name, wait))
        said = trial.names, trial.sighting.digest
        if not any(t.differs_from and (t.names, t.sighting.digest) == said for t in wait.trials):
            self._keep(wait, [*wait.trials, trial])
            wait.news.set()

    def give_up(self, sighting: Sighting) -> None:
        for name, others in sighting.doubts.items():
            self._ledger.record(name).doubt(sighting.place, others)

    def pending(self) -> Ledger:
        """What speaks against each name for as long as its trials are open."""
        ledger = Ledger()
        for wait in self._waits.values():
            for trial in wait.trials:
                for name in trial.names & self._ledger.records.keys():
                    record = ledger.records.get(name) or ledger.records.setdefault(name, Record())
                    if name in trial.sighting.doubts:
                        record.doubt(trial.sighting.place, trial.sighting.doubts[name])
                    if trial.differs_from and len(trial.names) == 1:
                        record.disputes += 1
                    elif trial.differs_from:
                        record.shared.add(trial.names - {name})
        return ledger

    def _goes_on(self, trial: Trial, sample: Sample) -> bool:
        """A difference is an exception only if the twin's next answer shows that it was no edit."""
        sighting, first = trial.sighting, trial.differs_from
        if sample.digest == sighting.digest:
            self._agree(trial, sample)
            return False
        if first is None:
            if sample.born - CLOSE <= sighting.at <= sample.fresh_until + CLOSE:
                trial.differs_from = sample
            return True
        if sample.born <= max(first.born, sighting.at):
            return True
        if sample.digest == first.digest:
            self._ledger.differed(trial.names)
        else:  # the page changes by itself, which would hide what the names do to it
            for name in trial.names:
                self._ledger.record(name).doubt(sighting.place, trial.names - {name})
        return False

    def _agree(self, trial: Trial, sample: Sample) -> None:
        sighting = trial.sighting
        for name in trial.names - sighting.counted:
            if sighting.is_file and name[0] == "parameter":  # such as ?v=2, for the next version
                continue
            sighting.counted.add(name)
            sighting.doubts.pop(name, None)
            record = self._ledger.record(name)
            record.pairs += sighting.proves and sample.shared
            usual = name[0] == "cookie" and (sighting.proves or sighting.is_file)
            if not usual or sighting.place in record.doubts:  # room is short
                record.clear(sighting.place)
        if sighting.is_file:
            self.give_up(sighting)

    async def _pursue(self, name: bytes, wait: _Wait) -> None:
        pause = _FIRST_PAUSE
        try:
            while wait.trials:
                pause = _FIRST_PAUSE if wait.news.is_set() else min(pause * 2, _LONGEST_PAUSE)
                wait.news.clear()
                if self._budget.left and (sample := await self._find(name, wait.twin)):
                    with self._budget:
                        self.remember(name, sample)
                with self._budget:
                    self._keep(wait, [trial for trial in wait.trials if self._in_time(trial)])
                with suppress(TimeoutError):
                    async with asyncio.timeout(pause if wait.trials else 0):
                        await wait.news.wait()
        finally:
            if self._waits.get(name) is wait:
                del self._waits[name]

    async def _find(self, name: bytes, twin: Exchange) -> Sample | None:
        cache, member = self._cache, self._cache.member(twin.target)
        self._budget.charge(_LOOKUP)
        key = twin.key(vary := cache.vary.get(twin.url))
        copy = cache.hot.get(key, monotonic())
        entry = copy.entry if copy else await cache.read(member, key, hot=False)
        if entry is None and (other := await cache.stored_vary(twin, member)) not in (None, vary):
            entry = await cache.read(member, twin.key(other or ()), hot=False)
        known = self._samples.get(name)
        if entry is None or entry.purged:  # a purge announces an edit
            return None if known is None or known.shared else known
        born, lifetime = entry.stored.born, entry.stored.lifetime
        if known is not None and known.born >= born:
            return known
        digest = await digest_of(entry, twin.target.partition(b"?")[2], member, self._budget)
        return Sample(digest, born, born + lifetime, lifetime > 0) if digest else None

    def _in_time(self, trial: Trial) -> bool:
        first = trial.differs_from
        end = first.fresh_until + _PATIENCE_IN_DISPUTE if first else trial.sighting.at + _PATIENCE
        if time() > end:
            self._end(trial)
        return time() <= end

    def _end(self, trial: Trial) -> None:
        """A difference that nothing has explained counts."""
        if trial.differs_from:
            self._ledger.differed(trial.names)
        self.give_up(trial.sighting)

    def _make_room(self) -> None:
        """The longest waits go, but those with a difference last."""
        waits = sorted(self._waits.items(), key=lambda w: any(t.differs_from for t in w[1].trials))
        for name, wait in waits:
            if self._trials <= _MOST_TRIALS * 3 // 4:
                break
            for trial in wait.trials:
                self._end(trial)
            self._keep(wait, [])
            del self._waits[name]
            wait.news.set()

    def _keep(self, wait: _Wait, trials: list[Trial]) -> None:
        self._trials += len(trials) - len(wait.trials)
        wait.trials = trials
