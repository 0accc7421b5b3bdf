"""A trace that has been read once: its totals, and its requests, cheap to read again."""

import tempfile
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain, islice
from typing import Self

from hedgecache.errors import UserError

_BLOCK = 2**12
_IN_MEMORY = 2**21


class Spool:
    """Requests as pairs of numbers. Beyond a few, they are in a file that any process can read."""

    def __init__(self, files: ExitStack) -> None:
        self.length = 0
        self._data = bytearray()
        self._path = ""
        self._files = files

    def extend(self, pairs: Iterable[tuple[int, int]]) -> Self:
        numbers = chain.from_iterable(pairs)
        while block := array("Q", islice(numbers, 2 * _BLOCK)):
            self.length += len(block) // 2
            self._data += block
            if self._path or len(self._data) > _IN_MEMORY:
                self._spill()
        return self

    def _spill(self) -> None:
        try:
            if not self._path:
                folder = tempfile.TemporaryDirectory(prefix="hedgecache-")
                self._path = f"{self._files.enter_context(folder)}/requests"
            with open(self._path, "ab") as file:
                file.write(self._data)
        except OSError as error:
            raise UserError(
                f"cannot write a temporary file: {error.strerror}: set TMPDIR"
            ) from None
        self._data.clear()

    def __iter__(self) -> Iterator[tuple[int, int]]:
        numbers = chain.from_iterable(array("Q", block) for block in self._blocks())
        return zip(numbers, numbers, strict=True)

    def _blocks(self) -> Iterator[bytes]:
        if self._path:
            with open(self._path, "rb") as file:
                yield from iter(partial(file.read, 16 * _BLOCK), b"")
        yield bytes(self._data)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_files": None}


class Census:
    """Keys are numbered in the order of their first request. `files` removes what is on disk."""

    def __init__(
        self,
        accesses: Iterable[tuple[str, int]],
        files: ExitStack,
        on_progress: Callable[[int], None] = lambda _: None,
    ) -> None:
        self.files = files
        self.bytes = 0
        self.numbers: dict[str, int] = {}
        self.counts: list[int] = []
        self.sizes: list[int] = []
        """The latest of each key."""
        self.spool = Spool(files).extend(self._numbered(iter(accesses), on_progress))
        self.requests = self.spool.length
        self.keys = len(self.sizes)
        self.distinct_bytes = sum(self.sizes)

    def _numbered(
        self, accesses: Iterator[tuple[str, int]], on_progress: Callable[[int], None]
    ) -> Iterator[tuple[int, int]]:
        numbers, counts, sizes, done = self.numbers, self.counts, self.sizes, 0
        while block := list(islice(accesses, _BLOCK)):
            for key, size in block:
                number = numbers.setdefault(key, len(sizes))
                if number == len(sizes):
                    counts.append(1)
                    sizes.append(size)
                else:
                    counts[number] += 1
                    sizes[number] = size
                yield number, size
            self.bytes += sum(size for _, size in block)
            done += len(block)
            on_progress(done)
