"""What an address needs of a way to reach it. Failures are httpx's transport errors."""

from collections.abc import AsyncIterator, Callable
from typing import Protocol

from hedgecache.semantics.fields import Fields, Headers

CHUNKED = (b"Transfer-Encoding", b"chunked")
IDEMPOTENT = frozenset(b"GET HEAD OPTIONS TRACE PUT DELETE".split())
MAX_IDLE = 30.0
SURELY_OPEN = 0.5
"""No origin closes a connection this soon after a response, unless it says so."""

RequestBody = bytes | AsyncIterator[bytes]
"""A request's. Only plain bytes can be sent twice."""
Informer = Callable[[int, Headers], None]
"""Hears of 1xx responses."""


class Source(Protocol):
    """A response as the origin sent it, but for the slips that were mended."""

    status: int
    phrase: bytes
    """The reason phrase, or nothing for the usual one."""
    headers: Headers
    """Those to pass on: no hop-by-hop ones, and no `Content-Length`."""
    fields: Fields

    async def read(self) -> bytes:
        """The next piece of the body, or nothing at its end."""

    def take_whole(self) -> bytes | None:
        """The body, if all of it came with the head."""

    def close(self) -> None: ...


class Transport(Protocol):
    async def send(
        self,
        method: bytes,
        target: bytes,
        headers: Headers,
        body: RequestBody,
        inform: Informer | None,
    ) -> Source: ...

    def close_idle(self) -> None: ...

    def retire(self) -> None:
        """Use no open connection again."""
