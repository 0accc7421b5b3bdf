"""The hot tier: a worker's copies of entries that are in Redis, least recently used out first."""

from collections import OrderedDict
from dataclasses import dataclass, field

from hedgecache.curator.member import Member
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.routing.route import Route
from hedgecache.store.entry import Entry

_OVERHEAD = 800  # the Python objects around one copy
_MEMO_OVERHEAD = 600
_MOST_MEMOS = 12

Signature = tuple[bytes | None, ...]
"""All of a request that the filters read."""


@dataclass(slots=True)
class Repeat:
    """What the request path answered for a fresh hit, to be sent again."""

    route: Route
    filtered: Head
    body: bytes
    head: Head
    """As last sent. It changes with `Age`, once a second."""
    age: int = -1


@dataclass(slots=True)
class Copy:
    entry: Entry
    member: Member
    size: int
    memos: dict[Signature, Repeat] = field(default_factory=dict)
    memo_size: int = 0


class HotTier:
    def __init__(self, capacity: int) -> None:
        self.size = 0
        self.largest = capacity // 4
        self._capacity = capacity
        self._copies: OrderedDict[bytes, Copy] = OrderedDict()
        self._reserved: dict[bytes, int] = {}

    def get(self, key: bytes, now: float) -> Copy | None:
        """`now` is on the monotonic clock."""
        copy = self._copies.get(key)
        if copy is None or now >= copy.member.trusted_until:
            return None
        self._copies.move_to_end(key)
        return copy

    def add(self, entry: Entry, member: Member) -> None:
        """Call this as soon as Redis gives the entry, so that no later change is applied first."""
        size = _OVERHEAD + len(entry.key) + len(entry.stored.lines) + len(entry.body or b"")
        if size <= self.largest:
            self.forget(entry.key)
            self._copies[entry.key] = copy = Copy(entry, member, 0)
            self.grow(copy, size)

    def memoise(self, entry: Entry, signature: Signature, memo: Repeat) -> None:
        copy = self._copies.get(entry.key)
        if copy is None or copy.entry is not entry:
            return
        size = (
            _MEMO_OVERHEAD + 4 * len(memo.filtered.lines) + sum(map(len, filter(None, signature)))
        )
        if memo.body is not copy.entry.body:
            size += len(memo.body)
        if len(copy.memos) >= _MOST_MEMOS or signature in copy.memos:
            copy.memos.clear()
            size -= copy.memo_size
        copy.memos[signature] = memo
        copy.memo_size += size
        self.grow(copy, size)

    def grow(self, copy: Copy, size: int) -> None:
        """Charge a copy for something that was added to it."""
        if self._copies.get(copy.entry.key) is copy:
            copy.size += size
            self.size += size
            while self.size > self._capacity:
                self.size -= self._copies.popitem(last=False)[1].size

    def reserve(self, name: bytes, length: int) -> bool:
        """Leave for one reader to gather a large body, with a bound on all that are gathered."""
        room = min(self.largest, self._capacity - sum(self._reserved.values()))
        if name in self._reserved or length > room:
            return False
        self._reserved[name] = length
        return True

    def unreserve(self, name: bytes) -> None:
        del self._reserved[name]

    def forget(self, key: bytes) -> None:
        if (copy := self._copies.pop(key, None)) is not None:
            self.size -= copy.size

    def forget_from(self, start: bytes) -> None:
        for key in [key for key in self._copies if key.startswith(start)]:
            self.forget(key)

    def clear(self) -> None:
        self._copies.clear()
        self.size = 0
