"""A visitor's target, against the operator's patterns and templates."""

import re
from fnmatch import fnmatchcase
from urllib.parse import unquote_to_bytes, urljoin, urlsplit

import pytest

from hedgecache.semantics.matching import Conditions, Table, host_name
from hedgecache.semantics.spellings import escaped
from hedgecache.semantics.templates import redirected, rewritten
from hedgecache.semantics.urls import normal_path
from tests.fuzz.growth import assert_linear
from tests.fuzz.inputs import Grammar

TARGETS = Grammar(
    [b"a/b%20c/x/d2e?f=1&g", b"a%2F2/x/b.html", b"ab;c/../x/?beta=1"],
    rb"/ // \ . .. %2e %2f %5c %25 %20 %32 %0d%0a % 2 ; ? # & = + @ : $1 /x/ .html beta=".split(),
)
FAMILIES = [(b"a", unit, b"") for unit in (b"/x", b"/x/", b"2", b"%32", b"%", b"/..", b"?&", b".h")]
GLOBS = ("/a*/x/*", "/*2*", "/*[0-9]?*.html", "/**")
RULES = [
    Conditions(GLOBS[:1], ("P*",)),
    Conditions(GLOBS[1:3], queries=("beta=*", "*f*=*1*g")),
    Conditions(GLOBS[:2]),
    Conditions(("*",), ("GET",), ("",)),
    Conditions(("*",)),
]
TABLE = Table(RULES)


def redirect(text):
    for template, host in (("/$2/$1", "a.test"), ("/$1", "a.test"), ("https://b$1?c=$2#$1", "b")):
        location = escaped(redirected(template, GLOBS, b"/" + text)).decode()
        assert re.fullmatch(r"[!-~]+", location)
        as_a_browser_reads_it = re.sub(r"^//+", "//", location.replace("\\", "/"))
        assert urlsplit(urljoin("http://a.test/", as_a_browser_reads_it)).netloc == host


def rewrite(text):
    for template in ("/files/$1", "/files/$2$1", "/files/.$1?a=$2"):
        target = rewritten(template, GLOBS, b"/" + text)
        assert target is None or normal_path(target.partition(b"?")[0]).startswith(b"/files/")


def stars(text):
    """Put back together, they are the path."""
    path = b"/" + text.partition(b"?")[0]
    target = rewritten("/$1|$2", ("/*2*",), path)
    if target and b"2" in (plain := unquote_to_bytes(path)):
        assert unquote_to_bytes(target) == plain.replace(b"2", b"|", 1)


def first_rule(text):
    def fits(texts, patterns):
        return any(fnmatchcase(each, pattern.encode()) for each in texts for pattern in patterns)

    path, _, query = (b"/" + text).partition(b"?")
    asked = [unquote_to_bytes(each.replace(b"+", b" ")) for each in (query, *query.split(b"&"))]
    for method in (b"GET", b"PUT"):
        right = [all(map(fits, ([path], [method], asked), rule)) for rule in RULES].index(True)
        assert TABLE.first(method, path, query) == right
        assert right in TABLE.possible(path)


def host(text):
    assert text.startswith(host_name(text))


CHECKS = [redirect, rewrite, stars, first_rule, host]


@pytest.mark.parametrize("check", CHECKS)
def test_any_target_gets_a_sound_answer(check, draws):
    for rng in draws(300):
        for text in TARGETS.damaged(rng), TARGETS.phrase(rng, 8):
            try:
                check(text)
            except Exception as error:
                error.add_note(f"for {text!r}")
                raise


@pytest.mark.parametrize("check", CHECKS)
def test_the_work_is_linear(check, draws):
    drawn = [TARGETS.family(rng) for rng in draws(8)]
    assert_linear(check, [*FAMILIES, (b"", b":1", b"x"), *drawn], 8000)
