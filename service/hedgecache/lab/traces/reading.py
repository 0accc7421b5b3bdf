"""How a trace was read: what the report says before any result."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hedgecache.lab.traces.records import ROLES, Layout, Line
from hedgecache.lab.traces.suggest import suggest

_SHOWN = 6
_WITHOUT = {
    "method": "every line counts as a GET",
    "host": "the same path on two sites is one object",
    "status": "errors and redirects count as 200s",
    "size": "every object counts as the same size",
}


class Kind(NamedTuple):
    layout: Layout
    wrappers: tuple[str, ...]

    @property
    def fields(self) -> dict[str, str | None]:
        return {role: getattr(self.layout, role) for role in ROLES}

    @property
    def missing(self) -> list[str]:
        return [role for role in _WITHOUT if not self.fields[role]]

    def describe(self, share: str) -> list[str]:
        inside = "".join(f", inside {wrapper}" for wrapper in reversed(self.wrappers))
        taken = ", ".join(f"{role} = {shown(name)}" for role, name in self.fields.items() if name)
        lines = [f"Format: {self.layout.format}{inside}{share}"]
        if taken:  # a workload has no fields
            lines.append(f"  {taken}")
            lines += [f"  No {role} was found: {_WITHOUT[role]}." for role in self.missing]
        return lines


@dataclass
class Reading:
    requests: Counter[Kind] = field(default_factory=Counter)
    files: dict[Kind, list[str]] = field(default_factory=dict)
    skipped: Counter[str] = field(default_factory=Counter)
    unreadable: int = 0
    """Of the skipped lines, those that were not understood."""
    first_unreadable: str = ""
    empty: int = 0
    """Requests of size 0, which are simulated as one byte."""
    rekeyed: int = 0
    """Requests that lost a query parameter."""

    @property
    def mostly_unreadable(self) -> bool:
        return 2 * self.unreadable > self.requests.total() + self.skipped.total()

    def as_json(self) -> dict[str, Any]:
        formats = [
            {
                "format": kind.layout.format,
                "wrappers": list(kind.wrappers),
                "fields": kind.fields,
                "missing_roles": kind.missing,
                "files": self.files[kind],
                "requests": count,
            }
            for kind, count in self.requests.most_common()
        ]
        main = {
            name: formats[0][name] for name in ("format", "wrappers", "fields", "missing_roles")
        }
        counts = {"unreadable": self.unreadable, "empty": self.empty, "rekeyed": self.rekeyed}
        return main | {"formats": formats} | counts

    def __str__(self) -> str:
        lines = []
        for kind, count in self.requests.most_common(_SHOWN):
            lines += kind.describe(f" ({count:,} of the requests)" * (len(self.requests) > 1))
        if len(self.requests) > _SHOWN:
            lines.append(f"--json lists {len(self.requests) - _SHOWN:,} more.")
        if 2 * self.empty > self.requests.total():
            lines.append(f"{self.empty:,} requests have a size of 0 or -: is that field the size?")
        if self.rekeyed:
            lines.append(f"drop_params changed the key of {self.rekeyed:,} of the requests.")
        return "\n".join(lines)


def shown(name: str) -> str:
    return name if name.isprintable() else repr(name)


def explain(cause: str, place: Line, unreadable: bool, others: Sequence[str] = ()) -> str:
    """A skipped line, and the way to have it read."""
    number, line = place
    if not number:
        return cause
    text = f"line {number}: {cause}: {line[:200]!r}{'...' if len(line) > 200 else ''}"
    unknown = cause.startswith(("in no known", "columns with no", "no key", "does not fit"))
    return f"{text}; {suggest(line, others)}" if unreadable and unknown else text
