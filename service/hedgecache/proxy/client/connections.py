"""A worker's client connections: their number, their timeouts, and draining them."""

import asyncio
import logging
import resource
import time
from collections.abc import Callable
from typing import Protocol

from hedgecache.proxy.client.interface import Server
from hedgecache.proxy.client.writes import Writes
from hedgecache.settings.schema import Settings

log = logging.getLogger(__name__)

RETIRING_GRACE = 0.5
"""Lets a request that is already on the wire arrive, before an idle connection is closed."""
LINGER = 2.0
"""Closing on unread input sends a reset, which can destroy the response."""
_RESERVED = 100
"""Descriptors for logs, health checks, checkpoints and fills that have no client."""
_CROWDED_IDLE = 1.0
"""While clients wait to be accepted, an idle connection is kept only this long."""
_MOST_STALLED = 512
"""HTTP/2 streams in mid-response, since the source of each may hold a few hundred KiB."""


class Connection(Protocol):
    def tick(self, seconds: float, head_timeout: float, client_timeout: float, idle: float) -> None:
        """Enforce the timeouts. `idle` is how long it may stay open between requests."""

    def retire(self) -> None:
        """Finish what is under way, and close."""

    def abort(self) -> None: ...


class Connections:
    def __init__(self, server: Server, settings: Settings) -> None:
        self.server, self.settings = server, settings
        self.loop = asyncio.get_running_loop()
        self.writes = Writes()
        self.opening = 0
        """Accepted, but not yet through the TLS handshake."""
        self.stalled: list[tuple[list[int], Callable[[list[int]], None]]] = []
        """In a tick, each connection adds the stalled streams that it could lose, and how."""
        self._open: set[Connection] = set()
        self._borrowed = 0
        self._draining = False
        self._descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        # Every client may need a connection to the origin, and every partition has one to Redis.
        self._most = max(8, (self._descriptors - _RESERVED - settings.partitions) // 2)
        self._warned_at: dict[str, float] = {}

    def __len__(self) -> int:
        return len(self._open)

    @property
    def room(self) -> int:
        return self._most - len(self._open) - self.opening - self._borrowed // 2

    def borrow(self) -> bool:
        """A descriptor for one more stream of a connection, unless new clients may need it."""
        spare = self.room > self._most // 4
        self._borrowed += spare
        return spare

    def give_back(self) -> None:
        self._borrowed -= 1

    def add(self, connection: Connection) -> None:
        self._open.add(connection)
        if self._draining:
            connection.retire()

    def remove(self, connection: Connection) -> None:
        self._open.discard(connection)

    def warn_of_crowd(self) -> None:
        self._warn(
            f"new clients have to wait: the limit of {self._descriptors} open files"
            f" (ulimit -n, LimitNOFILE) allows a worker {self._most} of them"
        )

    def _warn(self, text: str) -> None:
        if time.monotonic() - self._warned_at.get(text, float("-inf")) > 60:
            self._warned_at[text] = time.monotonic()
            log.warning("%s", text)

    def tick(self, seconds: float) -> None:
        """One sweep over all connections costs less than a timer for each."""
        head, client = self.settings.head_timeout, self.settings.client_timeout
        idle = client if self.room > 0 else min(client, _CROWDED_IDLE)
        for connection in list(self._open):
            connection.tick(seconds, head, client, idle)
        self._shed_stalled()

    def _shed_stalled(self) -> None:
        """Each connection may keep an equal share. What one does not need goes to the others."""
        stalled, self.stalled, room = self.stalled, [], _MOST_STALLED
        stalled.sort(key=lambda each: len(each[0]), reverse=True)
        while stalled:
            share = room // len(stalled)
            streams, shed = stalled.pop()
            room -= min(share, len(streams))
            if len(streams) > share:
                self._warn(
                    f"over {_MOST_STALLED} HTTP/2 streams are not being read: resetting some"
                )
                shed(streams[: len(streams) - share])

    async def drain(self) -> None:
        self._draining, deadline = True, time.monotonic() + self.settings.drain_timeout
        for connection in list(self._open):
            connection.retire()
        while (self._open or self.opening) and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        for connection in list(self._open):
            connection.abort()
        await asyncio.sleep(0)
