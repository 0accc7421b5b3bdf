"""The last hour of a node's figures, so that the status page opens with its charts drawn."""

import asyncio
import json
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

from hedgecache.admin.stats import Figures
from hedgecache.metrics import Report, Totals
from hedgecache.settings.schema import Settings

_PAUSE = 2
_DENSE, _KEPT = 120, 3600
_SPARSE_STEP = 10
_CHARTED = ("requests", "origin", "policy", "uploads", "health")

Collect = Callable[[], Awaitable[tuple[Totals, list[Report]]]]


class History:
    def __init__(self, collect: Collect, settings: Settings) -> None:
        self._collect, self._settings = collect, settings
        self._sparse: deque[tuple[float, str]] = deque()
        self._dense: deque[tuple[float, str]] = deque()

    async def record(self) -> None:
        while True:
            stats = Figures(self._settings, *await self._collect()).as_json()
            self.add(time.monotonic(), {name: stats[name] for name in _CHARTED})
            await asyncio.sleep(_PAUSE)

    def add(self, now: float, stats: dict[str, Any]) -> None:
        sparse, dense = self._sparse, self._dense
        dense.append((now, json.dumps(stats, separators=(",", ":"))))
        while dense[0][0] < now - _DENSE:
            reading = dense.popleft()
            if not sparse or reading[0] >= sparse[-1][0] + _SPARSE_STEP:
                sparse.append(reading)
        while sparse and sparse[0][0] < now - _KEPT:
            sparse.popleft()

    def as_json(self) -> str:
        now, readings = time.monotonic(), (*self._sparse, *self._dense)
        rows = [f'{{"age":{now - when:.3f},"stats":{stats}}}' for when, stats in readings]
        return f"[{','.join(rows)}]"
