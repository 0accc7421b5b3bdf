"""One pass over a trace, which feeds every policy, budget and seed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from random import Random
from statistics import fmean

from hedgecache.errors import UserError
from hedgecache.lab.simulator.belady import Belady
from hedgecache.lab.simulator.contender import HMC, Accesses, Contender, Expert
from hedgecache.lab.simulator.independent import Independent
from hedgecache.lab.simulator.lecar import LeCaR
from hedgecache.lab.simulator.pacing import EAGER, Pacing
from hedgecache.lab.simulator.results import Moment, Result
from hedgecache.lab.simulator.yardsticks import STEPS, Yardstick
from hedgecache.policy.options import PolicyOptions
from hedgecache.policy.shadows import ALL, EXPERTS
from hedgecache.policy.shadows.base import Key
from hedgecache.settings.presets import preset_experts

MIXTURES = {"hmc-site": preset_experts("site"), "hmc-all": ALL}
"""The proxy's policy with other experts than were given."""
POLICIES = ("hmc", *MIXTURES, *EXPERTS, "lecar", "hedge", "belady")

Entrant = tuple[str, PolicyOptions]
"""A policy and a budget."""

_CHUNK = 4096
_MOMENTS = 512


@dataclass
class _Lane:
    """One policy with one budget, under each seed."""

    policy: str
    options: PolicyOptions
    contenders: Sequence[Contender]
    timeline: list[Moment] = field(default_factory=list)

    def mark(self, requests: int) -> None:
        counts = [contender.counts for contender in self.contenders]
        by_size = self.options.objective == "bytes"
        losses = [run.missed_bytes if by_size else run.misses for run in counts]
        weights = zip(*(contender.weights for contender in self.contenders), strict=True)
        self.timeline.append(
            Moment(
                requests,
                fmean(losses) if len(losses) > 1 else losses[0],
                fmean(run.uploads for run in counts),
                [fmean(column) for column in weights],
            )
        )


def simulate(
    accesses: Iterable[tuple[Key, int]],
    policies: Sequence[str],
    budgets: Sequence[PolicyOptions],
    *,
    seeds: Sequence[int] = (0,),
    pacing: Pacing = EAGER,
    on_progress: Callable[[int], None] | None = None,
) -> list[Result]:
    """Results by budget and then by policy. The experts, which regret needs, are always added."""
    return with_regret(run(accesses, entrants(policies, budgets), seeds, pacing, on_progress))


def entrants(policies: Sequence[str], budgets: Sequence[PolicyOptions]) -> list[Entrant]:
    return [
        (policy, options)
        for options in budgets
        for policy in dict.fromkeys([*policies, *options.experts])
    ]


def run(
    accesses: Iterable[tuple[Key, int]],
    entered: Sequence[Entrant],
    seeds: Sequence[int] = (0,),
    pacing: Pacing = EAGER,
    on_progress: Callable[[int], None] | None = None,
    quick: bool = False,
    noting: bool = False,
) -> list[Result]:
    """Results that know nothing yet of the best expert. `quick` lets yardsticks stand in."""
    future: Accesses = []
    if any(policy == "belady" for policy, _ in entered):
        accesses = future = list(accesses)
    lanes = [
        _Lane(policy, options, [Yardstick(options, policy)])
        if quick and policy in STEPS
        else _lane(policy, options, seeds, pacing, future)
        for policy, options in entered
    ]
    stream, requests, total, stride = iter(accesses), 0, 0, 16
    while chunk := list(islice(stream, min(stride, _CHUNK))):
        requests += len(chunk)
        total += sum(size for _, size in chunk)
        for lane in lanes:
            for contender in lane.contenders:
                (contender.run_noting if noting else contender.run)(chunk)
            if requests % stride == 0:
                lane.mark(requests)
        if requests == stride * _MOMENTS:  # thin the timelines, so that they never grow
            stride *= 2
            for lane in lanes:
                del lane.timeline[::2]
        if on_progress:
            on_progress(requests)
    if not requests:
        raise UserError("the trace has no requests")
    if requests % stride:
        for lane in lanes:
            lane.mark(requests)
    return [_result(lane, requests, total) for lane in lanes]


def _lane(
    policy: str, options: PolicyOptions, seeds: Sequence[int], pacing: Pacing, future: Accesses
) -> _Lane:
    contenders: list[Contender]
    if policy in EXPERTS:
        contenders = [Expert(options, policy)]
    elif policy == "belady":
        contenders = [Belady(options, future)]
    elif policy == "lecar":
        contenders = [LeCaR(options, Random(seed)) for seed in seeds]
    elif policy == "hedge":
        contenders = [Independent(options, Random(seed), pacing) for seed in seeds]
    elif policy in ("hmc", *MIXTURES):
        contenders = [HMC(as_run(policy, options), Random(seed), pacing) for seed in seeds]
    else:
        raise UserError(f"{policy!r} is no policy: choose from {', '.join(POLICIES)}")
    return _Lane(policy, options, contenders)


def as_run(policy: str, options: PolicyOptions) -> PolicyOptions:
    """The options with which `serve` would be this policy."""
    if policy in EXPERTS:
        return PolicyOptions(options.capacity, options.unit, (policy,))
    return replace(options, experts=MIXTURES.get(policy, options.experts))


def _result(lane: _Lane, requests: int, total: int) -> Result:
    runs = [contender.counts for contender in lane.contenders]
    return Result(lane.policy, lane.options, requests, total, runs, lane.timeline, ())


def with_regret(results: Sequence[Result]) -> list[Result]:
    def best(options: PolicyOptions) -> list[float]:
        experts = [
            r.timeline for r in results if r.options == options and r.policy in options.experts
        ]
        return [min(moment.loss for moment in moments) for moments in zip(*experts, strict=True)]

    return [replace(result, best_so_far=best(result.options)) for result in results]
