"""HTTP/1.1 as plain bytes, so that tests see and send exactly what is on the wire."""

import json
import select
import socket
import struct
from dataclasses import dataclass

from tests.support.waiting import PATIENCE


class Cut(Exception):
    """The connection ended within a message."""


@dataclass
class Message:
    line: str
    headers: list[tuple[str, str]]
    body: bytes = b""

    def all(self, name):
        return [value for its, value in self.headers if its.lower() == name.lower()]

    def get(self, name):
        return ", ".join(self.all(name)) if self.all(name) else None

    @property
    def status(self):
        return int(self.line.split()[1])

    @property
    def method(self):
        return self.line.split()[0]

    @property
    def target(self):
        return self.line.split()[1]

    @property
    def cache(self):
        """Our Cache-Status as a dict, such as {"fwd": "uri-miss", "stored": True}."""
        _, *parameters = self.all("cache-status")[-1].split("; ")
        return {name: value or True for name, _, value in (p.partition("=") for p in parameters)}

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def hit(self):
        return "hit" in self.cache


def head(line, headers):
    """`headers` is a dict or a list of pairs. None as a value leaves a header out."""
    pairs = headers.items() if isinstance(headers, dict) else headers
    lines = [line, *(f"{name}: {value}" for name, value in pairs if value is not None), "", ""]
    return "\r\n".join(lines).encode("latin-1")


def with_defaults(headers, **defaults):
    pairs = list(headers.items() if isinstance(headers, dict) else headers or ())
    given = {name.lower().replace("-", "_") for name, _ in pairs}
    missing = [(name, value) for name, value in defaults.items() if name not in given]
    return [(name.replace("_", "-").title(), value) for name, value in missing] + pairs


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


class Wire:
    """Either end of a connection."""

    def __init__(self, connection):
        connection.settimeout(PATIENCE)
        if connection.family != socket.AF_UNIX:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket, self.file = connection, connection.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.file.close()
        self.socket.close()

    def reset(self):
        """Leave at once. A plain close looks like a half-close until the other end writes."""
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()

    def has_news(self, timeout):
        return bool(select.select([self.socket], [], [], timeout)[0])

    def send(self, data):
        self.socket.sendall(data)

    def read(self, size):
        try:
            data = self.file.read(size)
        except ConnectionError:
            raise Cut from None
        if len(data) < size:
            raise Cut
        return data

    def ended(self):
        """Waits for the other end's next move: True if it closes, False if it sends."""
        try:
            return not self.file.peek(1)
        except ConnectionError:
            return True

    def read_head(self):
        line, headers = self._line(), []
        while text := self._line():
            name, _, value = text.partition(":")
            headers.append((name, value.strip(" ")))
        return Message(line, headers)

    def pieces(self, message):
        """The body, as it arrives."""
        if message.get("transfer-encoding"):
            while size := int(self._line(), 16):
                yield self.read(size + 2)[:-2]
            while self._line():  # trailers
                pass
        elif (length := message.get("content-length")) is not None:
            for start in range(0, int(length), 2**20):
                yield self.read(min(2**20, int(length) - start))
        elif message.line.startswith("HTTP/"):
            try:
                yield self.file.read()
            except ConnectionError:
                raise Cut from None

    def read_body(self, message):
        message.body = b"".join(self.pieces(message))
        return message

    def _line(self):
        try:
            line = self.file.readline()
        except ConnectionError:
            raise Cut from None
        if not line.endswith(b"\r\n"):
            raise Cut
        return line[:-2].decode("latin-1")


class Client(Wire):
    def __init__(self, port, tls=None):
        connection = socket.create_connection(("127.0.0.1", port), PATIENCE)
        super().__init__(
            tls.wrap_socket(connection, server_hostname="localhost") if tls else connection
        )

    def ask(self, target, headers=None, method="GET", body=b""):
        """Send a request, without waiting for its response."""
        headers = with_defaults(headers, host="site.test", content_length=len(body) or None)
        self.send(head(f"{method} {target} HTTP/1.1", headers) + body)
        return self

    def response(self, method="GET"):
        message = self.read_head()
        bodiless = method == "HEAD" or message.status < 200 or message.status in (204, 304)
        return message if bodiless else self.read_body(message)

    def get(self, target, headers=None, method="GET", body=b""):
        return self.ask(target, headers, method, body).response(method)
