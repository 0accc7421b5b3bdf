import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hedgecache.semantics.patterns import Irreducible
from hedgecache.semantics.purges import read_purge
from hedgecache.semantics.senders import Networks, senders
from hedgecache.semantics.spellings import spellings
from tests.support.messages import fields

FOS = {"X-Host": ".*", "X-Url": ".*", "X-Content-Type": ".*"}
BY_TAGS = {"X-Purge-Method": "tags"}
ALL = ["prefix /"]


def read(line, headers):
    method, target = line.encode().split()
    scopes, soft = read_purge(method, target, b"site.test", fields(headers))
    return [f"{kind} {(host + name).decode()}" for kind, name, host in scopes] + ["soft"] * soft


@pytest.mark.parametrize(
    ("line", "headers", "meaning"),
    [
        ("PURGE /a?b=*c", {}, ["url site.test/a?b=*c"]),
        ("PURGE /a/", {"X-Purge-Method": "default"}, ["url site.test/a/"]),
        ("PURGE /v1.0/.*", {"X-Purge-Method": "regex"}, ["prefix site.test/v1.0/"]),
        ("PURGE /.*", {"X-Purge-Method": "regex"}, ["prefix site.test/"]),
        ("PURGE /a*", {}, ["prefix site.test/a"]),
        ("PURGE /a/.*", {}, ["prefix site.test/a/"]),
        ("PURGE /C*-algebra", {}, ["url site.test/C*-algebra"]),
        ("PURGE /*/a.*b", {"X-Purge-Method": "exact"}, ["url site.test/*/a.*b"]),
        ("PURGE /C*-a**", {}, ["prefix site.test/C*-a*"]),
        ("BAN /C*-algebra$", {}, ["url /C*-algebra"]),
        ("BAN /C*-a*", {}, ["prefix /C*-a"]),
        (r"BAN /C\*-a\*", {}, ["prefix /C*-a*"]),
        ("PURGE /purgeall", {}, ["prefix site.test/"]),
        ("PURGE /purgeall/", {}, ["url site.test/purgeall/"]),
        ("PURGE /", BY_TAGS | {"X-Cache-Tags-Pattern": "p-1|404"}, ["tag p-1", "tag 404"]),
        ("PURGE /", {"X-Cache-Tags-Pattern": "((^|,)a(,|$))"}, ["tag a"]),
        ("PURGE /", {"X-Magento-Tags-Pattern": "((^|,)a(,|$))|((^|,)b(,|$))"}, ["tag a", "tag b"]),
        ("PURGE /", {"X-Magento-Tags-Pattern": ".*"}, ALL),
        ("BAN /tags", {"Cache-Tags": "node:1 config:a.b"}, ["tag node:1", "tag config:a.b"]),
        ("BAN /", {"Purge-Cache-Tags": "node:1|node_list"}, ["tag node:1", "tag node_list"]),
        ("BAN /.*", {}, ALL),
        ("BAN /site", {}, ALL),
        ("BAN /news/*", {}, ["prefix /news/"]),
        ("BAN /", FOS | {"X-Cache-Tags": r"(^|,)(a\-1|b\.c)(,|$)"}, ["tag a-1", "tag b.c"]),
        ("BAN /", FOS | {"X-Cache-Tags": "(a|b)(,.+)?$"}, ["tag a", "tag b"]),
        ("BAN /", FOS, ALL),
        ("BAN /", FOS | {"X-Url": r"^/a\.html$|^/b"}, ["url /a.html", "prefix /b"]),
        ("BAN /", FOS | {"X-Host": r"^(a.test|B\.test)$"}, ["prefix a.test/", "prefix b.test/"]),
        ("PURGEKEYS /", {"xkey-purge": "a b"}, ["tag a", "tag b"]),
        ("PURGEKEYS /", {"xkey-softpurge": "a"}, ["tag a", "soft"]),
        ("BAN /", {"ApiPlatform-Ban-Regex": r"(/a/1|/a)($|\,)"}, ["tag /a/1", "tag /a"]),
        ("BAN /", {"ApiPlatform-Ban-Regex": r"((^|\,)/a($|\,))"}, ["tag /a"]),
        ("PURGE /", {"Surrogate-Key": "/a, /b"}, ["tag /a", "tag /b"]),
        ("PURGE /a", {"Fastly-Soft-Purge": "1"}, ["url site.test/a", "soft"]),
    ],
)
def test_each_dialect_is_reduced(line, headers, meaning):
    assert read(line, headers) == meaning


