"""All that the proxy knows of a client, whatever its HTTP version, and all that it offers one."""

from typing import Protocol

from hedgecache.proxy.cache.hot import Repeat
from hedgecache.proxy.messages.body import Piece
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.origin.origins import Caller


class Client(Caller, Protocol):
    """One request, its body, and the way back. If the client leaves, its task is cancelled."""

    request: Exchange

    def send_whole(self, head: Head, body: bytes) -> None:
        """The whole response. Otherwise it is a head, any bytes, and `end` or `break_off`."""

    def send_head(self, head: Head) -> None: ...

    async def send_bytes(self, data: Piece) -> None:
        """Waits while the client is behind."""

    def end(self) -> None: ...

    def break_off(self) -> None:
        """End so that the client can tell that the response is not whole."""


class Server(Protocol):
    def trusts(self, peer: str) -> bool: ...
    def recall(self, request: Exchange) -> Repeat | None: ...
    async def serve(self, client: Client) -> None: ...


def has_no_body(status: int) -> bool:
    return status < 200 or status == 204 or status == 304
