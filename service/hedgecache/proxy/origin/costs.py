"""Which paths cost most requests to the origin, and why, in bounded memory.

This is Space-Saving (Metwally, Agrawal and El Abbadi), but it drops half of its rows at once, so
that counting is one step in a dict.
"""

import heapq
import logging
import re

from xxhash import xxh32_hexdigest

from hedgecache.metrics import Cost, Counters, OriginCause
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.semantics.cures import ADVICE
from hedgecache.semantics.reasons import Reason

log = logging.getLogger(__name__)

MOST_ROWS = 1024
_REPORTED = 50
_LONGEST_PATH, _END = 1024, 200
_PATH_PARAMETER = re.compile(rb";[^/]*")  # such as ;jsessionid=
_SEMICOLON = ord(";")
_LOOP = Reason.SELF_REDIRECT


class Costs:
    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._rows: dict[Cost, list[int]] = {}
        """For each, the most requests that it can have had, and how many of those are a guess."""
        self._floor = 0
        """The most that a dropped row can have had."""
        self._warned = False

    def count(self, request: Exchange, why: str, cause: OriginCause = "uncacheable") -> None:
        """All that the origin was asked for this request since the last call."""
        asked, request.asked = request.asked, 0
        if not asked:
            return
        self._counters.add("origin_requests", cause, asked)
        path, mark, _ = request.target.partition(b"?")
        cost = request.host, _bounded(path) + mark, why
        if (row := self._rows.get(cost)) is not None:
            row[0] += asked
            return
        if len(self._rows) == MOST_ROWS:
            self._drop_half()
        self._rows[cost] = [self._floor + asked, self._floor]
        if why is _LOOP and not self._warned:
            self._warned = True
            url = (request.host + _bounded(path)).decode("latin-1")
            log.warning("the origin redirects %a to itself. %s", url, ADVICE[why].cure)

    def highest(self) -> dict[Cost, int]:
        """With the requests that each is sure to have had."""
        sure = {cost: most - guessed for cost, (most, guessed) in self._rows.items()}
        return {cost: sure[cost] for cost in heapq.nlargest(_REPORTED, sure, key=sure.__getitem__)}

    def _drop_half(self) -> None:
        self._floor = floor = sorted([row[0] for row in self._rows.values()])[MOST_ROWS // 2]
        self._rows = {cost: row for cost, row in self._rows.items() if row[0] > floor}


def _bounded(path: bytes) -> bytes:
    """Of a very long one, both ends, and between spaces a digest that keeps it from its likes."""
    if _SEMICOLON in path:
        path = _PATH_PARAMETER.sub(b";", path)
    if len(path) <= _LONGEST_PATH:
        return path
    return b" ".join([path[:_END], xxh32_hexdigest(path).encode(), path[-_END:]])