@pytest.mark.parametrize(
    ("line", "headers", "words"),
    [
        ("PURGE /.*news.*", {}, "only at its end"),
        ("PURGE /.*/feed", {"X-Purge-Method": "regex"}, "must be a path"),
        ("PURGE /(a+)+$", {"X-Purge-Method": "regex"}, "'+' at position 4"),
        ("PURGE *", {}, "not a path"),
        ("PURGE /a*b", {"X-Purge-Method": "regex"}, "'*' at position 3"),
        ("BAN /(a|b)*c", {}, "'*' at position 7"),
        ("PURGE /", {"X-Purge-Method": "all"}, "X-Purge-Method is 'all'"),
        ("PURGE /", BY_TAGS, "needs its tags in X-Cache-Tags-Pattern"),
        ("PURGE /", {"X-Magento-Tags-Pattern": "cat_p_.*"}, "a whole tag"),
        ("PURGE /", {"X-Magento-Tags-Pattern": "cat_p"}, "a whole tag"),
        ("PURGE /", {"X-Magento-Tags-Pattern": ""}, "a whole tag"),
        ("PURGE /", {"X-Magento-Tags-Pattern": "(a|b)" * 40}, "too many alternatives"),
        ("PURGE /", {"X-Magento-Tags-Pattern": "(" * 9}, "nested"),
        ("PURGE /", {"X-Magento-Tags-Pattern": "(a$"}, "not closed"),
        ("PURGE /", {"Surrogate-Key": ""}, "names nothing"),
        ("PURGE /", {"Surrogate-Key": str([*range(4097)])}, "at most 4096 tags"),
        ("BAN /tags", {"Cache-Tags": "node:[0-9]"}, "'[' at position 6"),
        ("BAN /tags", {}, "names no tag"),
        ("BAN /", {}, "names no tag"),
        ("BAN /", FOS | {"X-Url": r"\.png$"}, "must be a path"),
        ("BAN /", FOS | {"X-Host": r".*\.test"}, "a whole host"),
        ("BAN /", FOS | {"X-Content-Type": "image/png"}, "by their type"),
        ("PURGEKEYS /", {}, "xkey-purge"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_any_other_shape_is_refused_in_words(line, headers, words):
    with pytest.raises(Irreducible, match=re.escape(words)):
        read(line, headers)


@given(
    st.lists(st.sampled_from([*"ab,|()^$", ".*", "(^|,)", "(,|$)", ")?", r"\,"]), max_size=9),
    st.lists(st.sampled_from(["a", "b", "ab", "ba", "c"]), min_size=1, max_size=3),
)
def test_an_accepted_pattern_takes_every_entry_that_it_matches_by_whole_tags(pieces, tags):
    pattern = "(^|,)(" + "".join(pieces) + ")(,|$)"
    try:
        matches = re.search(pattern, ",".join(tags))
        meaning = read("PURGE /", {"X-Magento-Tags-Pattern": pattern})
    except (Irreducible, re.error):
        return
    if matches and "".join(pieces).count(")") == 0:
        assert meaning == ALL or any(f"tag {tag}" in meaning for tag in tags)


def test_each_spelling_leads_to_the_others():
    same = [b"/caf%c3%a9/~a", b"/caf%C3%A9/%7Ea", b"/caf%C3%A9/~a", "/café/%7ea".encode()]
    for target in same:
        assert spellings(target) >= set(same)
    assert b"/%c3%a9?q=%C3%A9" in spellings("/é?q=é".encode())
    assert spellings(b"/a%2Fb") == {b"/a%2Fb", b"/a%2fb"}
    assert spellings(b"/a b%zz") == {b"/a%20b%zz"}


@pytest.mark.parametrize(
    ("peer", "headers", "found"),
    [
        ("192.0.2.1", "", ["192.0.2.1"]),
        ("192.0.2.1", "X-Forwarded-For: 127.0.0.1", None),
        ("127.0.0.1", "X-Forwarded-For: 127.0.0.1, 192.0.2.1", ["192.0.2.1"]),
        ("127.0.0.1", "X-Forwarded-For: 192.0.2.1:99, 127.0.0.1", ["192.0.2.1"]),
        ("127.0.0.1", 'Forwarded: for="[2001:db8::1]:80";proto=https', ["2001:db8::1"]),
        ("127.0.0.1", "Forwarded: for=127.0.0.1, proto=https", ["unknown"]),
        ("127.0.0.1", "X-Forwarded-For: 127.0.0.1 | X-Real-IP: ::2", ["127.0.0.1", "::2"]),
    ],
)
def test_only_a_trusted_proxy_may_name_the_sender(peer, headers, found):
    assert senders(peer, fields(headers), Networks(["127.0.0.1"])) == found
