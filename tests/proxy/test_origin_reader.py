"""The reading of a response does not depend on how its bytes are split, and leaves no garbage."""

import asyncio
import gc
import weakref
from types import SimpleNamespace

import httptools
import httpx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hedgecache.metrics import Counters
from hedgecache.proxy.messages.failure import Failure
from hedgecache.proxy.origin.address import Address
from hedgecache.proxy.origin.reader import Reader
from hedgecache.proxy.origin.transport import CHUNKED
from hedgecache.settings.schema import Settings
from tests.curator.waiting import until
from tests.support import slips
from tests.support.feeder import Feeder
from tests.support.origin import Silence, begin, hang_up, in_turn, noise, reply, send
from tests.support.wire import chunk


def splits(data):
    yield [data[at : at + 1] for at in range(len(data))]
    for at in range(len(data)):
        yield data[:at], data[at:]


@pytest.mark.parametrize(
    ("responses", "body", "fate"),
    [
        (slips.CLEAN, b"hello", "reused"),
        (slips.PLAIN, b"hello", "closed"),
        (slips.DOUBTFUL, None, "closed"),
    ],
    ids=["clean", "plain", "doubtful"],
)
def test_the_verdict_is_the_same_wherever_the_bytes_are_split(responses, body, fate):
    for response in responses:
        head = Feeder([response]).head
        for pieces in splits(response):
            read = Feeder(pieces)
            assert (read.head, read.body, read.fate) == (head, body, fate), pieces


_DAMAGE = st.tuples(
    st.integers(0, 120),
    st.integers(0, 2),
    st.sampled_from([b"", *b"\r|\n|\r\n| |\t|:|;|,|0|5|a|\0".split(b"|")]),
)


@settings(max_examples=300)
@given(st.sampled_from([slips.header(b"A: 1"), slips.chunks(slips.CHUNKS)]), st.lists(_DAMAGE))
def test_whatever_llhttp_also_reads_whole_has_the_same_body(response, damage):
    for at, length, insert in damage[:2]:
        response = response[:at] + insert + response[at + length :]
    pieces, ends = [], []
    calls = SimpleNamespace(on_body=pieces.append, on_message_complete=lambda: ends.append(1))
    try:
        httptools.HttpResponseParser(calls).feed_data(response)
    except httptools.HttpParserError:
        ends.clear()
    ours = Feeder([response]).body
    assert ours is None or ends != [1] or ours == b"".join(pieces)


_LOOKALIKES = st.lists(st.sampled_from([b"a", b"\r\n", b"0\r\n\r\n", b"\r\n1\r\n"]), min_size=1)


@settings(max_examples=100)
@given(st.lists(_LOOKALIKES.map(b"".join), min_size=12), st.integers(0, 999), st.booleans())
def test_many_small_chunks_are_read_alike_whatever_they_hold(pieces, cut, excess):
    response = slips.chunks(b"".join(map(chunk, [b"a", b"b", *pieces, b""])))
    response += slips.chunks(slips.CHUNKS) * excess
    read = Feeder([response[: cut % len(response)], response[cut % len(response) :]])
    assert (read.body, read.fate) == (b"ab" + b"".join(pieces), "closed" if excess else "reused")


@pytest.mark.parametrize(
    "endless", [b"\r\n", b"HTTP/1.1 100 X\r\n\r\n", b"HTTP/1.1 200 X\r\nA: b"], ids=ascii
)
def test_a_head_without_end_is_refused(endless):
    assert Feeder([endless * 100] * 1000).fate == "closed"


@pytest.mark.parametrize(("start", "endless"), [(b"5;", b"a"), (b"0\r\n", b"A: b\r\n")])
def test_a_size_line_or_trailers_without_end_are_refused(start, endless):
    assert Feeder([slips.chunks(start), *[endless * 2000] * 100]).fate == "closed"


async def endless_upload():
    yield b"some"
    await asyncio.Event().wait()


ENDINGS = {
    "finished": reply(noise(600_000)),
    "cut": in_turn(begin(), send(chunk(b"some")), hang_up),
    "malformed": send(slips.DOUBTFUL[1]),
    "unanswered": hang_up,
    "silent": Silence(begin(), send(chunk(b"some"))),
    "closed": Silence(begin(), send(chunk(b"some"))),
    "refused upload": Silence(begin({}, 0, 413)),
}


@pytest.mark.parametrize("ending", ENDINGS)
async def test_a_response_and_its_connection_need_no_cycle_collector(
    origin, monkeypatch, stack, ending
):
    parts, begin_reading = [], Reader.__init__

    def watched(reader, connection, *arguments):
        parts.extend(map(weakref.ref, (reader, connection)))
        begin_reading(reader, connection, *arguments)

    async def fetch():
        upload = ([CHUNKED], endless_upload()) if ending == "refused upload" else ([], b"")
        try:
            response = await address.send(b"GET", origin.page(ENDINGS[ending]).encode(), *upload)
            while await response.read() and ending != "closed":
                pass
        except (Failure, httpx.TransportError):
            return False
        response.close()
        return True

    monkeypatch.setattr(Reader, "__init__", watched)
    given = Settings(origin=origin.url, origin_timeout=0.2 if ending == "silent" else 60)
    address = Address(origin.url, given, Counters.zero(given.experts))
    gc.disable()
    stack.callback(gc.enable)
    assert await fetch() == (ending in ("finished", "closed", "refused upload"))
    await until(lambda: parts[0]() is None)
    address.close_idle()
    await until(lambda: parts[1]() is None)
