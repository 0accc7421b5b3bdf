"""Headers as a hook sees them. They stay bytes until it asks for one."""

import re
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from functools import lru_cache
from typing import Any

from hedgecache.semantics.fields import HOP_BY_HOP, Fields, index, parse_lines

Given = Mapping[str, str] | Iterable[tuple[str, str]]

FRAMING = HOP_BY_HOP | {b"content-length"}
OF_A_BODY = FRAMING | {b"content-encoding", b"content-range"}
"""They describe bytes that the hook cannot change."""
_OF_A_REQUEST = FRAMING | {b"host", b"expect"}
_TOKEN = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII).fullmatch
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]").search


def text(raw: bytes) -> str:
    """Bytes that are not UTF-8 survive the way there and back."""
    return raw.decode("utf-8", "surrogateescape")


def raw(value: str) -> bytes:
    return value.encode("utf-8", "surrogateescape")


@lru_cache(maxsize=1024)
def _key(name: str) -> bytes:
    if not isinstance(name, str):
        raise TypeError(f"a header's name must be a str, not {type(name).__name__}")
    if not _TOKEN(name):
        raise ValueError(f"{name!r} is not a header's name")
    return name.lower().encode()


def _value(name: str, value: str) -> bytes:
    if not isinstance(value, str):
        raise TypeError(f"the value of {name} must be a str, not {type(value).__name__}")
    if _CONTROL(value):
        raise ValueError(f"the value of {name} holds a line break or another control character")
    return raw(value).strip(b" \t")


@lru_cache(maxsize=256)
def _line(name: str, value: str) -> tuple[bytes, bytes]:
    """With its key. Most hooks set the same few on every response."""
    return _key(name), b"%b: %b\r\n" % (name.encode(), _value(name, value))


def pairs(given: Given) -> Iterable[tuple[str, str]]:
    if isinstance(given, Headers):
        return [(name, value) for name in given for value in given.get_all(name)]
    return given.items() if isinstance(given, Mapping) else given


class Headers(MutableMapping[str, str]):
    """Like a dict, with names in any case. Reading joins repeated lines, and setting replaces all.

    A value that would split the message raises `ValueError`, and so does an edit of a header that
    frames it. Deleting a header that is not there does nothing.
    """

    __slots__ = ("_lines", "_locked")

    def __init__(self, headers: Given = ()) -> None:
        self._lines, self._locked = b"", FRAMING
        for name, value in pairs(headers):
            self.add(name, value)

    def get_all(self, name: str) -> list[str]:
        """The value of each line, as `Set-Cookie` needs."""
        if self._lines.lower().find(key := _key(name)) < 0:  # which spares a parse
            return []
        return [text(value) for its, value in parse_lines(self._lines) if its.lower() == key]

    def add(self, name: str, value: str) -> None:
        """Adds a line, and keeps any others of that name."""
        self._editable(name)
        self._lines += _line(name, value)[1]

    def get(self, name: str, default: Any = None) -> Any:
        values = self.get_all(name)
        return ", ".join(values) if values else default

    def __getitem__(self, name: str) -> str:
        value: str | None = self.get(name)
        if value is None:
            raise KeyError(name)
        return value

    def __setitem__(self, name: str, value: str) -> None:
        key, line = _line(name, value)
        if key in self._locked or self._lines.lower().find(key) >= 0:
            del self[name]
        self._lines += line

    def __delitem__(self, name: str) -> None:
        start = self._editable(name) + b":"
        if start in self._lines.lower():
            lines = self._lines.splitlines(keepends=True)
            self._lines = b"".join([line for line in lines if not line.lower().startswith(start)])

    def __iter__(self) -> Iterator[str]:
        return map(text, index(parse_lines(self._lines)))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return f"Headers({pairs(self)!r})"

    def _editable(self, name: str) -> bytes:
        if (key := _key(name)) in self._locked:
            raise ValueError(f"{name} cannot be edited: it is part of how the message is sent")
        return key


class RequestHeaders(Headers):
    """The proxy has joined a request's repeated lines already."""

    __slots__ = ("_edits", "_fields")

    def __init__(self, fields: Fields, edits: dict[bytes, bytes | None] | None) -> None:
        """Without `edits` in which to note them, there can be none."""
        self._fields, self._edits, self._locked = fields, edits, _OF_A_REQUEST

    def get_all(self, name: str) -> list[str]:
        return [] if (value := self.get(name)) is None else [value]

    def add(self, name: str, value: str) -> None:
        joint = "; " if _key(name) == b"cookie" else ", "
        self[name] = joint.join([*self.get_all(name), value])

    def get(self, name: str, default: Any = None) -> Any:
        value = self._fields.get(_key(name))
        return default if value is None else text(value)

    def __setitem__(self, name: str, value: str) -> None:
        key = self._editable(name)
        self._fields[key] = self._noted()[key] = _value(name, value)

    def __delitem__(self, name: str) -> None:
        key, edits = self._editable(name), self._noted()
        if self._fields.pop(key, None) is not None:
            edits[key] = None

    def __iter__(self) -> Iterator[str]:
        return map(text, list(self._fields))

    def _noted(self) -> dict[bytes, bytes | None]:
        if self._edits is None:
            raise TypeError("a request's headers can be edited only in on_request")
        return self._edits
