"""Finding the end of an HTTP/1 request's body, strictly (RFC 9112, sections 6 and 7.1)."""

import re
from typing import Protocol

from hedgecache.proxy.client.requests import MAX_HEAD
from hedgecache.proxy.messages.exchange import Exchange

_TEXT = rb"[\t -~\x80-\xff]*"
_SIZE = re.compile(rb"([0-9A-Fa-f]{1,16})(?:;%b)?" % _TEXT).fullmatch
_TRAILER = re.compile(rb"[!-9;-~]+:%b" % _TEXT).fullmatch
_STRAY = re.compile(rb"\r[^\n]|(?<!\r)\n").search
_LONGEST_LINE = 8192


class Framing(Protocol):
    ended: bool

    def take(self, data: bytes, offset: int) -> tuple[bytes, int]:
        """The body's bytes in `data`, and how far it has read. Bad framing is a ValueError."""


class _Counted:
    def __init__(self, left: int) -> None:
        self.ended, self._left = False, left

    def take(self, data: bytes, offset: int) -> tuple[bytes, int]:
        piece = data[offset : offset + self._left]
        self._left -= len(piece)
        self.ended = not self._left
        return piece, offset + len(piece)


class _Chunked:
    def __init__(self) -> None:
        self.ended = False
        self._left = 0
        self._after_chunk = False
        self._line = bytearray()  # as much as has come of one
        self._trailers = -1  # their size, once they have begun. They must not pass for headers

    def take(self, data: bytes, offset: int) -> tuple[bytes, int]:
        pieces = []
        while offset < len(data) and not self.ended:
            if self._left:
                pieces.append(data[offset : offset + self._left])
                self._left -= len(pieces[-1])
                offset += len(pieces[-1])
                continue
            end = data.find(b"\n", offset, offset + _LONGEST_LINE) + 1 or len(data)
            line, before = self._line, len(self._line)
            line += data[offset:end]
            offset = end
            if len(line) > _LONGEST_LINE or _STRAY(line, max(0, before - 1)):
                raise ValueError
            if line.endswith(b"\n"):
                self._read_line(bytes(line[:-2]))
                line.clear()
        return b"".join(pieces), offset

    def _read_line(self, line: bytes) -> None:
        if self._trailers >= 0:
            self._trailers += len(line)
            self.ended = not line
            good = self._trailers <= MAX_HEAD and (not line or _TRAILER(line))
        elif self._after_chunk:
            self._after_chunk, good = False, not line
        elif good := _SIZE(line):
            self._left = int(good[1], 16)
            self._after_chunk, self._trailers = True, -1 if self._left else 0
        if not good:
            raise ValueError


def framing_of(request: Exchange) -> Framing:
    if request.websocket:
        return _Counted(2**63)
    length = request.fields.get(b"content-length")
    return _Counted(int(length)) if length else _Chunked()
