"""Templates, purges and header values. Each parser gives a sound answer, or its own error."""

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import pytest

from hedgecache.semantics import codings, cookies, esi
from hedgecache.semantics.answers import parse_ranges
from hedgecache.semantics.directives import parse_directives, targeted_directives
from hedgecache.semantics.patterns import ANY, END, START, Irreducible
from hedgecache.semantics.purges import read_purge
from tests.fuzz.growth import assert_linear
from tests.fuzz.inputs import Grammar

KEYED = ("lang", "shop_*")
ONLY_TRACKERS = cookies.only_named(("_g*",), ("_gx",))


def template(text):
    with suppress(esi.EsiError):
        for part in esi.parse(text):
            assert part.src if isinstance(part, esi.Include) else b"<esi:" not in part


def surrogate_control(text):
    if esi.is_template({b"surrogate-control": text}, None):
        assert b"esi/1.0" in text.lower()


def purge(text):
    text = text.translate(None, START + END + ANY)  # no request can hold these
    for method, target, fields in [
        (b"BAN", b"/", {b"x-cache-tags": text}),
        (b"BAN", b"/", {b"x-url": text}),
        (b"BAN", b"/", {b"x-host": text}),
        (b"BAN", b"/" + text, {}),
        (b"PURGE", b"/" + text, {}),
    ]:
        with suppress(Irreducible):
            scopes = read_purge(method, target, b"a", fields).scopes
            assert scopes
            for kind, name, host in scopes:
                assert name and (kind == "tag" or name.startswith(b"/"))
                assert not any(mark in name + host for mark in (START, END, ANY))


def ranges(text):
    spans = parse_ranges(text, 100) or []
    assert all(0 <= start < stop <= 100 for start, stop in spans)
    assert all(first[1] <= second[0] for first, second in pairwise(spans))


def cookie(text):
    sent = cookies.split_cookies(text)
    key = set(cookies.split_cookies(cookies.key_part(sent, KEYED)))
    assert all(each in key for each in sent if each.startswith(b"lang="))
    assert not ONLY_TRACKERS(text) or all(each.startswith(b"_g") for each in sent)
    given = [(b"Set-Cookie", each) for each in sent]
    assert not cookies.changes_key([(b"Cookie", text)], given, KEYED)


def cache_control(text):
    directives = parse_directives(text + b", private")
    assert b"private" in directives or b"no-store" in directives
    targeted = targeted_directives({b"cdn-cache-control": text}) or {}
    assert targeted.get(b"max-age", b"0").lstrip(b"-").isdigit()


def accept_encoding(text):
    chosen = codings.choose({b"accept-encoding": text}, codings.BROTLI)
    assert chosen == codings.IDENTITY or chosen in text.lower() or b"*" in text


class Parser(NamedTuple):
    check: object
    samples: list[bytes]
    words: bytes
    families: list[tuple[bytes, bytes, bytes]]
    size: int = 20_000
    """Below any limit at which it stops reading."""


PARSERS = [
    Parser(
        template,
        [
            b'a<esi:include src="/b?c&amp;d&#x27;" alt=\'/e\' onerror="continue"/>f',
            b'<!--esi <esi:comment text="a"/> --><esi:remove>b</esi:remove>',
        ],
        b"<!--esi --> <esi: </esi: <esi:remove> </esi:remove> /> \" ' = & &# ; x@@='' <",
        [
            (b"", b"<!--esi", b"-->"),
            (b"", b"<!--esi-->", b""),
            (b"", b"<esi:remove></esi:remove>", b""),
            (b"<esi:include", b" ", b"src='a'/>"),
            (b"<esi:include", b" a@@=''", b""),
            *((b"<esi:include src='&", unit, b"'/>") for unit in (b"a", b"&#1", b"&amp;")),
        ],
        60_000,
    ),
    Parser(
        surrogate_control,
        [b'max-age=1, content="ESI/1.0"'],
        b'content = " , ESI/1.0',
        [(b"content=", b" ", b""), (b"", b"content=", b"")],
    ),
    Parser(
        purge,
        [rb"(^|,)(a|b\.c)(,|$)", rb"^/a/(?:b|c)?.*$", rb"^(www\.)?a.test$", b"a b,c|d", b"a/*"],
        rb"( ) )? (?: | ^ $ .* . * \ \s , / @@| (a|b) [",
        [(b"", unit, b"") for unit in (b"@@|", b"(a)", b"a.*", b"(|)", b"\\.", b"a.", b"*")],
        10_000,
    ),
    Parser(
        ranges,
        [b"bytes=0-9, 20-29,-5", b"bytes=99-", b"bytes=-100"],
        b"- , = 1 100 0-0,",
        [(b"bytes=", unit, b"x") for unit in (b" ", b"0", b"0-0,")],
    ),
    Parser(
        cookie,
        [b'lang=en; a="b"; shop_1=2', b"_ga=1; _gid=2"],
        b'; = , " [ %6c lang= shop_@@=1; _g',
        [(b"", unit, b"") for unit in (b"shop_@@=1;", b"_ga=1; ", b", a", b"%", b" ", b"_g")],
    ),
    Parser(
        cache_control,
        [b'max-age=60, no-cache="a, b", s-maxage="5"', b"max-age=1, a=(1 2);b, c=:YQ==:"],
        b', ; = " \\ ( : ? % @ - . private max-age x@@,',
        [(b"", b'\\"', b""), (b"", b"@@,a b,", b"")],
        950,
    ),
    Parser(
        accept_encoding,
        [b"gzip, br;q=0.5, *;q=0", b"identity; q=0., x-gzip"],
        b", ; q= . 1 * br gzip @@,",
        [(b"br;q=", b"1", b"x"), (b"br", b" ", b"x")],
        950,
    ),
]


@pytest.fixture(params=PARSERS, ids=lambda parser: parser.check.__name__)
def parser(request):
    return request.param


@pytest.fixture
def grammar(parser):
    return Grammar(parser.samples, parser.words.split())


def test_any_input_gets_a_sound_answer(parser, grammar, draws):
    for rng in draws(1000):
        for text in grammar.damaged(rng), grammar.phrase(rng, 8):
            try:
                parser.check(text)
            except Exception as error:
                error.add_note(f"for {text!r}")
                raise


def test_the_work_is_linear(parser, grammar, draws):
    drawn = [grammar.family(rng) for rng in draws(40)]
    assert_linear(parser.check, parser.families + drawn, parser.size)
