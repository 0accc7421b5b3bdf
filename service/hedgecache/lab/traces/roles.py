"""From named fields to a record: which field has each role, and what its value means."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from math import isnan
from operator import gt, lt

from hedgecache.lab.traces.clock import Clock
from hedgecache.lab.traces.formats import NAMES, REQUEST_LINES, WRITERS, plain
from hedgecache.lab.traces.records import NOT_HTTP, BadLine, Layout, Record, split_url
from hedgecache.lab.traces.sizes import Sizes

_REQUEST = re.compile(r"([A-Za-z-]+) (\S.*?)(?: HTTP/[\d.]+)?", re.ASCII | re.IGNORECASE)
_USUAL_REQUEST = re.compile(r"([A-Z]+) ([^ ]+) HTTP/[\d.]+")  # several times faster
_METHOD_FIRST = re.compile(r"(GET|HEAD|POST|PUT|DELETE|OPTIONS)( |$)")
_ADDRESS = re.compile(r"[\d.]+|[\da-f]*:[\da-f]*:[\da-f:.]*", re.IGNORECASE)
_CLIENT = re.compile(r"client|remote(addr|ip|host)|^(c|src|source)?ip(addr|address)?$")
_PROTOCOL = re.compile(r"HTTP/.*|TLS.*|1\.[01]|[23]\.0", re.IGNORECASE)
_TIME_UNIT = re.compile(r"(?:time|timestamp|ts)([mun]s)")
_TIMES = (*NAMES["time"], *NAMES["date"])
_SMALL = 1
_STATUSES = {str(status): status for status in range(1000)}


class Choice:
    """Chooses fields by name. A sample of their values can overrule a name, and so can the user."""

    def __init__(
        self, rows: Iterable[Mapping[str, str]] = (), given: Mapping[str, str] | None = None
    ) -> None:
        self.given = given or {}
        rows = list(rows)
        values: dict[str, set[str]] = {}
        for row in rows:
            for name, value in row.items():
                values.setdefault(name, set()).add(value.strip())
        names = list(values)
        seen = {name: values[names[at]] - {"", "-"} for name, at in _index(names).items()}
        self._unfit = {
            name
            for name in NAMES["status"]
            if seen.get(name) and not any(map(_is_status, seen[name]))
        }
        if _host_is_client(seen):
            self._unfit.add("host")
        is_log = not seen.keys().isdisjoint([*NAMES["method"], *NAMES["status"]])
        if "lbn" in seen or (is_log and all(map(_PROTOCOL.fullmatch, seen.get("version", ())))):
            self._unfit.add("version")
        self._no_times = {name: _doubt(seen[name]) for name in _TIMES if name in seen}
        self._durations = {
            name
            for name in names
            if self._no_times.get(plain(name)) == _SMALL and not _ordered(rows, name)
        }
        self._lines = [
            name
            for name in REQUEST_LINES
            if name not in seen or any(map(_METHOD_FIRST.match, seen[name]))
        ]
        self._no_urls = {
            name for name in NAMES["target"][1:] if name in seen and "/" not in "".join(seen[name])
        }
        places = self.places(list(seen))
        self.sizes = Sizes(list(seen.values())[places["size"]] if "size" in places else ())

    def places(self, names: Sequence[str]) -> dict[str, int]:
        index = _index(names)
        found = {}
        for role, known in NAMES.items():
            if role in self.given:
                usable = [name for name in [plain(self.given[role])] if name and name in index]
            else:
                usable = [name for name in known if name in index and name not in self._unfit]
            if usable and role == "time":
                found[role] = index[min(usable, key=lambda name: self._no_times.get(name, 0))]
            elif usable:
                doubtful = self._no_urls if role == "target" else ()
                found[role] = index[min(usable, key=lambda name: name in doubtful)]
        if "method" not in found and "method" not in self.given:
            for name in self._lines:
                if name in index and index[name] != found.get("target"):
                    found["method"] = index[name]
        key = found.pop("key", None)
        is_log = found.keys() & {"method", "status"} and "target" in found
        if key is not None and not is_log and "target" not in self.given:
            found["target"] = key
        if "size" in self.given:
            found.pop("length", None)
        if "time" not in self.given:
            time = names[found["time"]] if "time" in found else ""
            dated = "date" in found and not self._no_times.get(plain(names[found["date"]]))
            if dated and (not time or self._no_times.get(plain(time))):
                found["time"] = found.pop("date")
            elif is_log and time in self._durations:
                del found["time"]
        return found


def _ordered(rows: Sequence[Mapping[str, str]], name: str) -> bool:
    """Whether a field's numbers mostly rise or mostly fall, as the times of answers do not."""
    clock = Clock()
    times = [clock(row[name]) for row in rows if name in row]
    rises, falls = (sum(map(compare, times, times[1:])) for compare in (lt, gt))
    return 4 * min(rises, falls) <= max(rises, falls)


def _doubt(values: set[str]) -> int:
    """0 for a field of dates or times of day, and more the less it is like one."""
    clock = Clock()
    times = [time for time in map(clock, islice(sorted(values), 20)) if not isnan(time)]
    if not times:
        return _SMALL + 1
    return _SMALL if all(0 <= time < 1e8 for time in times) else 0


def _index(names: Sequence[str]) -> dict[str, int]:
    """Of two alike, the inner one: `event.host` is the request's, and `host` a collector's."""
    order = sorted(range(len(names)), key=lambda place: (names[place].count("."), -place))
    return {plain(names[place]): place for place in order}


