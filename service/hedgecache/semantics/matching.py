"""Which of a list of rules is the first to match a request."""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from hedgecache.semantics.globs import chooser, matcher

_PORT = re.compile(rb":\d+$")
_ANY = ("*",)


class Conditions(NamedTuple):
    """Patterns, of which one in each list must match."""

    paths: tuple[str, ...]
    methods: tuple[str, ...] = _ANY
    queries: tuple[str, ...] = _ANY

    @property
    def by_path_alone(self) -> bool:
        return self.methods == self.queries == _ANY


class Table:
    def __init__(self, rules: Sequence[Conditions]) -> None:
        """The last must match everything."""
        self._plain = [rule.by_path_alone for rule in rules]
        # Kept here, since a long list would push its own patterns out of `matcher`'s cache.
        self._matchers = cache(lambda number: [*map(matcher, rules[number])])
        self._numbers = [0, *[number for number, rule in enumerate(rules) for _ in rule.paths]]
        self._by_path = chooser([path for rule in rules for path in rule.paths])

    def first(self, method: bytes, path: bytes, query: bytes) -> int:
        if self._plain[number := self._first_for(path)]:
            return number
        texts = {unquote_to_bytes(text.replace(b"+", b" ")) for text in (query, *query.split(b"&"))}
        for number in self.possible(path):
            _, methods, queries = self._matchers(number)
            if methods(method) and any(map(queries, texts)):
                break
        return number

    def possible(self, path: bytes) -> Iterator[int]:
        """For any method and query."""
        for number in range(self._first_for(path), len(self._plain)):
            if self._matchers(number)[0](path):
                yield number
                if self._plain[number]:
                    return

    def _first_for(self, path: bytes) -> int:
        found = self._by_path(path)
        assert found and found.lastindex
        return self._numbers[found.lastindex]


def host_name(host: bytes) -> bytes:
    return _PORT.sub(b"", host).rstrip(b".")
