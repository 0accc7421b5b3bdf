"""Results as tables for the terminal."""

from collections.abc import Iterable, Sequence

from hedgecache.lab.simulator.results import Estimate, Result
from hedgecache.settings.units import format_size


def table(rows: Iterable[Sequence[str]]) -> str:
    """A header and rows. A narrow terminal may wrap the lines, but no digit is ever cut."""
    header, *body = rows
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in (header, ["-" * width for width in widths], *body)
    )


def percent(value: Estimate, digits: int = 2) -> str:
    margin = f" ±{100 * value.margin:.{digits}f}" if value.margin else ""
    return f"{100 * value.mean:.{digits}f}{margin}"


def number(value: Estimate) -> str:
    return f"{round(value.mean):,}" + (f" ±{value.margin:,.0f}" if value.margin else "")


def duration(seconds: float, rounded: bool = False) -> str:
    """As a flag takes it."""
    for unit, length in (("d", 86400), ("h", 3600), ("m", 60)):
        if seconds >= length * (1 + rounded) and (rounded or seconds % length == 0):
            return f"{round(seconds / length, 1):.12g}{unit}"
    return f"{seconds:.{1 if rounded else 9}f}".rstrip("0").rstrip(".") + "s"


def results_table(results: Sequence[Result], more: Sequence[Sequence[str]] = ()) -> str:
    """`more` has further cells for the header and for each row."""
    header = ("policy", "misses", "miss %", "byte miss %", "regret", "uploads", "switches", "burst")
    rows = [header, *map(_row, results)]
    return table([*row, *(more[index] if more else ())] for index, row in enumerate(rows))


def _row(result: Result) -> Sequence[str]:
    regret = number(result.regret)
    if result.options.objective == "bytes":
        regret = "-" * (result.regret.mean < 0) + format_size(abs(result.regret.mean))
    return (
        result.policy,
        f"{result.count('misses').mean:,.0f}",
        percent(result.miss_ratio, 4),
        percent(result.byte_miss_ratio),
        regret,
        number(result.count("uploads")),
        number(result.count("switches")),
        f"{result.max_burst:,}",
    )
