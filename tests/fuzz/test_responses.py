"""An origin's responses over HTTP/1: heads, lengths and chunks."""

from tests.fuzz.growth import assert_linear
from tests.fuzz.inputs import Grammar, cut, dripped
from tests.support import slips
from tests.support.feeder import Feeder
from tests.support.slips import OK, chunks

RESPONSES = Grammar(
    [*slips.CLEAN * 4, *slips.PLAIN, *slips.DOUBTFUL, chunks(b"1\r\na\r\n" * 20 + slips.CHUNKS)],
    b"\r\n|\r\n\r\n|\r\n |: |,|;|.|1\r\na\r\n|1\na\n|0\r\n|x@@: 1\r\n|Connection: close\r\n"
    b"|Content-Length: 5\r\n|Transfer-Encoding: chunked\r\n|HTTP/1.1 103 X\r\n\r\n".split(b"|"),
)


def verdict(pieces):
    read = Feeder(pieces)
    return read.head, read.body, read.fate


def test_a_response_is_the_same_however_it_is_cut_and_its_headers_are_fit_to_send(draws):
    for rng in draws(2500):
        data = RESPONSES.damaged(rng)
        whole = verdict([data])
        for pieces in dripped(data), cut(data, rng):
            assert verdict(pieces) == whole, pieces
        for name, value in whole[0][1] if whole[0] else ():
            assert name.split() == [name] and not set(name + value) & set(b"\r\n\0"), data


def connection_names_others(size):
    names = [b"%x" % number for number in range(size // 14)]
    return OK + b": 1\r\n".join(names) + b": 1\r\nConnection: " + b"x,".join(names) + b"\r\n\r\n"


LONG_LINES = [
    (b"", b"\r\n", OK),
    (OK + b"X: ", b"a", b"\r\n\r\n"),
    (chunks(b""), b"0", b"1\r\n"),
    (chunks(b"0\r\nX: "), b"a", b"\r\n\r\n"),
]
REPEATS = [
    connection_names_others,
    (OK, b"X: " + b"a" * 30 + b"\r\n", b"\r\n"),
    *((OK + b"X: 1\r\n", line, b"\r\n") for line in (b"X: 1\r\n", b" folded\r\n", b"x@@\n", OK)),
    *((OK + b"Content-Length: ", unit, b"x\r\n\r\n") for unit in (b"0", b"5,", b"@@,")),
    (b"HTTP/1.1", b" ", b"x\r\n\r\n"),
    (chunks(b""), b"1\r\na\r\n", b"0\r\n\r\n"),
    (chunks(b""), b"1\r\na\r\n1\r\na\r\n1\na\n", b""),
    (chunks(b""), b"1\r\na\r\n1\r\na\r\n1;\r\na\r\n", b"x\r\n1\r\n"),
    (chunks(b"0\r\n"), b"X: 1\r\n", b"\r\n"),
]


def test_the_work_is_linear_in_one_read(draws):
    drawn = [RESPONSES.family(rng) for rng in draws(100)]
    assert_linear(Feeder, LONG_LINES + REPEATS + drawn, 60_000, lambda data: [data])


def test_the_work_is_linear_a_byte_at_a_time(draws):
    assert_linear(Feeder, LONG_LINES, 60_000, dripped)
    assert_linear(Feeder, [RESPONSES.family(rng) for rng in draws(15)], 8000, dripped)
