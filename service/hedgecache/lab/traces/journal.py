"""When each request came, with those that no policy sees but a cache would still answer."""

from array import array
from math import isnan, nan
from zlib import crc32

from hedgecache.lab.traces.clock import Clock

COUNTED, HEAD, OTHER_STATUS, ERROR = 1, 2, 4, 8
"""The bits of a request's kind. A counted one is in the trace that the policies get."""

_STORED = (204, 300, 301, 308, 404, 405, 410, 414, 501)
"""The other statuses that `default_ttl` applies to."""
_MOST_UNTIMED = 0.1
_SHEET_DAYS = 32874, 51136  # 1990 and 2040


class Journal:
    def __init__(self) -> None:
        self.clock = Clock()
        self.times = array("d")
        self.kinds = bytearray()
        self.versions = array("q")
        """0 where a line has none."""
        self.others = array("q")
        """For each request that is not counted, its key's place in `other_keys`."""
        self.other_keys: dict[str, int] = {}
        self.passed = 0
        """Requests that reach the origin whatever is stored."""
        self.untimed = 0
        self._text, self._time = "", nan

    def note(self, time: str, version: str, kind: int = COUNTED) -> None:
        if time != self._text:
            self._text, self._time = time, self.clock(time, self._time)
        self.times.append(self._time)
        self.kinds.append(kind)
        self.versions.append(1 + crc32(version.encode(errors="replace")) if version else 0)

    def note_other(
        self, key: str, method: str, status: int | None, time: str, version: str
    ) -> None:
        kind = HEAD * (method == "HEAD")
        if method not in ("GET", "HEAD") or status not in (None, 200, 203, 206, 304, *_STORED):
            self.passed += 1
            return
        if status in _STORED:
            # Most logs hide the scheme, so a redirect to HTTPS must not pass for the page itself.
            key, kind = f"{key}\n{status}", kind | OTHER_STATUS | ERROR * (status >= 400)
        self.others.append(self.other_keys.setdefault(key, len(self.other_keys)))
        self.note(time, version, kind)

    def close(self) -> None:
        """A request with no time gets its neighbour's."""
        times = self.times
        self.clock.settle(times)
        self.untimed = sum(map(isnan, times))
        if self.untimed and self.timed:
            last = next(time for time in times if not isnan(time))
            for index, time in enumerate(times):
                times[index] = last = last if isnan(time) else time

    @property
    def timed(self) -> bool:
        return self.untimed <= _MOST_UNTIMED * len(self.times)

    @property
    def notes(self) -> list[str]:
        notes = list(self.clock.notes) if self.timed else []
        if self.timed and all(_SHEET_DAYS[0] < time < _SHEET_DAYS[1] for time in self.times):
            notes.append(
                "Times are taken as seconds. If they are a spreadsheet's days, convert them."
            )
        example = self.clock.first_unreadable
        if self.untimed and (example or self.untimed < len(self.times)):
            notes.append(
                f"{self.untimed:,} of {len(self.times):,} requests have no time that can be read"
                + f", such as {example!r}" * bool(example)
                + (". Each got that of the line before it." if self.timed else ".")
            )
        return notes
