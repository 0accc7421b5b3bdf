"""An origin's response, with its headers made fit to pass on."""

import time
from collections.abc import Callable

import httpx

from hedgecache.proxy.messages.failure import Failure
from hedgecache.proxy.origin.reader import Reader
from hedgecache.proxy.origin.transport import Source
from hedgecache.semantics.answers import ABOUT_PART, Span
from hedgecache.semantics.fields import format_date, without
from hedgecache.semantics.slices import content_range


class OriginResponse:
    __slots__ = ("_failed", "_source", "fields", "headers", "length", "received", "sent", "status")

    def __init__(self, source: Source, sent: float, failed: Callable[[Exception], Failure]) -> None:
        self._source, self._failed = source, failed
        self.status, self.sent, self.received = source.status, sent, time.time()
        self.fields = fields = source.fields
        length = fields.get(b"content-length", b"")
        self.length = int(length) if length.isdigit() and len(length) < 20 else None
        self.headers = source.headers
        if b"date" not in fields:  # RFC 9110, section 6.6.1
            fields[b"date"] = format_date(int(self.received))
            self.headers.append((b"Date", fields[b"date"]))

    @property
    def phrase(self) -> bytes:
        """The origin's reason phrase, with no control characters, or nothing for the usual one."""
        return self._source.phrase

    def as_whole(self) -> Span | None:
        """Gives a 206 the head of the 200 that it is part of. Returns that part, unless it is all.

        Without a stated length it counts as a part, whose readers check that all of it comes.
        """
        found, stated = content_range(self.fields) if self.status == 206 else None, self.length
        if found is None or stated not in (None, found[1] - found[0]):
            return None
        start, stop, self.length = found
        self.status, self.headers = 200, without(self.headers, ABOUT_PART)
        self._source.phrase = b""
        return None if stated == self.length else (start, stop)

    def take_whole(self) -> bytes | None:
        """The body, if its length was stated and all of it came with the head."""
        return None if self.length is None else self._source.take_whole()

    async def read(self) -> bytes:
        """The next piece of the body as it was sent, or nothing at its end."""
        try:
            return await self._source.read()
        except httpx.TransportError as error:
            raise self._failed(error) from None

    async def write(self, data: bytes) -> None:
        """After a 101, which only the pool carries."""
        assert isinstance(self._source, Reader)
        await self._source.write(data)

    def close(self) -> None:
        self._source.close()
