"""Every parser takes any bytes, and gives something that the rest can rely on."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hedgecache.semantics.answers import answer, parse_ranges
from hedgecache.semantics.directives import parse_directives, targeted_directives
from hedgecache.semantics.fields import (
    MAX_SECONDS,
    format_date,
    hop_by_hop,
    index,
    parse_date,
    parse_lines,
    parse_seconds,
    render,
)
from hedgecache.semantics.keys import response_vary, variant_key, vary_of
from hedgecache.semantics.messages import Request
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.reuse import Use, decide
from hedgecache.semantics.storing import assess
from hedgecache.semantics.urls import invalidated_targets, normal_host, normal_path, split_url
from hedgecache.semantics.validation import freshen, validators
from hedgecache.settings.schema import Rule
from tests.support.messages import NOW, any_bytes, any_headers, any_value, judge, request

ASKED = any_headers(
    "cache-control pragma if-none-match if-modified-since if-range range accept-encoding"
    " accept-language cookie"
)
ANSWERED = any_headers(
    "cache-control cdn-cache-control expires date age last-modified etag vary pragma"
    " content-encoding content-type surrogate-key cache-tag"
)
RULE = Rule(default_ttl=60, honor_reload=True)


@pytest.mark.parametrize(
    "text",
    [
        b"Sun, 06 Nov 1994 08:49:37 GMT",
        b"SUN, 06 nov 1994 08:49:37 gmt",
        b"Sunday, 06-Nov-94 08:49:37 GMT",
        b"Sun Nov  6 08:49:37 1994",
    ],
)
def test_all_three_date_formats_are_read(text):
    assert parse_date(text) == 784111777


@pytest.mark.parametrize(
    "text",
    [
        b"Sun, 06 Nov 1994 08:49:37 UTC",
        b"Sun, 06 Nov 94 08:49:37 GMT",
        b"Sun 06 Nov 1994 08:49:37 GMT",
        b"Sun, 06 Nov 1994 8:49:37 GMT",
        b"Sun, 31 Nov 1994 08:49:37 GMT",
        b"Sun, 06 Now 1994 08:49:37 GMT",
        b"Sun, 06 Nov 0000 08:49:37 GMT",
    ],
)
def test_what_is_nearly_a_date_is_none(text):
    assert parse_date(text) is None


@given(st.integers(0, 2**37))
def test_a_date_that_we_write_reads_back(seconds):
    assert parse_date(format_date(seconds)) == seconds


@settings(max_examples=500)
@given(any_bytes)
def test_each_value_parser_survives_any_bytes(value):
    assert 0 <= (parse_seconds(value) or 0) <= MAX_SECONDS
    assert isinstance(parse_date(value), int | None)
    assert b"connection" in hop_by_hop({b"connection": value})
    for directives in (parse_directives(value), targeted_directives({b"cdn-cache-control": value})):
        assert all(name == name.lower() for name in directives or ())
    assert all(0 <= start < stop <= 10 for start, stop in parse_ranges(b"bytes=" + value, 10) or ())
    assert set(normal_host(value, b"http") or b"").isdisjoint(b" \n/,")
    assert (split_url(b"http://" + value) or (b"", b"/"))[1].startswith(b"/")
    assert b".." not in normal_path(value).split(b"/")


@given(any_value.filter(lambda value: value.count(b'"') < 2))
def test_nothing_beside_private_can_hide_it(value):
    for header in (value + b", private", b"private, " + value):
        assert {b"private", b"no-store"} & parse_directives(header).keys()


@settings(max_examples=300)
@given(any_value)
def test_any_location_invalidates_only_well_formed_targets(value):
    for target in invalidated_targets(request(method=b"POST"), 200, {b"location": value}):
        assert target.startswith(b"/") and b" " not in target


@settings(max_examples=400)
@given(ASKED, ANSWERED)
def test_any_response_to_any_request_is_judged_and_then_answers_soundly(asked, answered):
    assert parse_lines(render(answered)) == answered
    sent = Request(b"GET", b"/", asked, index(asked), b"a", b"http")
    terms = assess(sent, RULE, 200, answered, index(answered), NOW, NOW)
    if isinstance(terms, Reason):
        return
    assert terms.stored.lifetime >= 0 and terms.stored.born <= NOW <= terms.useful_until
    vary = response_vary(sent.fields, index(answered)) or ()
    assert vary_of(variant_key(b"/ a http", vary, sent.fields)) == vary
    assert decide(terms.stored, sent.fields, RULE, NOW) is not Use.NONE
    reply = answer(sent, answered, index(answered), 10, lambda: b"mark")
    assert reply is None or reply.status in (206, 304, 416)
    assert reply is None or parse_lines(render(reply.headers)) == reply.headers
    assert len(validators(terms.stored)) <= 2


@given(ANSWERED)
def test_no_304_changes_what_describes_the_stored_bytes(answered):
    entry = judge('ETag: "one" | Content-Encoding: gzip').stored
    merged = index(freshen(entry, answered, index(answered)) or parse_lines(entry.lines))
    assert (merged[b"etag"], merged[b"content-encoding"]) == (b'"one"', b"gzip")
