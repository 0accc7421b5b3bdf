"""Rows under a header: CSV and its kin, and W3C logs."""

import csv
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from hedgecache.lab.traces.formats import CLOUDFRONT
from hedgecache.lab.traces.records import BadLine, Record
from hedgecache.lab.traces.roles import Choice, Columns

SEPARATORS = {",": "CSV", "\t": "TSV", ";": "CSV", "|": "table", " ": "table"}

_CELL = re.compile(r"""(?:"((?:[^"\\]|\\.|"")*+)"|'((?:[^']|'')*+)')(?!\S)|(\S++)""")
_CLOUDFRONT_ROW = re.compile(r"\d{4}[^\t]*(?:\t[^\t]*){11}")


def split_row(line: str, separator: str) -> list[str]:
    if '"' not in line and separator != " ":
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise BadLine("a quoted cell is too long") from None


class Table:
    def __init__(
        self, names: Sequence[str], separator: str, sample: Sequence[str], given: Mapping[str, str]
    ) -> None:
        self._names = [name.strip().lower() for name in names]
        self._separator = separator
        rows = []
        for line in sample:
            with suppress(BadLine):
                if cells := self._cells(line):
                    rows.append(dict(zip(names, cells, strict=False)))
        self.columns = Columns(SEPARATORS[separator], names, Choice(rows, given))

    def __call__(self, line: str) -> Record | None:
        cells = self._cells(line)
        return self.columns.record(cells) if cells else None

    def _cells(self, line: str) -> list[str] | None:
        """None for a row of blanks or dashes, a comment, or the header again."""
        if not line.strip(self._separator + '" -'):
            return None
        row, names = split_row(line, self._separator), self._names
        if len(row) > len(names) and any(row[len(names) :]):
            raise BadLine("more columns than the header has")
        if line[0] == "#" and len(row) < len(names):
            return None
        is_header = row[0].lower().strip("# ") == names[0] and (
            [cell.strip().lower() for cell in row[1:]] == names[1:]
        )
        return None if is_header else row


def is_w3c_header(line: str) -> bool:
    return line[:8].lower() == "#fields:"


def is_cloudfront_row(line: str) -> bool:
    return bool(_CLOUDFRONT_ROW.match(line))


class W3C:
    """Rows under a `#Fields:` line, which may come again. CloudFront's fields apply until then."""

    def __init__(self, sample: Sequence[str], given: Mapping[str, str]) -> None:
        self._choice = Choice(given=given)
        width = next((line.count("\t") + 1 for line in sample if is_cloudfront_row(line)), 12)
        self._columns = Columns("W3C", CLOUDFRONT.split()[:width], self._choice)
        self._widest: int | None = None

    def __call__(self, line: str) -> Record | None:
        if line[0] == "#":
            if is_w3c_header(line):
                self._follow(line[8:].split())
            return None
        if "\t" in line:
            cells = line.split("\t")
            return self._columns.record([c.strip('"') for c in cells] if '"' in line else cells)
        quoted = '"' in line or " '" in line
        cells = list(map("".join, _CELL.findall(line))) if quoted else line.split()
        if self._widest and len(cells) > self._widest:
            raise BadLine("more columns than #Fields names")
        return self._columns.record(cells)

    def _follow(self, names: list[str]) -> None:
        self._columns = Columns("W3C", names, self._choice)
        # Unquoted spaces in a header's value would shift the columns after it.
        places = self._columns.places.items()
        last = max((at for role, at in places if role not in ("time", "date")), default=0)
        self._widest = len(names) if any("(" in name for name in names[:last]) else None
