"""Between HTTP/2's lists of fields, and requests and heads (RFC 9113, section 8).

nghttp2 has already refused what is malformed: a name that is no lower-case token, a control in a
value, a space in the path, a connection's own headers, and pseudo-headers missing or out of place.
"""

from hedgecache.memo import Memo
from hedgecache.proxy.client.interface import has_no_body
from hedgecache.proxy.client.requests import MAX_HEAD, MAX_TARGET, read_request
from hedgecache.proxy.messages.exchange import ClientConnection, Exchange
from hedgecache.proxy.messages.head import Head
from hedgecache.semantics.fields import Headers, index
from hedgecache.semantics.urls import normal_host

Field = tuple[bytes, bytes]

_MEANT_FOR_BODIES = frozenset(b"POST PUT PATCH QUERY PROPFIND PROPPATCH REPORT".split())
"""Over HTTP/1.1 these state a length even of 0, or get a 411 (RFC 9110, section 8.6)."""
_FORBIDDEN = frozenset(
    b"connection keep-alive proxy-connection te transfer-encoding upgrade".split()
)


def read_fields(sent: tuple[Field, ...], ended: bool, connection: ClientConnection) -> Exchange:
    """`ended` says that no body follows."""
    fields = dict(sent)
    repeats = len(sent) - len(fields)
    method, target = fields.pop(b":method"), fields.pop(b":path", b"")
    scheme, authority = fields.pop(b":scheme", b"http"), fields.pop(b":authority", b"")
    headers = list(sent[len(sent) - repeats - len(fields) :])
    if repeats:
        fields = index(headers)
        if b"cookie" in fields:  # HTTP/1.1 allows one line: section 8.2.3
            headers = [header for header in headers if header[0] != b"cookie"]
            headers.append((b"cookie", fields[b"cookie"]))
    host = fields.get(b"host")
    if host is None:
        fields[b"host"] = authority
        headers.append((b"host", authority))
    # The listener gives the scheme, since any client could claim another.
    request = read_request(method, target or authority, "2.0", headers, fields, connection)
    if not ended and b"content-length" not in fields:
        request.has_body = True
    elif method in _MEANT_FOR_BODIES and b"content-length" not in fields:
        fields[b"content-length"] = b"0"
        headers.append((b"content-length", b"0"))
    if len(target) > MAX_TARGET:
        request.fault = 414
    elif len(b"".join(fields)) + len(b"".join(fields.values())) + len(target) > MAX_HEAD:
        request.fault = 431
    elif scheme.lower() not in (b"https", b"http") or (
        host and authority and normal_host(authority, connection.scheme) != request.host
    ):
        request.fault = 400
    return request


def _field(line: bytes) -> Field | None:
    """A response line's field, unless HTTP/2 forbids it."""
    name, _, value = line.partition(b":")
    name = name.lower()
    return (name, value.strip(b" \t")) if name and name not in _FORBIDDEN else None


_field_of = Memo(_field, most=4096, longest=300).__getitem__


def fields_of(head: Head, length: int | None) -> Headers:
    lines = head.lines.split(b"\r\n")
    fields = [(b":status", b"%d" % head.status), *filter(None, map(_field_of, lines))]
    if length is not None and not has_no_body(head.status):
        fields.append((b"content-length", b"%d" % length))
    return fields
