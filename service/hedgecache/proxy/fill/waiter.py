"""One request's part in a fill, and then the source of its body."""

import asyncio
from typing import TYPE_CHECKING

from hedgecache.proxy.fill.order import Shared
from hedgecache.proxy.messages.body import Body, Pieces

if TYPE_CHECKING:
    from hedgecache.proxy.fill.fill import Fill


class Waiter(Body):
    """It must be closed."""

    __slots__ = ("_arrival", "began", "early", "fill", "late", "leads", "offset")

    def __init__(
        self, fill: "Fill", began: float, arrival: asyncio.Future[None], leads: bool
    ) -> None:
        """`arrival` is set when the fill has a result."""
        self.fill, self.began, self.leads, self.offset = fill, began, leads, 0
        self.early = fill.result is None
        """It was waiting before the response came."""
        self.late = fill.has_body
        """It came when the body was already here, so it is as good as a hit."""
        self._arrival = arrival
        if not self.early:
            self.wake()

    @property
    def whole(self) -> bytes | None:  # type: ignore[override]
        result = self.fill.result
        return result.entry.body if isinstance(result, Shared) else None

    def wake(self) -> None:
        if not self._arrival.done():
            self._arrival.set_result(None)

    def read(self, start: int = 0, stop: int | None = None) -> Pieces:
        self.offset = start
        return self.fill.read(self, stop)

    def close(self) -> None:
        self.fill.leave(self)
