"""Whether the origins take connections. Workers learn that only from a request that misses."""

import asyncio
import math
import time

import httpx

from hedgecache.proxy.origin.dialer import Dialer, NoDescriptors
from hedgecache.settings.schema import Settings

_PAUSE = 2.0
_PATIENCE = 3.0
"""The status page must have its answer before it gives up."""


class Reach:
    def __init__(self) -> None:
        self._lock, self._checked_at = asyncio.Lock(), -math.inf
        self._found: dict[str, bool] = {}

    async def check(self, settings: Settings) -> dict[str, bool]:
        """It connects and sends nothing. Those who ask within a pause share one check."""
        async with self._lock:
            if time.monotonic() - self._checked_at > _PAUSE:
                urls = sorted(
                    {url for rules in (settings, *settings.rules) for url in rules.origin}
                )
                timeout = min(_PATIENCE, settings.connect_timeout)
                answers = await asyncio.gather(*[_connects(url, timeout) for url in urls])
                self._found = dict(zip(urls, answers, strict=True))
                self._checked_at = time.monotonic()
            return self._found


async def _connects(url: str, timeout: float) -> bool:
    try:
        (await Dialer(httpx.URL(url), "", timeout, lambda: None).connect(None)).close()
    except httpx.TransportError as error:
        return isinstance(error, NoDescriptors)
    return True
