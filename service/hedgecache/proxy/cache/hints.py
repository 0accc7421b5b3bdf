"""What a worker remembers to save itself round trips. Forgetting or confusing it does no harm."""

from collections import OrderedDict
from dataclasses import dataclass

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.semantics.keys import Vary
from hedgecache.semantics.reasons import Reason

_SLOTS = 2**22
_MAX_PASSES = 20_000
_PASS_SECONDS = 120
_ABSENCES, _ABSENT_SECONDS = 16, 0.5


class VaryHints:
    """The names that a URL varies on. Sites use few such lists, so a byte for each URL will do."""

    def __init__(self) -> None:
        self._slots = bytearray(_SLOTS)
        self._lists: list[Vary] = [()]

    def get(self, url: bytes) -> Vary:
        return self._lists[self._slots[hash(url) % _SLOTS]] if len(self._lists) > 1 else ()

    def set(self, url: bytes, vary: Vary) -> None:
        if vary not in self._lists:
            if len(self._lists) == 256:
                self._slots, self._lists = bytearray(_SLOTS), [()]
            self._lists.append(vary)
        self._slots[hash(url) % _SLOTS] = self._lists.index(vary)


@dataclass(slots=True)
class Pass:
    reason: Reason
    until: float
    absences: int = 0
    absent_until: float = 0.0
    """Redis has had no entry time after time, and is not asked again before this."""

    def looked(self, found: bool, now: float) -> None:
        self.absences = 0 if found else self.absences + 1
        if self.absences >= _ABSENCES:
            self.absent_until = now + _ABSENT_SECONDS


class Passes:
    """Keys that lately proved uncacheable. If they have no entry, their requests wait for no other.

    Each kind of credentials is remembered apart, so that the other requests still collapse.
    """

    def __init__(self) -> None:
        self._marks: OrderedDict[int, Pass] = OrderedDict()

    def get(self, key: bytes, request: Exchange) -> Pass | None:
        mark = self._marks.get(_name(key, request)) if self._marks else None
        return mark if mark and mark.until > request.began else None

    def add(self, key: bytes, request: Exchange, reason: Reason) -> None:
        name = _name(key, request)
        self._marks[name] = Pass(reason, request.began + _PASS_SECONDS)
        self._marks.move_to_end(name)
        if len(self._marks) > _MAX_PASSES:
            self._marks.popitem(last=False)

    def remove(self, key: bytes, request: Exchange) -> None:
        self._marks.pop(_name(key, request), None)


def _name(key: bytes, request: Exchange) -> int:
    return hash(key) + (b"cookie" in request.fields) + 2 * (b"authorization" in request.fields)
