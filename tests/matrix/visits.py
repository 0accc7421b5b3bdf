"""One request to a node, over either protocol, and as much of its response as came."""

from collections import defaultdict
from dataclasses import dataclass, field

from tests.matrix.formats import is_login
from tests.support.http2 import Session
from tests.support.wire import Client, Cut, Message

_WINDOW = 2**15
"""Small, so that a pause is felt by the node and not only by the kernel."""


@dataclass
class Visit:
    number: int
    node: str
    protocol: str
    request: Message
    response: Message | None = None
    end: str = "unfinished"
    """Or `whole`, `left` or `cut`."""
    paused: bool = False
    editions: list = field(default_factory=list)
    """Those that it may lawfully be given."""


class Browser:
    """Keeps connections for the next visit, which then trips over any stray byte."""

    def __init__(self, nodes):
        self._nodes, self._idle = nodes, defaultdict(list)

    def close(self):
        for connections in self._idle.values():
            while connections:
                connections.pop().close()

    def make(self, visit, midway=None):
        """`midway` is called after the body's first piece. If it says so, the client leaves."""
        http2, port = visit.protocol != "HTTP/1.1", self._nodes[visit.node].port
        idle, body = self._idle[port, http2], bytearray()
        try:
            connection = idle.pop()
        except IndexError:
            connection = Session(port, window=_WINDOW) if http2 else Client(port)
        try:
            for piece in (_over_http2 if http2 else _over_http1)(connection, visit):
                body += piece
                if midway and midway():
                    visit.end = "left"
                    break
                midway = None
            else:
                visit.end = "whole"
        except (Cut, ConnectionError):
            visit.end = "cut"
        finally:
            if visit.response:
                visit.response.body = bytes(body)
            lasts = visit.end == "whole" and visit.response.get("connection") != "close"
            if lasts and not is_login(visit.request):
                idle.append(connection)
            else:
                connection.reset()


def _over_http1(client, visit):
    request = visit.request
    client.ask(request.target, request.headers, request.method)
    visit.response = response = client.read_head()
    if request.method == "HEAD" or response.status in (204, 304):
        return
    if response.get("content-length") is None:
        yield from client.pieces(response)
    left = int(response.get("content-length") or 0)
    while left:
        if not (piece := client.file.read1(min(left, _WINDOW))):
            raise Cut
        left -= len(piece)
        yield piece


def _over_http2(session, visit):
    request, at_once = visit.request, visit.protocol == "HTTP/2"
    stream = session.request(request.target, request.headers, request.method, at_once)
    if not at_once:
        stream.end()
    visit.response = stream.read_head()
    yield from stream.pieces()
