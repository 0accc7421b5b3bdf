"""A trace: the requests of files and workloads, streamed one after another."""

import os
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any
from urllib.parse import quote

from hedgecache.errors import UserError
from hedgecache.lab.cores import Cores
from hedgecache.lab.traces import files
from hedgecache.lab.traces.formats import plain
from hedgecache.lab.traces.hints import Hints
from hedgecache.lab.traces.journal import Journal
from hedgecache.lab.traces.reading import Kind, Reading, explain, shown
from hedgecache.lab.traces.records import NOT_HTTP, Ambiguous, Layout, Line, Record, split_url
from hedgecache.lab.traces.source import Batch, Source, without_lines
from hedgecache.lab.workloads import WORKLOADS, Workload, find_workload

_WHOLE = (None, 200, 203)
_PARTIAL = (206, 304)  # their logged size is not the object's
_TOTALS = ("total", "totals", "grand total", "sum")
_HOPELESS = 100_000  # unreadable lines, before any that is not
_REFUSED = 500  # lines from which to draft a flag

_Rows = Iterator[tuple[Line, tuple[Any, ...]]]


class Trace:
    """Iterating gives the (key, size) of each cacheable request, from the start each time.

    A name is a file, `-` for standard input, or a workload. `seed` and `length` are the
    workloads'. `object_size` replaces every size. With `cores`, large files are parsed on them.
    `keying` rewrites a host's target, or gives None for a request that is not to be cached.
    A `journal` is told of the requests' times, in one pass.
    """

    def __init__(
        self,
        *names: str,
        seed: int = 0,
        length: int | None = None,
        object_size: int | None = None,
        log_format: str | None = None,
        columns: str | None = None,
        cores: Cores | None = None,
        keying: Callable[[str, str], str | None] | None = None,
        journal: Journal | None = None,
    ) -> None:
        self.names = names
        self.workloads = _find_workloads(names)
        self.reading = Reading()
        self.unsized: str | None = None
        """A file read so far that gives no sizes. Its objects count as one byte."""
        self.progress = 0.0
        """How much has been read, from 0 to 1. Pipes count only when they end."""
        self._seed, self._length, self._object_size = seed, length, object_size
        self._hints, self._cores, self._keying = Hints(log_format, columns), cores, keying
        self._journal = journal
        self._example: tuple[int, tuple[str, Line, bool] | None] = 0, None
        self._refused: list[str] = []

    @property
    def skipped(self) -> Counter[str]:
        return self.reading.skipped

    @property
    def repeatable(self) -> bool:
        return all(n in self.workloads or (n != "-" and os.path.isfile(n)) for n in self.names)

    def __iter__(self) -> Iterator[tuple[str, int]]:
        sizes: dict[str, int] = {}
        keying, journal = self._keying, self._journal
        for name, rows, used in self._sources():
            total = 0
            for place, (
                layout,
                target,
                size,
                method,
                status,
                host,
                storable,
                time,
                version,
            ) in rows:
                kept = keying(host, target) if keying else target
                key = host + (kept or "")
                if method != "GET":
                    self._skip("not a GET", place)
                elif status not in _WHOLE and status not in _PARTIAL:
                    self._skip(f"status {status}", place)
                elif not storable:
                    self._skip("not cacheable", place)
                elif kept is None:
                    self._skip("bypassed by a rule", place)
                elif status in _PARTIAL and size is not None and key not in sizes:
                    self._skip(f"a {status} for an object of unknown size", place)
                elif size == total and key.lower().rstrip(":") in _TOTALS:
                    continue
                else:
                    if size is None:
                        self.unsized = None if self._object_size else _shown(name)
                    elif status in _PARTIAL:
                        size = sizes[key]
                    elif status:
                        sizes[key] = size
                    if size:
                        total += size
                    elif size == 0 and not self._object_size:
                        self.reading.empty += 1
                    if kept != target:
                        self.reading.rekeyed += 1
                    used[layout] += 1
                    if journal:
                        journal.note(time, version)
                    yield key, self._object_size or size or 1
                    continue
                if journal and (kept is None or not storable):
                    journal.passed += 1
                elif journal:
                    journal.note_other(key, method, status, time, version)
        if journal:
            journal.close()

    def paths(self) -> Iterator[tuple[bytes, bytes]]:
        """The path and method of each GET and HEAD, whatever its answer was, safe to send."""
        for _, rows, used in self._sources():
            for place, row in rows:
                record = Record(*row)
                path = split_url(record.key)[1]
                if record.method not in ("GET", "HEAD"):
                    self._skip("not a GET or HEAD", place)
                elif not path.startswith("/"):
                    self._skip("the key is not a path", place)
                else:
                    used[record.layout] += 1
                    yield _escape(path), record.method.encode()

    def _skip(self, cause: str, place: Line, unreadable: bool = False) -> None:
        reading = self.reading
        reading.skipped[cause] += 1
        reading.unreadable += unreadable
        # A server's first lines are seldom requests, so one that looks like a request says more.
        rank = 1 + (not unreadable or "GET" in place[1])
        if rank > self._example[0]:
            self._example = rank, (cause, place, unreadable)
        if unreadable and len(self._refused) < _REFUSED:
            self._refused.append(place[1][:2000])
        if unreadable and not reading.first_unreadable:
            reading.first_unreadable = explain(cause, place, unreadable)

    def _sources(self) -> Iterator[tuple[str, _Rows, Counter[Layout]]]:
        """Each file's records, and a counter for those that the caller uses."""
        self.reading = reading = Reading()
        for index, name in enumerate(self.names):
            self._example, self._refused = (0, None), []
            source, used = Source(self._hints, self._cores), Counter[Layout]()
            batches = self._generate(index) if name in self.workloads else self._read(index, source)
            yield name, self._rows(name, batches), used
            self._advance(index, 1)
            for layout, count in used.items():
                kind = Kind(layout, tuple(source.wrappers))
                reading.requests[kind] += count
                reading.files.setdefault(kind, []).append(name)
            # Among several files, an empty one is just a log that was rotated on a quiet day.
            nothing = index == len(self.names) - 1 and not reading.requests
            if not used and (self._example[0] or nothing):
                raise self._useless(name)
        self._check_fields()

    def _rows(self, name: str, batches: Iterator[Batch]) -> _Rows:
        lines, before = 0, self.reading.unreadable
        for places, outcomes in batches:
            for place, outcome in zip(places, outcomes, strict=True):
                if isinstance(outcome, tuple):
                    yield place, outcome
                elif isinstance(outcome, Ambiguous):
                    raise UserError(f"{_shown(name)}: line {place[0]}: {outcome}")
                elif outcome:
                    self._skip(str(outcome), place, unreadable=str(outcome) != NOT_HTTP)
            lines += len(places)
            if _HOPELESS <= lines == self.reading.unreadable - before:
                raise self._useless(name)

    def _useless(self, name: str) -> UserError:
        example = self._example[1]
        why = explain(*example, self._refused) if example else "it is empty, or only a header"
        return UserError(f"{_shown(name)}: no usable request; {why}")

    def _check_fields(self) -> None:
        for role, name in self._hints.fields.items():
            fields = (kind.fields[role] or "" for kind in self.reading.requests)
            taken = {plain(part) for field in fields for part in (field, *field.split(" and "))}
            if plain(name) not in taken:
                raise UserError(f"--columns: no JSON field or column is called {name!r}")

    def _advance(self, index: int, share: float) -> None:
        self.progress = (index + share) / len(self.names)

    def _generate(self, index: int) -> Iterator[Batch]:
        workload = self.workloads[self.names[index]]
        length, done = self._length or workload.length, 0
        layout = Layout("a built-in workload")
        accesses = workload.accesses(self._seed, length)
        for batch in without_lines(Record(layout, *access) for access in accesses):
            self._advance(index, done / length)
            done += len(batch[0])
            yield batch

    def _read(self, index: int, source: Source) -> Iterator[Batch]:
        name = self.names[index]
        try:
            with nullcontext(sys.stdin.buffer) if name == "-" else open(name, "rb") as file:
                size = os.path.getsize(name) if name != "-" and file.seekable() else 0
                for batch in source.read(file):
                    if size:
                        self._advance(index, min(1, file.tell() / size))
                    yield batch
        except files.Refusal as why:
            raise UserError(f"{_shown(name)}: {why}") from None
        except files.DAMAGE as error:
            cause = getattr(error, "strerror", None) or f"the file is damaged ({error})"
            raise UserError(f"{_shown(name)}: {cause}") from None


def _find_workloads(names: Sequence[str]) -> dict[str, Workload]:
    """A file wins over a workload of the same name."""
    found = {}
    for name in names:
        if name == "-" or (os.path.exists(name) and not os.path.isdir(name)):
            continue
        if workload := find_workload(name):
            found[name] = workload
        elif os.path.isdir(name):
            raise UserError(f"{_shown(name)} is a directory: name the files in it")
        else:
            raise UserError(f"{name!r} is no file, and no workload ({', '.join(WORKLOADS)})")
    return found


def _shown(name: str) -> str:
    return "standard input" if name == "-" else shown(name)


def _escape(path: str) -> bytes:
    """Undo a log's own escapes, and percent-encode whatever could break a request line."""
    path = re.sub(r"\\x([0-9A-Fa-f]{2})", r"%\1", path).replace('\\"', '"')
    try:
        raw = path.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        raw = path.encode(errors="replace")
    return quote(raw, safe="!$%&'()*+,/:;=?@[]^|").encode()
