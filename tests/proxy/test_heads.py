"""What the parser remembers of one request must not show in another."""

from hypothesis import given
from hypothesis import strategies as st

from hedgecache.proxy.client.http1.heads import read_head
from hedgecache.proxy.messages.exchange import ClientConnection
from hedgecache.semantics.fields import index

GOOD = [b"Cookie: a=1", b"Cookie: b=2", b"cookie: c=3", b"Accept: */*", b"accept:\tx ", b"X:"]
GOOD += [b"Referer: /a", b"Referer: /b"]
BAD = [b"", b"X", b" folded: 1", b"Cookie: a\nX: 1", b"X : 1", b"Cookie: \0"]


def read(lines, start=b"GET / HTTP/1.0"):
    return read_head(b"\r\n".join([start, *lines]), ClientConnection("-", b"http"))


@given(st.lists(st.sampled_from(GOOD), max_size=6))
def test_a_head_reads_the_same_after_a_like_request_was_edited(lines):
    expected = [(name, value.strip()) for name, _, value in (x.partition(b":") for x in lines)]
    for _ in range(2):
        request = read(lines)
        assert (request.fault, request.headers, request.fields) == (0, expected, index(expected))
        request.headers.append((b"Authorization", b"alice"))
        request.fields[b"authorization"] = b"alice"


@given(st.lists(st.sampled_from(GOOD), max_size=4), st.sampled_from(BAD), st.integers(0, 4))
def test_a_bad_line_is_refused_on_either_side_of_the_cookies(lines, bad, place):
    assert read([*lines[:place], bad, *lines[place:]]).fault == 400


@given(st.sampled_from([b" ", b"0", b"\r", b"\n", b"\nX: 1"]), st.lists(st.sampled_from(GOOD)))
def test_nothing_may_follow_the_version(extra, lines):
    assert read(lines, b"GET / HTTP/1.0" + extra).fault == 400
