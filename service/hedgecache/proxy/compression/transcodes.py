"""Bodies in a coding other than the stored one, so that each is transcoded once.

They are found by the stored bytes that they came from, so none ever needs to be purged.
"""

from collections import OrderedDict

_OVERHEAD = 300
_LEAST = 8 * 2**20

Name = tuple[bytes, bytes]
"""A body's id or digest, and a coding."""


class Transcodes:
    def __init__(self, hot_size: int) -> None:
        self._capacity = max(_LEAST, hot_size // 2)
        self._size = self._gathered = 0
        self._bodies: OrderedDict[Name, bytes] = OrderedDict()

    def get(self, name: Name) -> bytes | None:
        if (body := self._bodies.get(name)) is not None:
            self._bodies.move_to_end(name)
        return body

    def add(self, name: Name, body: bytes) -> None:
        if name not in self._bodies:
            self._bodies[name] = body
            self._size += _OVERHEAD + len(body)
            while self._size > self._capacity:
                self._size -= _OVERHEAD + len(self._bodies.popitem(last=False)[1])

    def gather(self, size: int) -> bool:
        """Counts bytes on their way here, or gives them back. False if there are too many."""
        self._gathered += size
        return self._gathered <= self._capacity // 2
