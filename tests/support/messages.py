"""Requests and responses as the pure decisions take them."""

from hypothesis import strategies as st

from hedgecache.semantics.fields import format_date, index
from hedgecache.semantics.keys import response_vary
from hedgecache.semantics.messages import Request
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.storing import assess
from hedgecache.settings.schema import Rule

NOW = 1_800_000_000

# Random bytes alone would seldom get past a parser's first check.
_WORDS = (
    b'max-age s-maxage no-cache private stale-if-error = " \\ , ; q= * W/ bytes= - 0 1 9 .5'
    b" gzip identity GMT Sun, 06 Nov 1994 08:49:37 http:// https:// // / .. [ ] : @ # ? % %2e &"
    b" host= proto= ( ) ?1 cookie vary site.test"
).split()
_PIECES = st.sampled_from([*_WORDS, b" ", b"\t", b"9" * 30, b"9" * 5000]) | st.binary(max_size=4)
any_bytes = st.binary() | st.lists(_PIECES, max_size=12).map(b"".join)
any_value = any_bytes.map(lambda value: value.translate(None, b"\r\n"))
"""What a header can hold, once it is off the wire."""


def any_headers(names):
    lines = st.tuples(st.sampled_from(names.encode().split()), any_value)
    return st.lists(lines, max_size=5)


def date(offset=0):
    return format_date(NOW + offset).decode()


def encoded(headers):
    """From a dict, or from lines of text parted by ` | `."""
    if isinstance(headers, str):
        pairs = [line.split(":", 1) for line in headers.split(" | ") if line]
    else:
        pairs = headers.items()
    return [(name.encode(), str(value).strip().encode()) for name, value in pairs]


def fields(headers):
    return index(encoded(headers))


def request(headers="", method=b"GET", target=b"/page"):
    return Request(method, target, encoded(headers), fields(headers), b"site.test", b"http")


def judge(answered, asked="", status=200, delay=0, **rule):
    """The verdict on a response that arrived just now."""
    headers = encoded(answered)
    asked, answered = request(asked), index(headers)
    terms = assess(asked, Rule(**rule), status, headers, answered, NOW - delay, NOW)
    return Reason.VARY if response_vary(asked.fields, answered) is None else terms
