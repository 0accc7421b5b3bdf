"""The origin's response, on its way to one reader."""

import asyncio
from contextlib import suppress

import httpx

from hedgecache.proxy.messages.body import Stream
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.messages.response import Forward, Response
from hedgecache.proxy.origin.origins import Caller
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.semantics.answers import Span


def relayed(
    response: OriginResponse,
    forward: Forward,
    detail: str,
    caller: Caller | None = None,
    span: Span | None = None,
) -> Response:
    head = Head(response.status, response.headers, response.length, response.phrase)
    body = _Tunnel(response, caller) if response.status == 101 and caller else Relay(response, span)
    return Response(head, body, "bypass", forward, response.status, detail)


class Relay(Stream):
    __slots__ = ("_response",)

    def __init__(self, response: OriginResponse, span: Span | None = None) -> None:
        """With a `span`, the origin sends only that part."""
        self._response, self._piece = response, b""
        self.offset, self.stop = span or (0, None)
        self.whole = None if span else response.take_whole()

    async def more(self) -> bytes:
        return await self._response.read()

    def close(self) -> None:
        self._response.close()


class _Tunnel(Relay):
    """After a 101, the two bodies are the raw bytes of each direction."""

    __slots__ = ("_sending",)

    def __init__(self, response: OriginResponse, caller: Caller) -> None:
        super().__init__(response)
        self._sending = asyncio.create_task(_send_on(caller, response))

    def close(self) -> None:
        self._sending.cancel()
        super().close()


async def _send_on(caller: Caller, tunnel: OriginResponse) -> None:
    with suppress(httpx.TransportError, asyncio.CancelledError):
        while not caller.body_ended:
            await tunnel.write(await caller.read_body())
