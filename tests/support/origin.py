"""An origin that each test scripts, path by path. Every connection has a thread."""

import itertools
import random
import socket
import threading
from contextlib import suppress

from tests.support.waiting import PATIENCE
from tests.support.wire import Cut, Wire, chunk, head, with_defaults

FRESH = {"Cache-Control": "max-age=600"}
EXPIRED = FRESH | {"Age": 700, "ETag": '"one"'}

_numbers = itertools.count()


def reply(body=b"hello", headers=FRESH, status=200):
    """A step that reads the request's body and sends a whole response."""

    def step(request, wire):
        wire.read_body(request)
        length = None if status in (204, 304) else len(body)
        start = head(f"HTTP/1.1 {status} X", with_defaults(headers, content_length=length))
        wire.send(start + (body if length and request.method != "HEAD" else b""))

    return step


def send(data):
    """A step that sends just these bytes."""
    return lambda request, wire: wire.send(data)


def begin(headers=FRESH, length=None, status=200):
    """A step that sends a head. Without a length, the body is to follow in chunks."""
    framing = {"Transfer-Encoding": "chunked"} if length is None else {"Content-Length": length}
    return send(head(f"HTTP/1.1 {status} X", headers | framing))


def chunked(body, headers=FRESH):
    """A step that sends a whole response of unknown length."""
    pieces = [chunk(body[start : start + 50_000]) for start in range(0, len(body), 50_000)]
    return in_turn(begin(headers), *map(send, pieces), send(chunk(b"")))


def ranged(body, headers=FRESH, tag='"one"'):
    """A step that serves a file as static servers do: one range of it, or a 304."""
    headers = headers | {"ETag": tag, "Accept-Ranges": "bytes"}

    def step(request, wire):
        if tag and request.get("if-none-match") == tag:
            return reply(b"", headers, 304)(request, wire)
        first, dash, last = (request.get("range") or "").removeprefix("bytes=").partition("-")
        if not dash or "," in last:
            return reply(body, headers)(request, wire)
        start = int(first) if first else max(0, len(body) - int(last))
        part = body[start : int(last) + 1 if first and last else None]
        span = f"{start}-{start + len(part) - 1}" if part else "*"
        said = headers | {"Content-Range": f"bytes {span}/{len(body)}"}
        return reply(part, said, 206 if part else 416)(request, wire)

    return step


def in_turn(*steps):
    """Several steps for one request."""

    def step(request, wire):
        for each in steps:
            each(request, wire)

    return step


def echo(name, headers=FRESH):
    """A step whose body is the value of one request header."""
    return lambda request, wire: reply(str(request.get(name)).encode(), headers)(request, wire)


def noise(size, seed=0):
    """A body in which any misplaced byte shows."""
    return random.Random(seed).randbytes(size)


class Gate:
    """A step that holds a request until the test opens it."""

    def __init__(self, step):
        self._step, self._arrivals, self._open = step, threading.Semaphore(0), threading.Event()

    def __call__(self, request, wire):
        self._arrivals.release()
        self._open.wait(PATIENCE * 2)
        return self._step(request, wire)

    def wait_for(self, requests=1):
        for _ in range(requests):
            assert self._arrivals.acquire(timeout=PATIENCE), "no request reached the origin"

    def open(self):
        self._open.set()


class Silence:
    """A step that, after any others, sends nothing until the proxy closes the connection."""

    def __init__(self, *steps):
        self._step, self.heard = in_turn(*steps), b""
        self.reached, self.released = threading.Event(), threading.Event()

    def __call__(self, request, wire):
        self.reached.set()
        with suppress(ConnectionError):
            self._step(request, wire)
            self.heard = wire.file.read()
        self.released.set()
        raise Cut


def hang_up(request, wire):
    raise Cut


class Page(str):
    """A path. Its requests take its steps in turn, and the last step repeats.

    A step is `step(request, wire)`, called after the head is read. Raising `Cut` hangs up.
    """

    def script(self, *steps):
        self.steps = list(steps)
        return self

    def answer(self, request, wire):
        self.requests.append(request)
        (self.steps.pop(0) if len(self.steps) > 1 else self.steps[0])(request, wire)


class Origin:
    def __init__(self, tls=None, port=0, host="127.0.0.1", path=None):
        family = socket.AF_UNIX if path else socket.AF_INET
        self._listener = socket.create_server(path or (host, port), family=family, backlog=1024)
        self.port = self._listener.getsockname()[1]
        self.url = f"https://localhost:{self.port}" if tls else f"http://{host}:{self.port}"
        self.requests = []
        self.connections = set()
        self._tls, self._pages = tls, {}
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def page(self, *steps, path=None):
        """A new path, which also answers for whatever begins with it."""
        page = Page(path or f"/page-{next(_numbers)}-").script(*steps or [reply()])
        page.requests = []
        self._pages[str(page)] = page
        return page

    def close(self):
        for open_socket in (self._listener, *(wire.socket for wire in list(self.connections))):
            with suppress(OSError):
                open_socket.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def converse(self, wire):
        while True:
            self._answer(wire.read_head(), wire)

    def _accept(self):
        with suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=[connection], daemon=True).start()

    def _serve(self, connection):
        with suppress(OSError, Cut), connection:
            if self._tls:
                connection = self._tls.wrap_socket(connection, server_side=True)
            with Wire(connection) as wire:
                self.connections.add(wire)
                try:
                    self.converse(wire)
                finally:
                    self.connections.discard(wire)

    def _answer(self, request, wire):
        self.requests.append(request)
        paths = [path for path in list(self._pages) if request.target.startswith(path)]
        if paths:
            self._pages[max(paths, key=len)].answer(request, wire)
        else:
            reply(b"no such page", {"Cache-Control": "no-store"}, 404)(request, wire)