def _host_is_client(seen: Mapping[str, set[str]]) -> bool:
    """Apache calls the client's address `host`, and so do tables made from its logs."""
    if any(_CLIENT.search(name) for name in seen):
        return False
    hosts = seen.get("host", set())
    addresses = sum(bool(_ADDRESS.fullmatch(host)) for host in hosts)
    return bool(seen.keys() & {"logname", "ident", "identity", "rfc931"}) or addresses > 1


class Columns:
    """Makes records of rows whose cells have these names."""

    def __init__(self, kind: str, names: Sequence[str], choice: Choice) -> None:
        self.places = places = choice.places(names)
        self._sizes = choice.sizes
        self._is_log = bool(places.keys() & {"method", "status"})
        if self._is_log and kind in ("JSON", "logfmt", "LTSV") and "version" not in choice.given:
            places.pop("version", None)  # that of the server, or of the log's schema
        self._time_at = [places.get(role) for role in ("time", "date", "version")]
        # A row that lacks only these is still a request.
        needed = [at for role, at in places.items() if role not in ("time", "date", "version")]
        self._width, self._full = max(needed, default=0) + 1, max(places.values(), default=0) + 1
        self._at = [places.get(role) for role in ("target", "method", "status", "host", "query")]
        self._size_at = [places.get(role) for role in ("size", "length", "outcome")]

        fields = {role: names[place].strip() for role, place in places.items()}
        fields.pop("outcome", None)
        unit = _TIME_UNIT.fullmatch(plain(fields.get("time", "")))
        self._unit = unit[1] if unit else ""
        if (date := fields.pop("date", None)) and "time" in fields and date != fields["time"]:
            fields["time"] = f"{date} and {fields['time']}"
        if length := fields.pop("length", None):
            fields["size"] = f"{length} or else {fields['size']}" if "size" in fields else length
        if writer := next(filter(None, (WRITERS.get(name.strip()) for name in names)), None):
            kind = f"{writer} ({kind})"
        self.layout = layout = Layout(kind, **fields)
        target = layout.target
        self._is_line = plain(target or "") in REQUEST_LINES and not layout.method
        # By whether the target turns out to hold the method, and the host.
        self._layouts = [
            [layout._replace(method=method, host=host) for host in (layout.host, target)]
            for method in (layout.method, target)
        ]

    def record(self, row: Sequence[str]) -> Record:
        if len(row) < self._full:
            if len(row) < self._width:
                raise BadLine("too few columns")
            row = [*row, *[""] * self._full]
        at_target, at_method, at_status, at_host, at_query = self._at
        at_size, at_length, at_outcome = self._size_at
        key = "" if at_target is None else row[at_target].strip()
        if not key:
            raise BadLine(NOT_HTTP if self._is_line and self._is_log else "no key or URL")
        method = "GET" if at_method is None or row[at_method] == "GET" else _method(row[at_method])
        host = "" if at_host is None else row[at_host].strip()
        is_log, split, named = self._is_log, False, ""
        if key[0] != "/":
            if " HTTP/" in key or (is_log and self._is_line and not split_url(key)[0]):
                request = _USUAL_REQUEST.fullmatch(key) or _REQUEST.fullmatch(key)
                if not request:
                    raise BadLine(NOT_HTTP)
                method, key, is_log, split = request[1].upper(), request[2], True, True
            if is_log and key[0] != "/":
                named, key = split_url(key)
        if at_query is not None and "?" not in key:
            query = row[at_query].strip().removeprefix("?")
            if query not in ("", "-"):
                key += "?" + query
        if host := named or host:
            host = "" if host == "-" else host.lower().removesuffix(":443").removesuffix(":80")

        status = None
        if at_status is not None:
            status = _STATUSES.get(row[at_status]) or _status(row[at_status])
        elif is_log:
            status = 200
        size = None
        # CloudFront's sc-bytes counts the head too, so it differs from one response to the next.
        if at_length is not None and row[at_length].isdigit():
            size = self._sizes(row[at_length])
        elif at_size is not None:
            used = method == "GET" and status in (None, 200, 203)
            size = self._sizes(row[at_size].strip()) if used else 0
        storable = at_outcome is None or not is_log or row[at_outcome].strip() != "bypass"
        at_time, at_date, at_version = self._time_at
        time = "" if at_time is None else row[at_time] + self._unit
        if at_date is not None and ":" in time[:4]:
            time = f"{row[at_date]} {time}"
        version = "" if at_version is None else row[at_version].strip().removesuffix(".0")
        layout = self._layouts[split][bool(named)]
        return Record(layout, key, size, method, status, host, storable, time, version)


def _method(text: str) -> str:
    """The first word, since the field may be a whole request line."""
    word = unicodedata.normalize("NFKC", text[:64]).strip().partition(" ")[0]
    return word.removesuffix(".").upper()


def _status(text: str) -> int:
    """0 is a request that got no answer."""
    if text.strip() in ("-", "-1"):
        return 0
    with suppress(ValueError):
        if 0 <= (status := float(text.replace(",", "."))) < 1000:
            return int(status)
    raise BadLine("no HTTP status")


def _is_status(text: str) -> bool:
    with suppress(BadLine):
        return not 0 < _status(text) < 100
    return False
