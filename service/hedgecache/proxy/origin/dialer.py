"""Opening a connection to whichever of a name's IP addresses answers."""

import asyncio
import errno
import ipaddress
import resource
import socket
import ssl
from collections.abc import Callable
from itertools import zip_longest

import httpx

from hedgecache.proxy.origin.connection import Connection
from hedgecache.proxy.origin.tls import Tls

RECHECK = 20.0
"""Seconds for which open connections go on without the name being looked up again."""
_HEAD_START = 0.25  # RFC 8305, section 5


class NoDescriptors(httpx.TransportError):
    """Our own limit, which says nothing of the origin."""


class Dialer:
    def __init__(
        self,
        url: httpx.URL,
        server_name: str,
        timeout: float,
        make_room: Callable[[], None],
        path: str = "",
    ) -> None:
        """`make_room` closes connections that can be spared. `path` is that of a Unix socket."""
        self._host = url.raw_host.decode()
        self.port = url.port or (443 if url.scheme == "https" else 80)
        self.server_name = server_name or self._host
        self.named, self._path = not path and not _is_ip(self._host), path
        self.timeout, self._make_room = timeout, make_room
        self._last_good = ""

    async def connect(self, tls: ssl.SSLContext | None) -> Connection:
        try:
            async with asyncio.timeout(self.timeout):
                try:
                    return await self._connect(tls)
                except NoDescriptors:
                    self._make_room()
                await asyncio.sleep(0.005)  # the loop closes them over its next few turns
                return await self._connect(tls)
        except TimeoutError:
            raise httpx.ConnectTimeout(f"no connection in {self.timeout:g} s") from None

    async def resolve(self) -> list[str]:
        """In the order to try them: the last that answered, and then each family in turn."""
        if not self.named:
            return [self._host]
        try:
            loop = asyncio.get_running_loop()
            found = await loop.getaddrinfo(self._host, self.port, type=socket.SOCK_STREAM)
        except OSError as error:
            raise connect_failure(error) from None
        families: dict[int, list[str]] = {}
        for family, *_, address in found:
            families.setdefault(family, []).append(str(address[0]))
        peers = dict.fromkeys(peer for turn in zip_longest(*families.values()) for peer in turn)
        return sorted(filter(None, peers), key=lambda peer: peer != self._last_good)

    async def _connect(self, tls: ssl.SSLContext | None) -> Connection:
        peers = await self.resolve()
        if len(peers) == 1:
            return await self._open(peers[0], tls)
        attempts: set[asyncio.Task[Connection]] = set()
        kind: type[Exception] = httpx.ConnectError
        causes = []
        try:
            while peers or attempts:
                if peers:
                    attempts.add(asyncio.create_task(self._open(peers.pop(0), tls)))
                ended, _ = await asyncio.wait(
                    attempts, timeout=_HEAD_START if peers else None, return_when="FIRST_COMPLETED"
                )
                for attempt in ended:
                    attempts.remove(attempt)
                    if (error := attempt.exception()) is None:
                        self._last_good = attempt.result().peer
                        return attempt.result()
                    causes.append(str(error))
                    kind = NoDescriptors if isinstance(error, NoDescriptors) else kind
        finally:
            for attempt in attempts:
                attempt.cancel()
                attempt.add_done_callback(_discard)
        raise kind("; ".join(dict.fromkeys(causes)))

    async def _open(self, peer: str, tls: ssl.SSLContext | None) -> Connection:
        connection = Connection(peer, None if tls is None else Tls(tls, self.server_name))
        try:
            if self._path:
                await connection.loop.create_unix_connection(lambda: connection, self._path)
            else:
                await connection.loop.create_connection(lambda: connection, peer, self.port)
        except OSError as error:
            raise connect_failure(error) from None
        try:
            fault = await connection.opened
        except asyncio.CancelledError:
            connection.close()
            raise
        if fault:
            raise httpx.ConnectError(fault)
        return connection


def _discard(attempt: asyncio.Task[Connection]) -> None:
    if not attempt.cancelled() and attempt.exception() is None:
        attempt.result().close()


def connect_failure(error: Exception) -> httpx.TransportError:
    """Tells our own lack of descriptors from a fault of the origin's."""
    cause: BaseException | None = error
    while cause is not None and not getattr(cause, "errno", None):
        cause = cause.__cause__ or cause.__context__
    number = getattr(cause, "errno", None)
    if isinstance(error, socket.gaierror):  # which is how a resolver reports a lack of descriptors
        try:
            socket.socket().close()
        except OSError as lack:
            number = lack.errno
    if number == errno.EMFILE:
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        return NoDescriptors(
            f"this worker has used all its {limit} file descriptors:"
            " raise the limit (ulimit -n, or LimitNOFILE)"
        )
    if number == errno.ENFILE:
        return NoDescriptors("the system has no file descriptors left: raise fs.file-max")
    return httpx.ConnectError(str(error) or type(error).__name__)


def _is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
