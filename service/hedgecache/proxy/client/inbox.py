"""A request's body, between the connection that receives it and the proxy that reads it."""

import asyncio
from abc import ABC, abstractmethod

from hedgecache.proxy.messages.exchange import Exchange


class Inbox(ABC):
    # Defaults live on the class, since most requests never change them.
    arrival: asyncio.Future[None] | None = None
    """Set while the proxy waits for the request's body."""
    _continued = False
    request: Exchange
    more_body: bool
    _body: bytearray

    @abstractmethod
    def inform(self, status: int, lines: bytes) -> None: ...

    @property
    def body_ended(self) -> bool:
        return not self.more_body and not self._body

    def feed(self, data: bytes, more: bool) -> None:
        self._body += data
        self.more_body = more
        if self.arrival is not None and not self.arrival.done() and (data or not more):
            self.arrival.set_result(None)

    async def read_body(self) -> bytes:
        await self._await_body()
        return self._take()

    async def _await_body(self) -> None:
        if not self._continued and self.more_body and b"expect" in self.request.fields:
            self._continued = True
            self.inform(100, b"")
        if self.more_body and not self._body:
            self.arrival = asyncio.get_running_loop().create_future()
            try:
                await self.arrival
            finally:
                self.arrival = None

    def _take(self) -> bytes:
        body, self._body = bytes(self._body), bytearray()
        return body
