"""A worker's client connections: their number, their timeouts, and draining them."""

import asyncio
import logging
import resource
import time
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
        self._open: set[Connection] = set()
        self._borrowed = 0
        self._draining = False
        self._descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        # Every client may need a connection to the origin, and every partition has one to Redis.
        self._most = max(8, (self._descriptors - _RESERVED - settings.partitions) // 2)
        self._warned_at = float("-inf")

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
        if time.monotonic() - self._warned_at > 60:
            self._warned_at = time.monotonic()
            log.warning(
                "new clients have to wait: the limit of %d open files (ulimit -n, LimitNOFILE)"
                " allows a worker %d of them",
                *(self._descriptors, self._most),
            )

    def tick(self, seconds: float) -> None:
        """One sweep over all connections costs less than a timer for each."""
        head, client = self.settings.head_timeout, self.settings.client_timeout
        idle = client if self.room > 0 else min(client, _CROWDED_IDLE)
        for connection in list(self._open):
            connection.tick(seconds, head, client, idle)

    async def drain(self) -> None:
        self._draining, deadline = True, time.monotonic() + self.settings.drain_timeout
        for connection in list(self._open):
            connection.retire()
        while (self._open or self.opening) and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        for connection in list(self._open):
            connection.abort()
        await asyncio.sleep(0)
