"""One file through every stage: bytes, text, wrappers, format, records."""

import io
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from copy import deepcopy
from itertools import chain, islice
from typing import Any, BinaryIO

from hedgecache.lab.cores import Cores
from hedgecache.lab.traces import arrays, files
from hedgecache.lab.traces.binary import BINARIES
from hedgecache.lab.traces.detect import detect
from hedgecache.lab.traces.hints import Hints
from hedgecache.lab.traces.records import BadLine, Line, Parser, Record
from hedgecache.lab.traces.tables import W3C
from hedgecache.lab.traces.unwrap import Wrapper, stamp

_SAMPLE = 1000
_BATCH = 8192
_BATCH_TEXT = 2**22
_ALONE = 12  # batches that take less time to parse than other processes take to start

Outcome = tuple[Any, ...] | BadLine | None
"""A `Record`'s fields, why there are none, or None for a line that is not meant as a request."""
Batch = tuple[Sequence[Line], Sequence[Outcome]]


class Source:
    def __init__(self, hints: Hints, cores: Cores | None) -> None:
        self.wrappers: list[str] = []
        self._hints, self._cores = hints, cores

    def read(self, file: BinaryIO) -> Iterator[Batch]:
        stream = files.decompressed(file)
        head = stream.head
        encoding = files.wide_encoding(head)
        if head.startswith(b"PK\x03\x04") or head[257:262] == b"ustar":
            raise files.Refusal("an archive or workbook: unpack it, or save it as CSV")
        if head.startswith(b"\xf0\xde\xbc\x9a\x78\x56\x34\x12"):
            raise files.Refusal("libCacheSim's lcs: convert it to oracleGeneral or CSV")
        for binary in () if encoding else BINARIES:
            if binary.fits(head):
                return without_lines(binary.records(io.BufferedReader(stream)))
        if not encoding and files.is_binary(head):
            raise files.Refusal(f"neither text nor oracleGeneral: {head[:24]!r}")
        return self._parse(self._split(files.text(stream, encoding)))

    def _split(self, text: Iterator[str]) -> Iterator[Line]:
        start = next(text, "")
        text = chain([start] if start else [], text)
        if wrapper := arrays.json_wrapper(start):
            self.wrappers.append(wrapper)
            return arrays.elements(text)
        return files.lines(text)

    def _parse(self, lines: Iterator[Line]) -> Iterator[Batch]:
        sample = _take(lines, _SAMPLE)
        wrappers, parser, titles = detect(sample, self._hints)
        lines = chain(sample, lines)
        stamps: deque[Line] = deque()
        borrows = bool(wrappers) and _lacks_times(parser, wrappers, sample)
        if borrows:
            lines = _stamping(lines, stamps)
        for wrapper in wrappers:
            self.wrappers.append(wrapper.name)
            lines = wrapper(lines)
        batches = self._batches(parser, islice(lines, titles, None))
        return (_stamped(batch, stamps) for batch in batches) if borrows else batches

    def _batches(self, parser: Parser, lines: Iterator[Line]) -> Iterator[Batch]:
        pending: deque[tuple[list[Line], Future[list[Outcome]]]] = deque()
        for number, batch in enumerate(iter(lambda: _take(lines, _BATCH), [])):
            texts = [text for _, text in batch]
            if not self._cores or number < _ALONE:
                yield batch, _outcomes(parser, texts)
                continue
            pending.append((batch, self._cores.submit(_outcomes, parser, texts)))
            if isinstance(parser, W3C):  # the next batch needs the last header in this one
                parser = deepcopy(parser)
                _outcomes(parser, [text for text in texts if text[0] == "#"])
            if len(pending) > 2 * self._cores.count:
                batch, future = pending.popleft()
                yield batch, future.result()
        yield from ((batch, future.result()) for batch, future in pending)


def without_lines(records: Iterator[Record]) -> Iterator[Batch]:
    while batch := list(islice(records, 1024)):
        yield [(0, "")] * len(batch), batch


def _lacks_times(parser: Parser, wrappers: Sequence[Wrapper], sample: Iterable[Line]) -> bool:
    for wrapper in wrappers:
        sample = wrapper(sample)
    outcomes = _outcomes(deepcopy(parser), [text for _, text in sample])
    return not any(isinstance(row, tuple) and Record(*row).layout.time for row in outcomes)


def _stamping(lines: Iterator[Line], stamps: deque[Line]) -> Iterator[Line]:
    for number, line in lines:
        stamps.append((number, stamp(line)))
        yield number, line


def _stamped(batch: Batch, stamps: deque[Line]) -> Batch:
    """With the collector's times, for a format that has none."""
    outcomes: list[Outcome] = []
    for (number, _), outcome in zip(*batch, strict=True):
        while len(stamps) > 1 and stamps[1][0] <= number:
            stamps.popleft()
        if isinstance(outcome, tuple) and stamps[0][1]:
            record = Record(*outcome)
            layout = record.layout._replace(time="the collector's")
            outcome = record._replace(layout=layout, time=stamps[0][1])
        outcomes.append(outcome)
    return batch[0], outcomes


def _take(lines: Iterator[Line], most: int) -> list[Line]:
    taken: list[Line] = []
    length = 0
    for line in islice(lines, most):
        taken.append(line)
        length += len(line[1])
        if length > _BATCH_TEXT:
            break
    return taken


def _outcomes(parser: Parser, lines: Sequence[str]) -> list[Outcome]:
    outcomes: list[Outcome] = []
    for line in lines:
        try:
            record = parser(line)
        except BadLine as cause:
            outcomes.append(type(cause)(*cause.args))  # without the traceback, which holds frames
        else:
            outcomes.append(record and tuple(record))  # a plain tuple is far cheaper to pickle
    return outcomes
