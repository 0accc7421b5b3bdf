"""Bytes on their way to a client's socket."""

import asyncio
import fcntl
import socket
import sys
import termios
from contextlib import suppress

from hedgecache.proxy.messages.body import Piece

LEAST, _MOST = 2**15, 2**20
"""The sizes of a write that copies."""
_JOINED = 16 * 1024  # up to this, copying a body after its head costs less than a vectored write


def unacknowledged(transport: asyncio.Transport) -> int:
    """The bytes that the system has yet to deliver, or 0 where it does not say."""
    try:
        descriptor = transport.get_extra_info("socket").fileno()
        return int.from_bytes(fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    except (OSError, ValueError, AttributeError):
        return 0


class Gauge:
    """Sizes the writes that copy, as TLS and HTTP/2 do. A stalled client keeps the last of them.

    Large writes are cheaper, but TLS never shrinks its buffer, so a client earns them by reading.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        self.written = self._capacity = self._measured_at = 0
        self._transport = transport
        transport.set_write_buffer_limits(1)

    def size(self) -> int:
        """Beyond the least, no more than the system will take at once."""
        if (earned := min(self.written // 64, _MOST)) <= LEAST:
            return LEAST
        if self.written > self._measured_at * 2:  # seldom, since it costs as much as a small hit
            self._measured_at = self.written
            with suppress(OSError, ValueError, AttributeError):
                ours = self._transport.get_extra_info("socket")
                self._capacity = ours.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) * 7 // 8
        return max(LEAST, min(earned, self._capacity - unacknowledged(self._transport)))

    def split(self, data: Piece) -> tuple[Piece, Piece]:
        """What to write now, and the rest."""
        size, view = min(self.size(), len(data)), memoryview(data)
        self.written += size
        return view[:size], view[size:] or b""


class Writes:
    """Small responses leave together at the end of a loop turn.

    System calls in a row are cheaper than the same calls spread among requests. The flush runs
    before any task that is started after the write, so only closing must ask for it.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiting: dict[asyncio.Transport, bytes] = {}

    def whole(self, transport: asyncio.Transport, head: bytes, body: Piece) -> None:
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
