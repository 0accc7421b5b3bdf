"""What each URL varies on, to save a round trip. Forgetting or confusing it does no harm."""

from hedgecache.semantics.keys import Vary

_SLOTS = 2**22


class VaryHints:
    """The names that a URL varies on. Sites use few such lists, so a byte for each URL will do."""

    def __init__(self) -> None:
        self._slots = bytearray(_SLOTS)
        self._lists: list[Vary] = [()]

    def get(self, url: bytes) -> Vary:
        return self._lists[self._slots[hash(url) % _SLOTS]] if len(self._lists) > 1 else ()

    def set(self, url: bytes, vary: Vary) -> None:
        if not vary and len(self._lists) == 1:
            return
        if vary not in self._lists:
            if len(self._lists) == 256:
                self._slots, self._lists = bytearray(_SLOTS), [()]
            self._lists.append(vary)
        self._slots[hash(url) % _SLOTS] = self._lists.index(vary)
