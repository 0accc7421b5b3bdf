"""A bounded memo, whose hits run no Python and cost less than those of `lru_cache`."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class Memo(dict[bytes, T]):
    """`memo[key]` is `compute(key)`. It keeps `most` results, for keys of up to `longest` bytes."""

    def __init__(self, compute: Callable[[bytes], T], most: int, longest: int) -> None:
        self._compute, self._most, self._longest = compute, most, longest

    def __missing__(self, key: bytes) -> T:
        result = self._compute(key)
        if len(key) <= self._longest:
            if len(self) >= self._most:
                self.clear()
            self[key] = result
        return result
