"""The origin's load under the settings' lifetimes, for each result, and under some others."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from statistics import fmean
from typing import NamedTuple

from hedgecache.lab.simulator.contender import Presence
from hedgecache.lab.simulator.engine import Entrant
from hedgecache.lab.simulator.expiry import Load, Terms, replay
from hedgecache.lab.simulator.keying import ASSUMED, Keying
from hedgecache.lab.simulator.results import Result
from hedgecache.lab.simulator.runs import Runner
from hedgecache.lab.simulator.visits import Changes, Schedule
from hedgecache.lab.traces.journal import Journal

_LADDER = (1, 10, 60, 120, 600, 3600, 6 * 3600, 86400, 7 * 86400)
_LEARNT = 180  # times `default_ttl`, as the proxy assumes when it says what learning would save


class Lifetime(NamedTuple):
    default_ttl: float
    learn_ttl: float = 0
    max_outdated: float = 1


@dataclass(frozen=True)
class Forecast:
    requests: int
    """All that the proxy would get, cacheable or not."""
    span: float
    changes: Changes
    reordered: bool
    one_in: int
    assumed: float
    """The share of the cacheable requests to which the settings give no lifetime."""
    lifetimes: Sequence[Lifetime]
    """Those that applied, the commonest first."""
    loads: dict[Entrant, Load]
    """Empty if every lifetime had to be assumed."""
    load: Load
    """Of the recommended policy and budget, as the next is."""
    others: dict[Lifetime, Load]


def forecast(
    journal: Journal,
    schedule: Schedule,
    keying: Keying,
    runner: Runner,
    results: Sequence[Result],
    advised: Result,
) -> Forecast:
    places: dict[Terms, int] = {}
    kinds = {
        key: places.setdefault(keying.terms(schedule.names[key]), len(places))
        for key in schedule.chosen
    }
    terms, visits = list(places), schedule.visits
    counts = Counter(map(kinds.__getitem__, visits.keys)).most_common()
    used = {terms[place]: count for place, count in counts if not terms[place].bypass}
    assumed = sum(count for its, count in used.items() if its.assumed) / max(1, sum(used.values()))
    lifetimes = list(dict.fromkeys(Lifetime(*its[:3]) for its in used))
    main = next((Lifetime(*its[:3]) for its in used if not its.forced), None)

    wanted = [advised, *(results if keying.gives_lifetimes else ())]
    presences = runner.presences(wanted, schedule.sample)
    cases = {
        entrant: [(tuple(terms), presence) for presence in runs]
        for entrant, runs in presences.items()
    }
    entrant = advised.policy, advised.options
    others = {
        other: [(tuple(_with(its, other) for its in terms), run) for run in presences[entrant]]
        for other in (_around(main) if main else ())
    }
    distinct = dict.fromkeys(case for runs in (*cases.values(), *others.values()) for case in runs)
    jobs = [(visits, kinds, *case) for case in distinct]
    found = dict(zip(distinct, runner.map(replay, jobs, len(visits.keys), "expiring"), strict=True))
    enlarge = _enlarger(journal, schedule, lifetimes[0].default_ttl if lifetimes else ASSUMED)

    def mean(runs: Sequence[tuple[tuple[Terms, ...], Presence | None]]) -> Load:
        loads = (astuple(found[case]) for case in runs)
        return enlarge(Load(*map(fmean, zip(*loads, strict=True))))

    loads = {entrant: mean(runs) for entrant, runs in cases.items()}
    return Forecast(
        len(journal.times) + journal.passed,
        schedule.span,
        schedule.changes,
        schedule.reordered,
        schedule.one_in,
        assumed,
        lifetimes,
        loads if keying.gives_lifetimes else {},
        loads[entrant],
        {other: mean(runs) for other, runs in others.items()},
    )


def _enlarger(journal: Journal, schedule: Schedule, lifetime: float) -> Callable[[Load], Load]:
    """From the sample's load to the whole log's, with what no cache can answer."""
    scale, passed = schedule.scale(lifetime), journal.passed

    def enlarge(part: Load) -> Load:
        most = max(1, len(journal.times) / max(1, part.origin_requests))
        load = Load(*(round(count * min(scale, most)) for count in astuple(part)))
        return replace(load, uncacheable=load.uncacheable + passed, waits=load.waits + passed)

    return enlarge


def _around(given: Lifetime) -> list[Lifetime]:
    """A shorter one, three longer ones, and the given one with learning and without."""
    ttl = given.default_ttl
    shorter = [step for step in _LADDER if 2 * step < ttl][-1:]
    longer = [step for step in _LADDER if step > 2 * ttl][:3]
    fixed = sorted({*shorter, ttl, *longer, given.learn_ttl or ttl})
    learnt = given._replace(learn_ttl=given.learn_ttl or _LEARNT * ttl)
    if not given.learn_ttl and learnt.learn_ttl > _LADDER[-2]:
        learnt = given._replace(learn_ttl=max(_LADDER[-2], 7 * ttl))
    return [*(Lifetime(step, 0, given.max_outdated) for step in fixed), learnt]


def _with(terms: Terms, other: Lifetime) -> Terms:
    ttl, longest, share = other
    return terms if terms.forced else terms._replace(ttl=ttl, learn_ttl=longest, max_outdated=share)
