"""A response on its way to a client: a head, and a source of its body."""

from collections.abc import AsyncGenerator, Container
from dataclasses import dataclass

from hedgecache.metrics import Outcome
from hedgecache.proxy.cache.hot import Copy
from hedgecache.proxy.messages.head import Head
from hedgecache.semantics.fields import Headers
from hedgecache.store.entry import Entry

WHOLE = 2**20
"""The most that is written without waiting for the client to take any of it."""


class Body:
    """A body in memory. The subclasses read theirs from Redis, a fill or the origin."""

    __slots__ = ("whole",)

    def __init__(self, whole: bytes | None) -> None:
        self.whole = whole
        """All of it, if that is at hand."""

    async def read(self, start: int = 0, stop: int | None = None) -> AsyncGenerator[bytes, None]:
        """Spans must be read in ascending order. Raises `OriginError` if the body is cut."""
        assert self.whole is not None
        stop = len(self.whole) if stop is None else stop
        view = memoryview(self.whole)[:stop]
        for offset in range(start, stop, WHOLE):
            yield view[offset : offset + WHOLE]  # type: ignore[misc]

    def close(self) -> None:
        """Frees what it holds, whether or not it was read. Delivery calls this."""


EMPTY = Body(b"")


@dataclass(slots=True)
class Response:
    head: Head
    body: Body
    outcome: Outcome
    cache_status: str
    """The parameters of our `Cache-Status` (RFC 9211), but for the detail."""
    detail: str = ""
    entry: Entry | None = None
    """The entry that it stands for, which gives its `Age`."""
    unconditional: bool = False
    """The client's conditions and ranges are yet to be applied: the origin saw none of them."""
    coding: bytes = b""
    """Set if the body has a content coding that is ours to change."""
    copy: Copy | None = None
    """For a fresh hit, its copy in the hot tier, where what the filters make of it is memoised."""

    partial: bool = False
    """Its body has only the bytes that the client's range needs."""

    def changed(self, head: Head, body: Body | None = None) -> "Response":
        return Response(
            head,
            body or self.body,
            self.outcome,
            self.cache_status,
            self.detail,
            self.entry,
            self.unconditional,
            self.coding,
            self.copy,
            self.partial,
        )

    def edited(self, drop: Container[bytes] = (), add: Headers | None = None) -> "Response":
        """With the same status and body."""
        return self.changed(self.head.edited(drop, add or [], self.head.length))
