"""Undoing the chunked coding (RFC 9112, section 7.1), with the slips whose meaning is plain."""

import re
from functools import partial
from types import SimpleNamespace

import httptools

from hedgecache.proxy.origin.head import MAX_HEAD, Malformed

_PLAIN_SIZE = re.compile(rb"[0-9A-Fa-f]{1,15}\r\n").match
_CLEAN_SIZE = re.compile(rb"[0-9A-Fa-f]+(?:;[!-~]+)?\r\n")
_SIZE = re.compile(rb"[ \t]*+0*([0-9A-Fa-f]{1,15})(?:[; \t][^\r\n]*)?\r?\n")
_CLEAN_TRAILER = re.compile(rb"(?:[!-9;-~]+:[^\r\n]*)?\r\n")
_LIKELY_END = re.compile(rb"(?s).*\r\n(?=[0-9A-Fa-f]{1,15}\r\n)").match
_HEAD = b"HTTP/1.1 200 \r\nTransfer-Encoding: chunked\r\n\r\n"
_MANY = 6


class Dechunker:
    done = mended = False
    whole = False
    """The last chunk has come. Only trailers remain, and they are dropped."""
    excess = False
    """Something came after the end."""
    _left = _trailers = 0
    _unended = _bare = _tried_many = False
    _last = b""

    def __init__(self, length: int | None) -> None:
        """A `length` that the head also states must prove true."""
        self._owed = length
        self._held = bytearray()  # the start of a line

    def feed(self, data: bytes) -> bytes:
        self._tried_many = False
        pieces: list[bytes] = []
        at, end = 0, len(data)
        while at < end and not self.done:
            if not (self._unended or self.whole or self._held):
                at = self._take_clean(data, at, pieces)
                if at == end and self._owed is None:
                    return b"".join(pieces)
                if at == end or self.done:
                    break
            if self._left:
                pieces.append(piece := data[at : at + self._left])
                at += len(piece)
                self._left -= len(piece)
                self._last = piece[-1:]
            elif line_end := data.find(b"\n", at) + 1:
                self._line(b"".join((self._held, data[at:line_end])))
                self._held.clear()
                at = line_end
            else:
                self._held += data[at:]
                at = end
        if len(self._held) + self._trailers > MAX_HEAD:
            raise Malformed("a chunk's size line, or trailers, over 128 KiB")
        self.excess = at < end
        body = b"".join(pieces)
        if self._owed is not None:
            self._owed -= len(body)
            if self._owed < 0 or (self.whole and self._owed):
                raise Malformed("chunks that do not add up to the stated length")
        return body

    def _take_clean(self, data: bytes, at: int, pieces: list[bytes]) -> int:
        """The usual case, quickly: chunks that are clean and wholly here. Returns their end."""
        line, size, taken, begin = b"", 0, 0, at
        while True:
            if not (size and data.startswith(line, at)):  # a run of one size is common
                if (match := _PLAIN_SIZE(data, at)) is None:
                    return at
                line, size = match[0], int(match[0], 16)
            start = at + len(line)
            stop = start + size
            if data[stop : stop + 2] != b"\r\n":
                return at
            at = stop + 2
            if not size:
                self.whole = self.done = True
                return at
            pieces.append(data[start:stop])
            taken += 1
            if taken == 2 and not self._tried_many and len(data) - at > _MANY * (at - begin) // 2:
                self._tried_many = True  # once for a read, since it may scan all of it in vain
                at = _take_many(data, at, pieces)

    def _line(self, line: bytes) -> None:
        if self._unended:
            # Where lines end in CRLF, a chunk that ends in CR before a lone LF was miscounted.
            miscounted = self._last == b"\r" and not self._bare
            if line != b"\r\n" and (line != b"\n" or miscounted):
                raise Malformed("a chunk of another size than it states")
            self._unended = False
            self.mended |= line == b"\n"
        elif self.whole:
            self._trailers += len(line)
            self.done = line in (b"\r\n", b"\n")
            self.mended |= not _CLEAN_TRAILER.fullmatch(line)
        elif size := _SIZE.fullmatch(line):
            self.mended |= not _CLEAN_SIZE.fullmatch(line)
            self._bare, self._left = not line.endswith(b"\r\n"), int(size[1], 16)
            self._unended, self.whole = self._left > 0, self._left == 0
        else:
            raise Malformed(f"the chunk size {line[:40]!r}")


def _take_many(data: bytes, at: int, pieces: list[bytes]) -> int:
    """llhttp is faster at a run of small chunks. Returns their end, or `at` if it has a doubt."""
    if (likely := _LIKELY_END(data, at)) is None:
        return at
    run: list[bytes] = []
    ends: list[None] = []
    calls = SimpleNamespace(on_body=run.append, on_message_complete=partial(ends.append, None))
    parser = httptools.HttpResponseParser(calls)
    try:
        parser.feed_data(_HEAD + data[at : likely.end()])
        if ends:
            return at
        # It cannot say where it is. Only between chunks is this an end, and not more of the body.
        count = len(run)
        parser.feed_data(b"0\r\n\r\n")
    except (httptools.HttpParserError, httptools.HttpParserUpgrade):
        return at
    if not ends or len(run) > count:
        return at
    pieces += run
    return likely.end()
