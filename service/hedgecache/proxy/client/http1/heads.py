"""Reading an HTTP/1 request's head, strictly (RFC 9112, sections 3 and 5).

llhttp knows a fixed list of methods, refuses a target with raw UTF-8, and cannot be made to stop
between pipelined requests. And a call for each header costs more than remembering whole lines,
most of which all browsers share, and the runs of them that a page's assets share.
"""

import re

from hedgecache.memo import Memo
from hedgecache.proxy.client.requests import MAX_HEAD, MAX_TARGET, read_request, refused
from hedgecache.proxy.messages.exchange import ClientConnection, Exchange
from hedgecache.semantics.fields import Fields, Headers, index

_TOKEN = rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+"
_START = re.compile(rb"(%b) ([!-~\x80-\xff]+) HTTP/(\d\.\d)(?=\r\n|\Z)" % _TOKEN).match
_BEGINNING = re.compile(rb"%b(?: |$)" % _TOKEN).match
_BLANK_LINES = re.compile(rb"(?:\r\n)*+")
_NAME = re.compile(_TOKEN).fullmatch
_CONTROLS = bytes([*range(9), *range(10, 32), 127])
_VERSIONS = {b"1.1": "1.1", b"1.0": "1.0"}

Header = tuple[bytes, bytes]


def _line(line: bytes) -> tuple[Header, Header]:
    """Its header: as it was sent, and with its name in lower case."""
    name, colon, value = line.partition(b":")
    if not colon or not _NAME(name) or len(value.translate(None, _CONTROLS)) < len(value):
        raise ValueError
    value = value.strip(b" \t")
    return (name, value), (name.lower(), value)


def _lines(text: bytes) -> tuple[Headers, Fields]:
    """Each of them follows its line break."""
    parsed = [*map(_parse_line, text.split(b"\r\n")[1:])]
    return [sent for sent, _ in parsed], {name: value for _, (name, value) in parsed}


def _run(run: bytes) -> tuple[Headers, Fields]:
    """The Referer changes with every page, but what is on either side of it does not."""
    if (start := run.find(b"\r\nReferer: ")) < 0:
        return _lines(run)
    line = run[start + 2 :].partition(b"\r\n")[0]
    before, after = _parse_lines(run[:start]), _parse_lines(run[start + 2 + len(line) :])
    header, (name, value) = _parse_line(line)
    return [*before[0], header, *after[0]], {**before[1], name: value, **after[1]}


_parse_line = Memo(_line, most=4096, longest=300).__getitem__
_parse_lines = Memo(_lines, most=128, longest=1000).__getitem__
_parse_run = Memo(_run, most=128, longest=1500).__getitem__


def read_head(head: bytes, connection: ClientConnection) -> Exchange:
    """`head` lacks its last two line ends."""
    if len(head) > MAX_TARGET and (status := _oversize(head)):
        return refused(status, connection)
    start = _START(head)
    if start is None:
        return refused(400, connection)
    # From the cookies on, the lines are one visitor's own.
    own = head.rfind(b"\r\nCookie: ")
    try:
        headers, fields = _parse_run(head[start.end() : None if own < 0 else own])
        headers, fields = headers.copy(), fields.copy()  # a request edits its own
        if own >= 0:
            for line in head[own + 2 :].split(b"\r\n"):
                header, (name, value) = _parse_line(line)
                headers.append(header)
                fields[name] = value
    except ValueError:
        return refused(400, connection)
    if len(fields) < len(headers):
        fields = index(headers)
    method, target, version = start.groups()
    request = read_request(
        method, target, _VERSIONS.get(version, "1.0"), headers, fields, connection
    )
    if version not in _VERSIONS:
        request.fault = 505
    return request


def _oversize(head: bytes) -> int:
    """The status for a head, or the start of one, that is beyond a limit."""
    words = head[: MAX_HEAD + 1].partition(b"\r\n")[0].split(b" ", 2)
    if len(words) > 1 and len(words[1]) > MAX_TARGET:
        return 414
    return 431 if len(head) > MAX_HEAD else 0


class Unfinished:
    """Gathers a head that comes in pieces, or after blank lines (section 2.2)."""

    fault = 0
    """The status for one that is past mending."""
    _target = 0  # where it starts

    def __init__(self) -> None:
        self._held = bytearray()

    def take(self, data: bytes, offset: int) -> tuple[bytes | None, int]:
        """The head once it is whole, and how far `data` has been read."""
        held = self._held
        if held == b"\r" and data[offset] == 10:
            held.clear()
            offset += 1
        if not held and (blank := _BLANK_LINES.match(data, offset)):
            offset = blank.end()
        before, seam = len(held), held[-3:]
        if (end := (seam + data[offset : offset + 3]).find(b"\r\n\r\n")) >= 0:
            end += offset - len(seam)
        elif (end := data.find(b"\r\n\r\n", offset)) < 0:
            held += data[offset:]
            self.fault = self._check(before)
            return None, len(data)
        return bytes(held + data[offset : end + 4])[:-4], end + 4

    def _check(self, before: int) -> int:
        """It reads the first `before` bytes again only at a limit."""
        held = self._held
        bare = held.count(b"\n", before) != held.count(b"\r\n", max(0, before - 1))
        if bare or (before < 32 and held and held != b"\r" and not _BEGINNING(held[:32])):
            return 400
        self._target = self._target or held.find(b" ", before) + 1
        if before <= self._target + MAX_TARGET < len(held) or len(held) > MAX_HEAD + 3:
            return _oversize(bytes(held))
        return 0
