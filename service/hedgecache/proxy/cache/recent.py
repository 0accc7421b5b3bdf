"""What a worker has lately learnt about some keys. Forgetting or confusing it does no harm."""

from collections import OrderedDict
from dataclasses import dataclass
from time import monotonic
from typing import Generic, TypeVar

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.semantics.reasons import Reason

_MOST, _SECONDS = 20_000, 120
_ABSENCES, _ABSENT_SECONDS = 16, 0.5

T = TypeVar("T")


class Recent(Generic[T]):
    def __init__(self) -> None:
        self._facts: OrderedDict[int, tuple[T, float]] = OrderedDict()
        self.used = False
        """Until then, a caller need not even work out a name."""

    def get(self, name: object) -> T | None:
        found = self._facts.get(hash(name)) if self._facts else None
        return found[0] if found and found[1] > monotonic() else None

    def add(self, name: object, fact: T) -> None:
        self.remove(name)
        self.used = True
        self._facts[hash(name)] = fact, monotonic() + _SECONDS
        if len(self._facts) > _MOST:
            self._facts.popitem(last=False)

    def remove(self, name: object) -> None:
        self._facts.pop(hash(name), None)


@dataclass(slots=True)
class Pass:
    """A key proved uncacheable. If it has no entry, its requests wait for no other."""

    reason: Reason
    error: bool = False
    """The response was an error or a redirect, which says nothing of a file that comes later."""
    absences: int = 0
    absent_until: float = 0.0
    """Redis has had no entry time after time, and is not asked again before this."""

    def looked(self, found: bool, now: float) -> None:
        self.absences = 0 if found else self.absences + 1
        if self.absences >= _ABSENCES:
            self.absent_until = now + _ABSENT_SECONDS


def pass_name(key: bytes, request: Exchange) -> object:
    """Each kind of credentials is remembered apart, so that the other requests still collapse."""
    return key, b"cookie" in request.fields, b"authorization" in request.fields
