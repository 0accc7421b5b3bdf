"""A response's head. It is never changed, so each of its forms is worked out once, if at all."""

import re
from collections.abc import Callable, Container
from functools import lru_cache

from hedgecache.semantics.fields import Fields, Headers, index, parse_lines, render, without


class Head:
    __slots__ = (
        "_fields",
        "_headers",
        "_lower",
        "length",
        "lines",
        "listed",
        "phrase",
        "status",
        "wire",
    )

    def __init__(
        self, status: int, headers: Headers | bytes, length: int | None, phrase: bytes = b""
    ) -> None:
        """`headers` are pairs, or lines as they are stored. They hold no framing."""
        self.status, self.phrase = status, phrase
        self.length = length
        """`Content-Length`, if it is known."""
        self.wire = b""
        """HTTP/1.1's memo of its bytes."""
        self.listed: Headers | None = None
        """HTTP/2's memo of its fields."""
        self._fields: Fields | None = None
        self._lower = b""
        self._headers: Headers | None
        if isinstance(headers, bytes):
            self.lines, self._headers = headers, None
        else:
            self.lines, self._headers = render(headers), headers

    @property
    def headers(self) -> Headers:
        if self._headers is None:
            self._headers = parse_lines(self.lines)
        return self._headers

    @property
    def fields(self) -> Fields:
        if self._fields is None:
            self._fields = index(self.headers)
        return self._fields

    def has_any(self, names: frozenset[bytes]) -> bool:
        """Of these headers, named in lower case. This and `first` are quicker than `fields`."""
        if self._fields is not None:
            return not self._fields.keys().isdisjoint(names)
        self._lower = lower = self._lower or b"\n" + self.lines.lower()
        return _finder(names)(lower) is not None

    def first(self, name: bytes) -> bytes:
        """That header's first value, in lower case, or nothing."""
        self._lower = lower = self._lower or b"\n" + self.lines.lower()
        return lower.partition(b"\n%b: " % name)[2].partition(b"\r")[0]

    def edited(
        self, drop: Container[bytes], add: Headers, length: int | None, status: int = 0
    ) -> "Head":
        """`drop` has names in lower case."""
        headers = without(self.headers, drop) + add
        return Head(status or self.status, headers, length, b"" if status else self.phrase)


@lru_cache(maxsize=256)
def _finder(names: frozenset[bytes]) -> Callable[[bytes], object]:
    return re.compile(b"\n(?:%b):" % b"|".join(map(re.escape, names))).search
