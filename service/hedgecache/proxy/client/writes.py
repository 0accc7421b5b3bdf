"""Bytes on their way to a client's socket."""

import asyncio
import fcntl
import sys
import termios

_JOINED = 16 * 1024  # up to this, copying a body after its head costs less than a vectored write


def unacknowledged(transport: asyncio.Transport) -> int:
    """The bytes that the system has yet to deliver, or 0 where it does not say."""
    try:
        descriptor = transport.get_extra_info("socket").fileno()
        return int.from_bytes(fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    except (OSError, ValueError, AttributeError):
        return 0


class Writes:
    """Small responses leave together at the end of a loop turn.

    System calls in a row are cheaper than the same calls spread among requests. The flush runs
    before any task that is started after the write, so only closing must ask for it.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiting: dict[asyncio.Transport, bytes] = {}

    def whole(self, transport: asyncio.Transport, head: bytes, body: bytes) -> None:
        if transport.is_closing():
            return
        if transport in self._waiting:  # pipelined: the transport must see these, to push back
            transport.writelines((self._waiting.pop(transport), head, body))
        elif len(body) > _JOINED:
            transport.writelines((head, body))
        else:
            if not self._waiting:
                self._loop.call_soon(self.flush)
            self._waiting[transport] = head + body

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for transport, data in waiting.items():
            if not transport.is_closing():
                transport.write(data)
