"""The bodies that one connection has yet to send.

The session keeps `bytes` as they are, but would copy a view, which is mostly of a body that many
readers share. So a view waits here, and is copied only as fast as the client takes it.
"""

import asyncio

import ngh2

from hedgecache.proxy.messages.body import Piece

HIGH_WATER = 2**16
_SMALL = 2**14


class Backlog:
    def __init__(self, session: ngh2.Connection) -> None:
        self._session = session
        self._views: dict[int, tuple[memoryview, bool]] = {}
        self._waiters: dict[int, asyncio.Future[None]] = {}

    def add(self, number: int, data: Piece, end: bool) -> None:
        """More may follow only after `room`."""
        if type(data) is bytes or len(data) <= _SMALL:
            self._session.send_data(number, data, end_stream=end)
        else:
            self._views[number] = memoryview(data), end

    @property
    def large(self) -> bool:
        return bool(self._views) or self._session.queued_body_size() > _SMALL

    def size(self, number: int) -> int:
        held = len(self._views[number][0]) if number in self._views else 0
        return held + self._session.queued_body_size(number)

    async def room(self, number: int) -> None:
        if number in self._views or self._session.queued_body_size(number) > HIGH_WATER:
            self._waiters[number] = sent = asyncio.get_running_loop().create_future()
            await sent

    def release(self, most: int) -> bool:
        """Gives the session what can leave now of a view, taking streams in turn. True if any."""
        session = self._session
        if not self._views or session.remote_window_size <= 0:
            return False
        for number, (view, end) in self._views.items():
            window = session.stream_remote_window_size(number)
            if window > 0 and not session.queued_body_size(number):
                size = min(window, session.remote_window_size, most)
                session.send_data(number, view[:size], end_stream=end and len(view) <= size)
                del self._views[number]
                if len(view) > size:
                    self._views[number] = view[size:], end
                return True
        return False

    def wake(self) -> None:
        if self._waiters:
            for number in [number for number in self._waiters if not self.size(number)]:
                if not (sent := self._waiters.pop(number)).done():
                    sent.set_result(None)

    def drop(self, number: int) -> None:
        self._views.pop(number, None)
        self._waiters.pop(number, None)
