"""The `serve` flags that we recommend after a run, and what they save."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hedgecache.lab.simulator.budgets import SimulateSettings
from hedgecache.lab.simulator.engine import MIXTURES, as_run
from hedgecache.lab.simulator.pacing import EAGER, Pacing
from hedgecache.lab.simulator.results import Result
from hedgecache.lab.simulator.tables import duration
from hedgecache.policy.options import PolicyOptions
from hedgecache.policy.shadows import ALL, EXPERTS
from hedgecache.settings.presets import preset_experts, preset_values
from hedgecache.settings.schema import PresetRule
from hedgecache.settings.sources import flag_name

_CLOSE = 0.01  # of all traffic: a smaller gain justifies neither more room nor a bet on one expert


@dataclass(frozen=True)
class Advice:
    result: Result
    lru: Result
    """With the same budget."""
    preset: str
    dropped: tuple[str, ...] = ()
    """The parameters that the run's keys went without. The saving depends on them."""
    lifetimes: tuple[str, ...] = ()
    """The flags for those that were simulated."""

    @property
    def flags(self) -> str:
        options = as_run(self.result.policy, self.result.options)
        usual = PolicyOptions(options.capacity)
        sized = options.unit == "bytes"
        flags = [
            f"--max-size {_exact_size(options.capacity)}"
            if sized
            else f"--max-objects {options.capacity}"
        ]
        its_experts = _is_preset(self.result, self.preset)
        its_keys = list(self.dropped) == preset_values(self.preset)["drop_params"]
        # An application's lifetime is safe only with its preset's bypasses.
        needed = its_keys or self.preset != "site"
        if its_experts or needed:
            flags.append(f"--preset {self.preset}")
        if self.dropped and not its_keys:
            flags.append(f"--drop-params {shlex.quote(','.join(self.dropped))}")
        if not its_experts and (needed or options.experts != usual.experts):
            everyone = set(options.experts) == set(ALL)
            flags.append(f"--experts {'all' if everyone else ','.join(options.experts)}")
        for name in ("coupling", "fill", "objective", "horizon"):
            if getattr(options, name) != getattr(usual, name):
                flags.append(f"--{name} {getattr(options, name)}")
        return " ".join([*flags, *self.lifetimes])

    @property
    def against_lru(self) -> float:
        """The share of LRU's origin traffic that is saved, in the objective's unit."""
        return 1 - _traffic(self.result) / _traffic(self.lru)

    def as_json(self) -> dict[str, Any]:
        return {
            "policy": self.result.policy,
            "flags": self.flags,
            "requests_saved": 1 - _traffic(self.result, "requests"),
            "bytes_saved": 1 - _traffic(self.result, "bytes"),
            "saved_against_lru": self.against_lru,
        }

    def __str__(self) -> str:
        saved, unit = self.as_json(), self.result.options.objective
        lines = [
            f"Recommended: hedgecache serve --origin URL {self.flags}",
            f"If nothing ever expired, {1 - saved['requests_saved']:.1%} of the cacheable requests"
            f" and {1 - saved['bytes_saved']:.1%} of their bytes would still be fetched.",
        ]
        if self.against_lru > 0:
            lines.append(f"That is {self.against_lru:.1%} fewer {unit} than with LRU.")
        return "\n".join(lines)


def advise(
    results: Sequence[Result],
    pacing: Pacing = EAGER,
    preset: str | None = None,
    dropped: tuple[str, ...] = (),
    lifetimes: tuple[str, ...] = (),
) -> Advice:
    """The smallest budget that comes close to the best, with a policy for it. LRU must have run."""
    preset = preset or "site"
    servable = [*EXPERTS, "hmc", *MIXTURES] if pacing == EAGER else EXPERTS
    choices = [
        _safest([r for r in results if r.options == options and r.policy in servable], preset)
        for options in dict.fromkeys(result.options for result in results)
    ]
    best = min(_close_to_best(choices), key=lambda result: result.options.capacity)
    lru = next(r for r in results if r.policy == "lru" and r.options == best.options)
    return Advice(best, lru, preset, dropped, lifetimes)


def lifetime_flags(settings: SimulateSettings, config: Path | None) -> tuple[str, ...]:
    """Each lifetime is spelt out, even a preset's. Rules can only be named by their file."""
    preset = preset_values(settings.preset) if settings.preset else {}
    flags = [
        f"{flag_name(name)} {duration(getattr(settings, name))}"
        for name in ("default_ttl", "learn_ttl", "stale_while_revalidate")
        if getattr(settings, name) or name in preset
    ]
    if settings.learn_ttl or settings.max_outdated != 1:
        flags.append(f"--max-outdated {settings.max_outdated:g}%")
    if settings.fill_on_head != preset.get("fill_on_head", False):
        flags.append("--fill-on-head" if settings.fill_on_head else "--no-fill-on-head")
    own = not all(isinstance(rule, PresetRule) for rule in settings.rules)
    if config and (own or settings.sites):
        flags.append(f"--config {shlex.quote(str(config))}")
    return tuple(flags)


def _safest(results: Sequence[Result], preset: str) -> Result:
    """The preset, or else a mixture: an expert's narrow win is hindsight, and may not last."""
    return min(
        _close_to_best(results),
        key=lambda r: (not _is_preset(r, preset), r.policy in EXPERTS, _traffic(r)),
    )


def _close_to_best(results: Sequence[Result]) -> list[Result]:
    least = min(map(_traffic, results))
    return [result for result in results if _traffic(result) <= least + _CLOSE]


def _is_preset(result: Result, preset: str) -> bool:
    return set(as_run(result.policy, result.options).experts) == set(preset_experts(preset))


def _traffic(result: Result, unit: str = "") -> float:
    """The share of the trace that the origin serves. A prefetch costs it as much as a miss."""
    if (unit or result.options.objective) == "bytes":
        return result.byte_miss_ratio.mean + result.count("prefetched_bytes", result.bytes).mean
    return result.miss_ratio.mean + result.count("prefetches", result.requests).mean


def _exact_size(size: int) -> str:
    """As `--max-size` takes it, without rounding."""
    units = {"GiB": 2**30, "GB": 10**9, "MiB": 2**20, "MB": 10**6, "KiB": 2**10, "KB": 1000, "": 1}
    return next(f"{size // unit}{name}" for name, unit in units.items() if size % unit == 0)
