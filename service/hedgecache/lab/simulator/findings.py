"""What `simulate` prints: how the trace was read, the results, the forecast and the advice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from hedgecache.lab.simulator import outlook
from hedgecache.lab.simulator.advice import Advice
from hedgecache.lab.simulator.census import Census
from hedgecache.lab.simulator.forecast import Forecast
from hedgecache.lab.simulator.results import Result
from hedgecache.lab.simulator.sampling import Calibration
from hedgecache.lab.simulator.tables import results_table
from hedgecache.lab.terminal import describe_skipped
from hedgecache.lab.traces import Trace
from hedgecache.policy.options import PolicyOptions
from hedgecache.settings.units import format_size

_NO_TIMES = (
    "No forecast: the trace has no times, or too few, so nothing here expires. The figures show"
    " what eviction costs, and the origin may get far more."
)


@dataclass(frozen=True)
class Findings:
    trace: Trace
    census: Census
    results: Sequence[Result]
    sampled: Mapping[PolicyOptions, Calibration]
    advice: Advice
    forecast: Forecast | None
    time_notes: Sequence[str]

    @property
    def _bytes(self) -> int | None:
        return None if self.trace.unsized else self.census.bytes - self.trace.reading.empty

    def _sampling(self, result: Result) -> dict[str, Any] | None:
        how = self.sampled.get(result.options)
        return how.as_json(result) if how else None

    def _load(self, result: Result) -> dict[str, Any]:
        if not self.forecast or not self.forecast.loads:
            return {}
        return outlook.load_json(self.forecast, self.forecast.loads[result.policy, result.options])

    def _table(self, rows: Sequence[Result]) -> str:
        if not (forecast := self.forecast) or not forecast.loads:
            return results_table(rows)
        cells = [outlook.cells(forecast, forecast.loads[r.policy, r.options]) for r in rows]
        return results_table(rows, [outlook.COLUMNS, *cells])

    def as_json(self) -> dict[str, Any]:
        reading = self.trace.reading
        forecast = None if reading.mostly_unreadable else self.forecast
        return reading.as_json() | {
            "requests": self.census.requests,
            "keys": self.census.keys,
            "bytes": self._bytes,
            "distinct_bytes": None if self.trace.unsized else self.census.distinct_bytes,
            "skipped": reading.skipped.total(),
            "skipped_by_cause": dict(reading.skipped.most_common()),
            "results": [
                r.as_json() | self._load(r) | {"sampling": self._sampling(r)} for r in self.results
            ],
            "time_notes": list(self.time_notes),
            "forecast": forecast and outlook.as_json(forecast),
            "recommendation": None if reading.mostly_unreadable else self.advice.as_json(),
        }

    def __str__(self) -> str:
        reading, census = self.trace.reading, self.census
        totals = f"{census.requests:,} requests for {census.keys:,} keys"
        if self._bytes is not None:
            totals += f": {format_size(self._bytes)}, {format_size(census.distinct_bytes)} distinct"
        seeds = max(len(result.runs) for result in self.results)
        means = f" Means of {seeds} seeds, with 95% intervals." if seeds > 1 else ""
        experts = ", ".join(self.results[0].options.experts)
        lines = [
            str(reading),
            *(f"  {note}" for note in self.time_notes),
            f"{totals}. Regret is against the best of {experts}.{means}",
        ]
        if reading.skipped:
            lines.append(describe_skipped(reading.skipped))
        for options, group in groupby(self.results, lambda result: result.options):
            rows = list(group)
            lines.append(f"\nWith {rows[0].budget}:\n{self._table(rows)}")
            if options in self.sampled:
                lines.append(self.sampled[options].describe(rows))
        if self.sampled:
            lines.append("\n--exact simulates every request.")
        if reading.mostly_unreadable:
            lines.append("\nNo recommendation, because most lines could not be read.")
            lines.append(reading.first_unreadable)
            return "\n".join(lines)
        if self.forecast and self.forecast.others:
            advised = self.advice.result
            lines.append(f"\nBy default_ttl, for {advised.policy} with {advised.budget}:")
            lines.append(outlook.other_lifetimes(self.forecast))
        lines.append(f"\n{outlook.conclusion(self.forecast) if self.forecast else _NO_TIMES}")
        lines.append(f"\n{self.advice}")
        return "\n".join(lines)
