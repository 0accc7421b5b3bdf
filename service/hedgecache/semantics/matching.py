"""Which of a list of rules is the first to match a request."""

import re
from collections.abc import Sequence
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

    def hold(self, method: bytes, query: bytes) -> bool:
        if not matcher(self.methods)(method):
            return False
        texts = (unquote_to_bytes(text.replace(b"+", b" ")) for text in (query, *query.split(b"&")))
        return any(map(matcher(self.queries), texts))


class Table:
    def __init__(self, rules: Sequence[Conditions]) -> None:
        """The last must match everything."""
        self._rules, self._plain = rules, [rule.by_path_alone for rule in rules]
        self._numbers = [0, *[number for number, rule in enumerate(rules) for _ in rule.paths]]
        self._by_path = chooser([path for rule in rules for path in rule.paths])

    def first(self, method: bytes, path: bytes, query: bytes) -> int:
        found = self._by_path(path)
        assert found and found.lastindex
        number = self._numbers[found.lastindex]
        if self._plain[number]:
            return number
        return next(n for n in self.possible(path) if self._rules[n].hold(method, query))

    def possible(self, path: bytes) -> list[int]:
        """For any method and query."""
        numbers = []
        for number, rule in enumerate(self._rules):
            if matcher(rule.paths)(path):
                numbers.append(number)
                if self._plain[number]:
                    break
        return numbers


def host_name(host: bytes) -> bytes:
    return _PORT.sub(b"", host).rstrip(b".")
