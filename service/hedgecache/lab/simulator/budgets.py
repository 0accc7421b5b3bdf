"""The simulator's settings: the policy's own, keys, lifetimes, and any number of budgets."""

import re
from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from hedgecache.policy.options import PolicyOptions, Unit
from hedgecache.settings.rules import Site
from hedgecache.settings.schema import (
    PolicySettings,
    PresetSettings,
    Rule,
    Settings,
)
from hedgecache.settings.units import parse_percent, parse_size
from hedgecache.settings.values import Duration, Words

if TYPE_CHECKING:
    from hedgecache.lab.simulator.census import Census
    from hedgecache.lab.traces import Trace

_MOST = 32
_STEPS = (64, 16, 4, 1)
_SHARE = re.compile(r"([0-9]{1,3}(?:\.[0-9]{1,6})?) ?%")


def _text(value: object) -> object:
    """A settings file may give a budget as a number."""
    return str(value) if isinstance(value, int | float) else value


def _sizes(budgets: Sequence[str]) -> Sequence[str]:
    if len(budgets) > _MOST:
        raise ValueError(f"one run takes at most {_MOST} budgets")
    for budget in budgets:
        if re.match(r"0\d", budget):
            raise ValueError("commas separate budgets: write 2048, not 2,048")
        share = _SHARE.fullmatch(budget)
        if not (Fraction(share[1]) if share else parse_size(budget)):
            raise ValueError(f"{budget!r} leaves no room for any object")
    return budgets


def _counts(budgets: Sequence[str]) -> Sequence[str]:
    for budget in budgets:
        if not _SHARE.fullmatch(budget) and not re.fullmatch(r"[0-9][0-9_]{0,17}", budget):
            raise ValueError(f"{budget!r} is not a number of objects, or a share such as 10%")
    return _sizes(budgets)


def _as_in_serve(name: str) -> Any:
    field = Settings.model_fields[name]
    return Field(field.default, title=field.title, description=field.description)


class SimulateSettings(PolicySettings, PresetSettings):
    max_size: Annotated[Words, BeforeValidator(_text), AfterValidator(_sizes)] = Field(
        (), title="SIZES", description="Budgets such as 64MB,1GiB, or 10% of the distinct bytes."
    )
    max_objects: Annotated[Words, BeforeValidator(_text), AfterValidator(_counts)] = Field(
        (), title="LIST", description="Budgets in objects instead, or shares of the distinct keys."
    )
    drop_params: Words = Field(
        (), title="LIST", description="Query parameters to drop from keys, such as utm_*,gclid."
    )
    default_ttl: Duration = _as_in_serve("default_ttl")
    learn_ttl: Duration = _as_in_serve("learn_ttl")
    max_outdated: Annotated[float, BeforeValidator(parse_percent)] = _as_in_serve("max_outdated")
    stale_while_revalidate: Duration = _as_in_serve("stale_while_revalidate")
    fill_on_head: bool = _as_in_serve("fill_on_head")
    bypass_params: Words = ()
    keep_params: Words | None = None
    sort_params: bool = False
    rules: tuple[Rule, ...] = ()
    sites: tuple[Site, ...] = ()

    @model_validator(mode="after")
    def _one_unit(self) -> Self:
        if self.max_size and self.max_objects:
            raise ValueError("max_size and max_objects are both set: give one kind of budget")
        try:
            self.routing()
        except ValidationError as error:
            raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
        return self

    def routing(self) -> Settings:
        """As much of `serve`'s settings as decides a request's key and lifetime."""
        shared = type(self).model_fields.keys() & {*Rule.model_fields, "rules", "sites"}
        values = {name: getattr(self, name) for name in shared}
        return Settings.model_validate(values | {"origin": "http://unused.invalid"})

    def budgets(self, trace: "Trace", census: "Census") -> list[PolicyOptions]:
        """Smallest first."""
        written = self.max_size or self.max_objects
        if not written and len(trace.names) == 1 and trace.workloads:
            written = tuple(str(workload.capacity) for workload in trace.workloads.values())
        sized = bool(self.max_size) if written else not trace.unsized
        unit: Unit = "bytes" if sized else "objects"
        whole = census.distinct_bytes if sized else census.keys
        capacities = {
            max(1, Fraction(share[1]) * whole // 100)
            if (share := _SHARE.fullmatch(budget))
            else parse_size(budget)
            for budget in written
        } or _range(whole)
        return [self.policy_options(capacity, unit) for capacity in sorted(capacities)]


def _range(whole: int) -> set[int]:
    """Up to a round budget that holds everything."""
    grain = 1 << max(0, whole.bit_length() - 4)
    return {max(1, -(-whole // grain) * grain // step) for step in _STEPS}
