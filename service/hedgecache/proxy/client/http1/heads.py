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


def _run(run: bytes) -> tuple[Headers, Fields]:
    """The headers of several lines. Requests edit theirs, so each takes a copy."""
    lines = run.split(b"\r\n")[1:]
    sent, lowered = zip(*map(_parse_line, lines), strict=False) if lines else ((), ())
    return list(sent), dict(lowered)


_parse_line = Memo(_line, most=4096, longest=300).__getitem__
_parse_run = Memo(_run, most=256, longest=1500).__getitem__


def read_head(head: bytes, connection: ClientConnection) -> Exchange:
    """`head` lacks its last two line ends."""
    if len(head) > MAX_TARGET and (status := oversize(head)):
        return refused(status, connection)
    start = _START(head)
    if start is None:
        return refused(400, connection)
    # From the cookies on, the lines are one visitor's own.
    own = head.rfind(b"\r\nCookie: ")
    try:
        headers, fields = _parse_run(head[start.end() : None if own < 0 else own])
        headers, fields = headers.copy(), fields.copy()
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


def oversize(head: bytes) -> int:
    """The status for a head, or the start of one, that is beyond a limit."""
    words = head[: MAX_HEAD + 1].partition(b"\r\n")[0].split(b" ", 2)
    if len(words) > 1 and len(words[1]) > MAX_TARGET:
        return 414
    return 431 if len(head) > MAX_HEAD else 0


def hopeless(head: bytes, checked: int) -> int:
    """The status for an unfinished head that is past mending. `checked` bytes were fine."""
    bare = head.count(b"\n", checked) != head.count(b"\r\n", max(0, checked - 1))
    if bare or (checked < 32 and head != b"\r" and not _BEGINNING(head[:32])):
        return 400
    return oversize(head) if len(head) > MAX_TARGET else 0
