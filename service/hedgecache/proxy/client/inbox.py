"""A request's body, between the connection that receives it and the proxy that reads it."""

import asyncio
from abc import ABC, abstractmethod

from hedgecache.proxy.messages.exchange import Exchange


class Inbox(ABC):
    # Defaults live on the class, since most requests never change them.
    arrival: asyncio.Future[None] | None = None
    """Set while the proxy waits for the request's body."""
    buffered = 0
    _continued = False
    request: Exchange
    more_body: bool
    _body: list[bytes]

    @abstractmethod
    def inform(self, status: int, lines: bytes) -> None: ...

    @property
    def body_ended(self) -> bool:
        return not self.more_body and not self._body

    def feed(self, data: bytes, more: bool) -> None:
        if data:
            self._body.append(data)
            self.buffered += len(data)
        self.more_body = more
        if self.arrival is not None and not self.arrival.done() and (data or not more):
            self.arrival.set_result(None)

    async def read_body(self) -> bytes:
        if not self._continued and self.more_body and b"expect" in self.request.fields:
            self._continued = True
            self.inform(100, b"")
        if self.more_body and not self._body:
            self.arrival = asyncio.get_running_loop().create_future()
            try:
                await self.arrival
            finally:
                self.arrival = None
        return self._take()

    def _take(self) -> bytes:
        body, self._body, self.buffered = b"".join(self._body), [], 0
        return body
