"""From a parsed head to an exchange, with the checks that the grammar leaves open (RFC 9112)."""

from time import monotonic

from hedgecache.proxy.messages.exchange import ClientConnection, Exchange
from hedgecache.semantics.fields import Fields, Headers, tokens
from hedgecache.semantics.urls import normal_host, split_url

MAX_HEAD = 64 * 1024
MAX_TARGET = 16 * 1024


def read_request(
    method: bytes,
    target: bytes,
    version: str,
    headers: Headers,
    fields: Fields,
    connection: ClientConnection,
) -> Exchange:
    scheme, peer = connection.scheme, connection.peer
    # Two Host lines are joined by a comma, which no host has.
    host = normal_host(fields.get(b"host", b"localhost" if version == "1.0" else b""), scheme)
    request = Exchange(
        method, target, headers, fields, host or b"", scheme, peer, version, monotonic(), target
    )
    if host is None:
        request.fault = 400
    elif target[0] != 47 or method == b"CONNECT":  # a slash
        _read_other_target(request)
    if b"transfer-encoding" in fields:
        request.has_body = True
        chunked = fields[b"transfer-encoding"].lower() == b"chunked"
        if not chunked or version != "1.1" or b"content-length" in fields:
            request.fault = 400
    elif b"content-length" in fields:
        length = fields[b"content-length"]
        if length.isdigit() and len(length) < 20:
            request.has_body = int(length) > 0
        else:
            request.fault = 400
    if b"upgrade" in fields and b"upgrade" in tokens(fields.get(b"connection", b"")):
        plain = method == b"GET" and version == "1.1" and not request.has_body
        request.websocket = plain and fields[b"upgrade"].lower() == b"websocket"
    return request


def refused(status: int, connection: ClientConnection) -> Exchange:
    """Stands for a request whose head could not be read."""
    scheme, peer = connection.scheme, connection.peer
    return Exchange(b"-", b"-", [], {}, b"", scheme, peer, "1.1", monotonic(), b"-", fault=status)


def _read_other_target(request: Exchange) -> None:
    if request.method == b"CONNECT":
        request.fault = 501
    elif absolute := split_url(request.target):
        request.host, request.target = absolute  # it names the site, never where to connect
    elif (request.method, request.target) != (b"OPTIONS", b"*"):
        request.fault = 400
