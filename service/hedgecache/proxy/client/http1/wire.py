"""A response as HTTP/1.1's bytes."""

from http import HTTPStatus

from hedgecache.proxy.client.interface import has_no_body
from hedgecache.proxy.messages.head import Head

_PHRASES = {status.value: status.phrase.encode() for status in HTTPStatus}
_STATUS_LINES = {n: b"HTTP/1.1 %d %b\r\n" % (n, _PHRASES.get(n, b"")) for n in range(100, 1000)}


def frame(head: Head, framing: bytes = b"") -> bytes:
    status = head.status
    start = b"HTTP/1.1 %d %b\r\n" % (status, head.phrase) if head.phrase else _STATUS_LINES[status]
    if head.length is None or has_no_body(status):
        return b"%b%b%b\r\n" % (start, head.lines, framing)
    return b"%b%bContent-Length: %d\r\n%b\r\n" % (start, head.lines, head.length, framing)
