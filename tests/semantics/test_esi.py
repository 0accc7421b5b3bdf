from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hedgecache.semantics.esi import EsiError, Include, Terms, parse
from tests.support.messages import NOW, fields, judge


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (b"a <!-- b --> <esi c", [b"a <!-- b --> <esi c"]),
        (
            b'a<esi:include src="/b?c=1&amp;d&copy=>" />e',
            [b"a", (b"/b?c=1&d&copy=>", b"", 0), b"e"],
        ),
        (b"<esi:include\nalt='/b' src='/a' onerror='continue'></esi:include>", [(b"/a", b"/b", 1)]),
        (b'a<esi:comment text="b" />c', [b"a", b"c"]),
        (b'a<esi:remove><esi:include src="/b"/><esi:if></esi:remove>c', [b"a", b"c"]),
        (b'<!--esi <p><esi:include src="/a"/>-->b-->', [b" <p>", (b"/a", b"", 0), b"b-->"]),
    ],
)
def test_the_markup(text, parts):
    assert [part for part in parse(text) if part] == parts


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        *((f"/o{each}neill", "/o'neill") for each in ("&#x27;", "&#X27;", "&#39;", "&#039;")),
        ("/&apos;&quot;&lt;&gt;&sol;&eacute;&#233;&#x1F600;", "/'\"<>/éé😀"),
        ("/?a=1&amp;amp;b&#38;lt;", "/?a=1&amp;b&lt;"),
        ("/&#xD800;&#0;&#x110000;", "/\ufffd\ufffd\ufffd"),
        *(
            (same, same)
            for same in ("/?a=1&copy=2&lt", "/?a&copyx;&#;&#x;&#12", "/&#" + "9" * 5000 + ";")
        ),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_character_references_are_decoded_once_and_only_with_their_semicolon(written, meant):
    text = f'<esi:include src="{written}" alt="{written}"/>'
    assert parse(text.encode())[1] == (meant.encode(), meant.encode(), False)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (b"ab<esi:include src=/a/>", "tag at byte 2 is malformed"),
        (b"<esi:include/>", "has no src"),
        (b"<esi:choose>", "<esi:choose> is not supported"),
        (b"<esi:remove>", "never closed"),
        (b"<!--esi", "never closed"),
        (b'<!--esi <esi:include src="-->"/>', "cuts a tag"),
        (b"<esi:comment/>" * 10_000, "more than 10000"),
    ],
    ids=lambda value: value[:30],
)
def test_what_cannot_be_read_is_refused_in_words(text, words):
    with pytest.raises(EsiError, match=words):
        parse(text)


@given(
    st.lists(
        st.sampled_from(
            b'<!--esi --> <esi:remove> </esi:remove> <esi:include\tsrc="a" /> " <esi: x'.split(b" ")
        )
    )
)
def test_no_markup_is_left_in_any_piece(words):
    with suppress(EsiError):
        for part in parse(b"".join(words)):
            assert isinstance(part, Include) or (b"<esi:" not in part and b"<!--esi" not in part)


@pytest.mark.parametrize(
    ("fragment", "control"),
    [
        ("Cache-Control: max-age=60 | Age: 20", b"max-age=40, s-maxage=40"),
        ("Cache-Control: s-maxage=9000", b"max-age=0, s-maxage=600"),
        ("Cache-Control: max-age=60, s-maxage=0 | ETag: a", b"max-age=0, s-maxage=0"),
        ("Cache-Control: max-age=60, no-cache | ETag: a", b"max-age=0, s-maxage=0"),
        ("Cache-Control: max-age=60 | Vary: Cookie", b"private"),
        ("Cache-Control: max-age=60, private", b"private"),
        ("Cache-Control: no-store", b"private, no-store"),
    ],
)
def test_a_page_is_good_for_no_more_than_its_parts(fragment, control):
    terms = Terms()
    for part in ("Cache-Control: max-age=600", fragment):
        terms.add(fields(part), getattr(judge(part), "stored", None), NOW)
    assert terms.headers()[0] == (b"Cache-Control", control)
