"""Requests over HTTP/1, read by the real connection from just the reads that a test chooses."""

import asyncio
from contextlib import suppress

import h11
import pytest

from hedgecache.proxy.client.connections import Connections
from hedgecache.proxy.client.http1.connection import Http1Connection
from hedgecache.proxy.client.requests import MAX_HEAD, MAX_TARGET
from hedgecache.proxy.messages.head import Head
from hedgecache.settings.schema import Settings
from tests.fuzz.growth import assert_linear
from tests.fuzz.inputs import Grammar, cut, dripped

SETTINGS = Settings(origin="http://origin.test")
GET = b"GET / HTTP/1.1\r\nHost: a\r\n"
CHUNKED = b"POST /p HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n"
REQUESTS = Grammar(
    [
        GET + b"Accept: */*\r\nReferer: /a\r\nX: 1\r\nCookie: a=1\r\nX: 2\r\n\r\n" + GET + b"\r\n",
        b"PUT http://b/c?d HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\n\r\nhello\r\n"
        + GET
        + b"\r\n",
        CHUNKED + b"2;a=b\r\nhe\r\n003\r\nllo\r\n0\r\nX: 1\r\n\r\n" + GET + b"\r\n",
        b"\r\n\r\nOPTIONS * HTTP/1.0\r\nConnection: keep-alive, x\r\n\r\n" + GET + b"\r\n",
    ],
    b"\r\n|\r\n\r\n|: |,|;|/|%|1\r\na\r\n|0\r\n|x@@: 1\r\n|Cookie: a\r\n|Referer: a\r\n"
    b"|Content-Length: 1\r\n|Transfer-Encoding: chunked\r\n|Connection: close\r\n".split(b"|"),
)


class Peer(asyncio.Transport):
    """Stands on both sides of the connection: as its socket, and as the proxy that answers."""

    def __init__(self):
        super().__init__()
        self.seen, self.closed, self.steps = [], False, 0

    def close(self):
        self.closed = True

    def is_closing(self):
        return self.closed

    def can_write_eof(self):
        return False

    def ignore(self, *_):
        return None

    write = writelines = pause_reading = resume_reading = recall = ignore

    async def serve(self, client):
        request, body = client.request, []
        while not request.fault and not client.body_ended:
            self.steps += 1
            body.append(await client.read_body())
        self.steps += 1
        read = (request.method, request.target, request.headers, b"".join(body))
        self.seen.append("refused" if request.fault else read)
        client.send_whole(Head(200, b"", 0), b"")

    async def settle(self):
        before = None
        while before != self.steps:
            before = self.steps
            for _ in range(2):
                await asyncio.sleep(0)


@pytest.fixture(scope="module")
def read():
    """The requests in these reads. If `paced`, the proxy has its turn after each."""

    async def run(pieces, paced):
        peer = Peer()
        connection = Http1Connection(Connections(peer, SETTINGS), b"http")
        connection.connection_made(peer)
        for piece in pieces:
            connection.data_received(piece)
            if paced:
                await peer.settle()
        await peer.settle()
        connection.connection_lost(None)
        await peer.settle()
        return peer.seen

    loop = asyncio.new_event_loop()
    yield lambda pieces, paced=False: loop.run_until_complete(run(pieces, paced))
    loop.close()


def by_h11(data):
    """The bodies of as many requests as it can read."""
    bodies = []
    with suppress(h11.RemoteProtocolError):
        while data := data.lstrip(b"\r\n"):
            parser, body = h11.Connection(h11.SERVER), b""
            parser.receive_data(data)
            while not isinstance(event := parser.next_event(), h11.EndOfMessage):
                if event is h11.NEED_DATA:
                    return bodies
                body += getattr(event, "data", b"")
            bodies.append(body)
            data = parser.trailing_data[0]
    return bodies


def test_the_samples_are_read_whole(read):
    bodies = [[body for *_, body in read([sample])] for sample in REQUESTS.samples]
    assert bodies == [[b"", b""], [b"hello", b""], [b"hello", b""], [b"", b""]]


def test_requests_are_the_same_however_they_are_cut_and_end_where_h11_says(read, draws):
    for rng in draws(500):
        data = REQUESTS.damaged(rng)
        whole = read([data])
        for pieces, paced in (dripped(data), False), (cut(data, rng), True):
            assert read(pieces, paced) == whole, pieces
        for ours, body in zip(whole, by_h11(data), strict=False):
            assert ours == "refused" or ours[-1] == body, data


@pytest.mark.parametrize("over", [0, 1])
def test_a_limit_is_the_same_wherever_its_last_bytes_are_cut(read, over):
    for start, end in [
        ((GET + b"X: ").ljust(MAX_HEAD + over, b"a"), b"\r\n\r\n"),
        (b"GET " + b"/" * (MAX_TARGET + over), b" HTTP/1.0\r\n\r\n"),
        (CHUNKED + b"0;".ljust(8190 + over, b"a"), b"\r\n\r\n"),
    ]:
        for pieces in [start + end], [start[:-2], *dripped(start[-2:] + end)]:
            assert [seen == "refused" for seen in read(pieces)] == [over]


def connection_names_all(size):
    names = [b"%x" % number for number in range(size // 11)]
    return GET + b":\r\n".join(names) + b":\r\nConnection: " + b",".join(names) + b"\r\n\r\n"


LONG_LINES = [
    (b"", b"\r\n", GET + b"\r\n"),
    (b"", b"G", b""),
    (GET + b"X: ", b"a", b"\r\n\r\n"),
    (GET, b"x@@:\r\n", b"\r\n"),
]
REPEATS = [
    *((GET, line, b"\r\n") for line in (b"X: 1\r\n", b"Cookie: a\r\n", b"Referer: a\r\n")),
    (GET + b"Upgrade: a\r\nConnection: ", b"@@,", b"\r\n\r\n"),
    connection_names_all,
    (b"", GET + b"\r\n", b""),
    (b"", b"\r\n\r\n" + CHUNKED + b"0\r\n\r\n", b""),
    (CHUNKED, b"1\r\na\r\n", b"0\r\n\r\n"),
    (CHUNKED + b"0\r\n", b"X: 1\r\n", b"\r\n"),
]


def test_the_work_is_linear_in_one_read(read, draws):
    drawn = [REQUESTS.family(rng) for rng in draws(60)]
    assert_linear(read, LONG_LINES + REPEATS + drawn, 60_000, lambda data: [data])


def test_the_work_is_linear_a_byte_at_a_time(read, draws):
    assert_linear(read, LONG_LINES, 60_000, dripped)
    chunk_lines = [(CHUNKED + b"1;", b"a", b"\r\n"), (CHUNKED + b"0\r\nX:", b"a", b"\r\n")]
    drawn = [REQUESTS.family(rng) for rng in draws(15)]
    assert_linear(read, chunk_lines + drawn, 8000, dripped)
