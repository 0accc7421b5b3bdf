"""Every policy and budget over a census: on all cores, and on a sample if the trace is large."""

from collections.abc import Callable, Sequence
from concurrent.futures import wait
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from hedgecache.lab.cores import Cores, advance
from hedgecache.lab.simulator import engine
from hedgecache.lab.simulator.census import Census, Spool
from hedgecache.lab.simulator.contender import Presence
from hedgecache.lab.simulator.pacing import Pacing
from hedgecache.lab.simulator.results import Result
from hedgecache.lab.simulator.sampling import Calibration, Sample, calibrate, samples
from hedgecache.lab.simulator.yardsticks import STEPS
from hedgecache.policy.options import PolicyOptions

T = TypeVar("T")

_EXACT = 2_000_000
_EXACT_IN_A_RANGE = 500_000
_SAMPLES = 1_200_000  # requests, over all budgets
_SMALLEST_SAMPLE = 250_000
_ALONE = 500_000  # accesses that take less time than other processes take to start


def usual_sampling(requests: int, budgets: int, chosen: bool) -> int:
    """One in how many is simulated. Whoever has not `chosen` budgets wants a first look."""
    if requests <= (_EXACT if chosen else _EXACT_IN_A_RANGE):
        return 1
    return -(-requests // max(_SMALLEST_SAMPLE, _SAMPLES // budgets))


class _Task(NamedTuple):
    spool: Spool
    policy: str
    options: PolicyOptions
    quick: bool = False
    noting: bool = False


@dataclass
class Runner:
    census: Census
    cores: Cores
    seeds: Sequence[int]
    pacing: Pacing
    show: Callable[[float, str], None]

    def simulate(
        self,
        policies: Sequence[str],
        budgets: Sequence[PolicyOptions],
        one_in: int = 1,
        noting: bool = False,
    ) -> tuple[list[Result], dict[PolicyOptions, Calibration]]:
        """As `engine.simulate`, and how each budget was sampled. `policies` must have LRU."""
        census, entered = self.census, engine.entrants(policies, budgets)
        if one_in == 1:
            tasks = [_Task(census.spool, *entrant, noting=noting) for entrant in entered]
            return engine.with_regret(self._run(tasks, "simulating")), {}
        tasks = [_Task(census.spool, *entrant, True) for entrant in entered if entrant[0] in STEPS]
        found = {(r.policy, r.options): r for r in self._run(tasks, "simulating every request")}
        if not (rest := [entrant for entrant in entered if entrant not in found]):
            return engine.with_regret(list(found.values())), {}
        chosen = self._calibrate([found["lru", options] for options in budgets], one_in)
        tasks = []
        for policy, options in rest:
            sample = chosen[options].sample
            tasks.append(_Task(sample.spool, policy, sample.options(options, census)))
        parts = zip(rest, self._run(tasks, "simulating a sample"), strict=True)
        found |= {entrant: chosen[entrant[1]].enlarge(part) for entrant, part in parts}
        return engine.with_regret([found[entrant] for entrant in entered]), chosen

    def presences(
        self, results: Sequence[Result], sample: Sample | None
    ) -> dict[engine.Entrant, list[Presence | None]]:
        """Under each seed, on the sample or else the whole trace. None if nothing is evicted."""
        census, tasks = self.census, {}
        found: dict[engine.Entrant, list[Presence | None]] = {}
        for result in results:
            entrant = policy, options = result.policy, result.options
            room = census.distinct_bytes if options.unit == "bytes" else census.keys
            spare = all(run.misses == census.keys and not run.prefetches for run in result.runs)
            if spare and options.capacity >= room:
                found[entrant] = [None]
            elif not sample and result.runs[0].presence:
                found[entrant] = [run.presence for run in result.runs]
            else:
                scaled = (
                    sample.options(options, census) if sample and sample.one_in > 1 else options
                )
                tasks[entrant] = _Task((sample or census).spool, policy, scaled, noting=True)
        again = self._run(list(tasks.values()), "simulating in time")
        for entrant, result in zip(tasks, again, strict=True):
            found[entrant] = [run.presence for run in result.runs]
        return found

    def map(
        self, function: Callable[..., T], jobs: Sequence[Sequence[Any]], length: int, caption: str
    ) -> list[T]:
        """`length` is how many requests each job goes through."""
        shared = self.cores and length * len(jobs) > 2 * _ALONE
        futures = [self.cores.submit(function, *job) for job in jobs] if shared else []
        done = []
        for index, job in enumerate(jobs):
            self.show(index / len(jobs), caption)
            done.append(futures[index].result() if futures else function(*job))
        return done

    def _calibrate(self, lru: Sequence[Result], one_in: int) -> dict[PolicyOptions, Calibration]:
        self.show(0, "drawing samples")
        drawn = [sample for sample in samples(self.census, one_in) if sample.spool.length]
        tasks = [
            _Task(sample.spool, "lru", sample.options(whole.options, self.census), True)
            for whole in lru
            for sample in drawn
        ]
        parts = iter(self._run(tasks, "measuring the samples' error"))
        return {
            whole.options: calibrate(whole, [(sample, next(parts)) for sample in drawn])
            for whole in lru
        }

    def _run(self, tasks: Sequence[_Task], caption: str) -> list[Result]:
        total = sum(task.spool.length for task in tasks)
        if self.cores and total * len(self.seeds) > _ALONE:
            before = self.cores.done
            futures = [self.cores.submit(_run, task, self.seeds, self.pacing) for task in tasks]
            while wait(futures, timeout=0.25).not_done:
                for future in futures:
                    if future.done():
                        future.result()  # a failure need not wait for the others
                self.show((self.cores.done - before) / total, caption)
            return [future.result() for future in futures]
        done = 0

        def count(more: int) -> None:
            nonlocal done
            done += more
            self.show(done / total, caption)

        return [_run(task, self.seeds, self.pacing, count) for task in tasks]


def _run(
    task: _Task, seeds: Sequence[int], pacing: Pacing, count: Callable[[int], None] = advance
) -> Result:
    counted = 0

    def on_progress(requests: int) -> None:
        nonlocal counted
        count(requests - counted)
        counted = requests

    entered = [(task.policy, task.options)]
    return engine.run(task.spool, entered, seeds, pacing, on_progress, task.quick, task.noting)[0]
