"""Accepting clients: as many as there are descriptors for, and quickly when a crowd comes.

uvloop's own server can do neither. It accepts one connection each loop turn, and a turn grows with
the number of connections that it serves, so the last of a thousand would wait for many seconds.
"""

import asyncio
import errno
import logging
import socket
import ssl
from contextlib import suppress

from hedgecache.proxy.client.connections import Connections
from hedgecache.proxy.client.http1.connection import Http1Connection
from hedgecache.proxy.client.proxy_protocol import Named, read_header

log = logging.getLogger(__name__)

_GROWTH = 8
"""A turn accepts one more for each so many connections. Taking all would starve other workers."""
_PAUSE = 0.02


class Listener:
    def __init__(
        self, listening: socket.socket, connections: Connections, tls: ssl.SSLContext | None
    ) -> None:
        self.tls = tls
        """For the connections to come."""
        self._socket, self._connections, self._loop = listening, connections, connections.loop
        self._tasks: set[asyncio.Task[None]] = set()
        self._warned = False
        listening.setblocking(False)
        self._listen()

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()

    def _listen(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.add_reader(self._socket.fileno(), self._accept)

    def _accept(self) -> None:
        connections = self._connections
        crowded = connections.room <= 0
        try:
            for _ in range(min(connections.room, 1 + len(connections) // _GROWTH)):
                task = self._loop.create_task(self._open(self._socket.accept()[0]))
                connections.opening += 1
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)
        except OSError as error:  # usually, none is waiting
            crowded = error.errno in (errno.EMFILE, errno.ENFILE)
        if crowded:
            connections.warn_of_crowd()
            self._loop.remove_reader(self._socket.fileno())
            self._loop.call_later(_PAUSE, self._listen)

    async def _open(self, accepted: socket.socket) -> None:
        connections, tls, named = self._connections, self.tls, Named("")
        try:
            with suppress(OSError):  # a failed TLS handshake
                if connections.settings.proxy_protocol:
                    named = await self._named_client(accepted)
                scheme = b"https" if tls or named.tls else b"http"
                await self._loop.connect_accepted_socket(
                    lambda: Http1Connection(connections, scheme, named.address),
                    accepted,
                    ssl=tls,
                    ssl_handshake_timeout=connections.settings.head_timeout if tls else None,
                )
        finally:
            connections.opening -= 1

    async def _named_client(self, accepted: socket.socket) -> Named:
        """A trusted peer must send the header, or its clients could send their own."""
        peer = ""
        try:
            if not self._connections.server.trusts(peer := accepted.getpeername()[0]):
                return Named("")
            async with asyncio.timeout(self._connections.settings.head_timeout):
                return await read_header(accepted)
        except (OSError, ValueError) as error:
            accepted.close()
            if isinstance(error, ValueError) and not self._warned:
                self._warned = True
                log.warning("--proxy-protocol: a connection from %s was closed: %s", peer, error)
            raise ConnectionAbortedError from None
