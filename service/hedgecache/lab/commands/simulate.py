"""`hedgecache simulate`."""

import json
import signal
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hedgecache.errors import UserError
from hedgecache.lab.commands import flags
from hedgecache.lab.commands.flags import option, size_flag, within
from hedgecache.lab.simulator.budgets import SimulateSettings
from hedgecache.policy.shadows import EXPERTS
from hedgecache.settings.sources import load, with_flags

if TYPE_CHECKING:
    from hedgecache.lab.traces import Trace

_POLICY_HELP = (
    "Any of hmc, hmc-site (with --preset site), hmc-all (with --experts all),"
    f" {', '.join(EXPERTS)}, lecar, hedge, belady. Default: those that serve can run."
)


@with_flags(SimulateSettings)
def simulate(
    traces: flags.Traces,
    policy: Annotated[list[str] | None, option("LIST", _POLICY_HELP)] = None,
    seeds: Annotated[int, option("N", "Run N seeds, and give 95% intervals.")] = 1,
    decide_every: Annotated[int, option("B", "Move the weights once every B requests.")] = 1,
    sample: Annotated[float, option("P", "Learn from this share of the requests.")] = 1,
    log_format: flags.LogFormat = None,
    columns: flags.Columns = None,
    exact: Annotated[bool, typer.Option("--exact", help="Never sample a large log.")] = False,
    one_in: Annotated[int | None, option("N", "Simulate a sample of one key in N.")] = None,
    jobs: Annotated[
        int | None, option("N", "Processes for a large log. Default: all cores.")
    ] = None,
    object_size: flags.ObjectSize = None,
    workload_seed: flags.WorkloadSeed = 0,
    length: flags.Length = None,
    plot: Annotated[Path | None, option("FILE", "Draw charts: .png, .svg or .pdf.")] = None,
    as_json: flags.AsJson = False,
    config: Annotated[Path | None, option("FILE", "Take settings from serve's TOML.")] = None,
    **given: Any,
) -> None:
    """Run policies over a log or a workload, forecast the origin's load, and recommend flags."""
    from hedgecache.lab.charts import canvas
    from hedgecache.lab.cores import Cores
    from hedgecache.lab.simulator.advice import advise, lifetime_flags
    from hedgecache.lab.simulator.census import Census
    from hedgecache.lab.simulator.findings import Findings
    from hedgecache.lab.simulator.forecast import forecast
    from hedgecache.lab.simulator.keying import Keying
    from hedgecache.lab.simulator.pacing import EAGER, Pacing
    from hedgecache.lab.simulator.runs import Runner, usual_sampling
    from hedgecache.lab.simulator.visits import Schedule
    from hedgecache.lab.terminal import progress_bar
    from hedgecache.lab.traces import Trace
    from hedgecache.lab.traces.journal import Journal

    settings = load(SimulateSettings, given, config)
    within("--seeds", seeds, 1, 1000)
    within("--decide-every", decide_every, 1)
    within("--sample", sample, 0.0001, 1)
    within("--length", length, 1)
    within("--one-in", one_in, 1, 10**6)
    within("--jobs", jobs, 1, 256)
    if exact and one_in:
        raise UserError("give either --exact or --one-in")
    policies = _policies(policy, settings.experts)
    if plot:
        canvas.check(plot)
    size = size_flag("--object-size", object_size)
    cores, dropped = Cores(jobs), settings.drop_params
    keying, journal = Keying(settings), Journal()
    trace = Trace(
        *traces,
        seed=workload_seed,
        length=length,
        object_size=size,
        log_format=log_format,
        columns=columns,
        cores=cores,
        keying=keying if dropped or keying.shapes else None,
        journal=journal,
    )
    pacing, first = Pacing(decide_every, sample), settings.seed or 0

    with ExitStack() as files, cores, progress_bar() as show:
        # Termination must unwind as an interrupt does, or a large temporary file stays behind.
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
        files.callback(signal.signal, signal.SIGTERM, before)
        census = Census(
            _sized(trace) if settings.max_size else trace,
            files,
            lambda done: show(trace.progress, f"reading: {done:,} requests"),
        )
        # Workloads and pacing are experiments, whose counts are wanted as they are.
        exact = exact or bool(trace.workloads) or pacing != EAGER
        runner = Runner(census, cores, range(first, first + seeds), pacing, show)
        budgets = settings.budgets(trace, census)
        chosen = bool(settings.max_size or settings.max_objects)
        usual = 1 if exact else usual_sampling(census.requests, len(budgets), chosen)
        one_in = min(census.requests, one_in or usual)
        schedule = None
        if journal.timed:
            show(0, "ordering by time")
            schedule = Schedule(journal, census, one_in)
        results, sampled = runner.simulate(
            [*policies, "lru"],  # the advice is measured against it
            budgets,
            one_in,
            noting=bool(schedule and not schedule.sample and keying.gives_lifetimes),
        )
        advice = advise(results, pacing, settings.preset, dropped, lifetime_flags(settings, config))
        shown = [result for result in results if result.policy in policies]
        foreseen = None
        if schedule:
            foreseen = forecast(journal, schedule, keying, runner, shown, advice.result)
    findings = Findings(trace, census, shown, sampled, advice, foreseen, journal.notes)
    print(json.dumps(findings.as_json(), indent=2) if as_json else findings)
    if plot:
        from hedgecache.lab.charts.simulation import draw

        canvas.save(draw(shown, advice.result.options, " ".join(traces)), plot)


def _policies(given: Sequence[str] | None, experts: Sequence[str]) -> list[str]:
    from hedgecache.lab.simulator.engine import MIXTURES, POLICIES

    if not given:
        others = [name for name, mixture in MIXTURES.items() if set(mixture) != set(experts)]
        return ["hmc", *others, *EXPERTS]
    known = {name.replace("-", ""): name for name in POLICIES}
    chosen = []
    for word in ",".join(given).strip(", ").split(","):
        name = known.get(word.strip().lower().replace("-", ""))
        if not name:
            raise UserError(f"--policy: {word!r} is no policy: choose from {', '.join(POLICIES)}")
        chosen.append(name)
    return chosen


def _sized(trace: "Trace") -> Iterator[tuple[str, int]]:
    for access in trace:
        if trace.unsized:
            raise UserError(f"{trace.unsized} has no sizes: give --max-objects or --object-size")
        yield access
