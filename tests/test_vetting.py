"""`check` refuses what cannot work, and names the key."""

from pathlib import Path

import pytest

from hedgecache.errors import UserError
from hedgecache.semantics.globs import matcher
from hedgecache.semantics.matching import Conditions, Table
from hedgecache.settings.schema import Settings
from hedgecache.settings.sources import load
from hedgecache.settings.vetting import unreachable, warnings
from tests.support.node import run

TOP, RULE, SITE = 'origin = "http://o"\n', "\n[[rules]]\n", '\n[[sites]]\nhosts = "a.test"\n'
OWN = "\n[[sites.rules]]\n"


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (tmp_path / "f.toml").write_text(text)
        return load(Settings, {}, tmp_path / "f.toml")

    return read_text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (RULE + 'path = "/a/*"\nredirect = "/a/b/$1"', "rules[1].redirect: leads round in a loop"),
        (RULE + 'path = "/a"\nredirect = "/b"' + RULE + 'path = "/b"\nredirect = "/a"', "loop"),
        (RULE + 'path = "*/"\nredirect = "/$1"', "loop: x/ → x/"),
        (RULE + 'path = "/v[12]/é"\nredirect = "/v1/é"', "loop"),
        (RULE + 'method = "POST"\nredirect = "/a"\nredirect_status = 308', "loop"),
        (SITE + 'redirect = "https://a.test$1"', "sites[1].redirect: leads round in a loop"),
        (SITE + OWN + 'path = "/a*"\nrewrite = "/$2"', "sites[1].rules[1].rewrite: $2 is beyond"),
        ('redirect = "https://$1.a.test/"', "redirect: 'https://$1.a.test/' is not like"),
        ('redirect = "//a.test/"', "redirect: '//a.test/' is not like"),
        ('rewrite = "/a/../b"', "rewrite: may not hold .."),
        ("redirect_status = 200", "redirect_status: 200 is not 301"),
        ('set_response_headers = { Content-Length = "1" }', "Content-Length frames the message"),
        (
            SITE + 'set_request_headers = { Transfer_Encoding = "a" }',
            "sites[1].set_request_headers",
        ),
        (RULE + 'remove_response_headers = "content-*"', "rules[1].remove_response_headers"),
        ('set_response_headers = { A = "b\\r\\nC: d" }', "should be one line"),
        ('[set_response_headers]\nA = "b"\ndefault_ttl = "1m"', "default_ttl is a setting"),
        (SITE + '[sites.set_request_headers]\npreset = "site"', "preset is a setting"),
        ('status_ttl = { 40 = "1s" }', "status_ttl: '40' is neither a status"),
        ('status_ttl = { 206 = "1s" }', "is never stored"),
        ("force_cache = true", "force_cache: may stand only in a rule"),
        (SITE + "cache_post = true", "sites[1].cache_post: may stand only in a rule"),
        (SITE + "workers = 2", "sites[1].workers: may stand only at the top level"),
        ("\n[[sites]]\n", "sites[1].hosts: is missing"),
        (SITE + OWN + "paht = 1", "sites[1].rules[1].paht: unknown key (did you mean path?)"),
        (RULE + "path = []", "an empty list matches nothing"),
        ('error_page = "/no/such/file"', "error_page: there is no file"),
    ],
)
def test_what_no_node_starts_with(read, text, words):
    with pytest.raises(UserError) as raised:
        read(TOP + text)
    assert words in str(raised.value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (RULE + 'path = "/a*"' + RULE + 'path = ["/a/b", "/ab*"]', "rules[2]: can never match"),
        (RULE + 'host = "a.test:8080"', "no scheme, port"),
        (RULE + 'path = ["/a", "/a?b=1"]', "use query"),
        (RULE + 'path = "/caf%C3%A9"', "write /café"),
        (RULE + 'host = ["a.test", "https://b.test"]', "not 'https://b.test'"),
        (RULE + 'host = ".a.test"', "dot at either end"),
        (SITE.replace("a.", "*.") + SITE, "sites[2].hosts: can never match"),
        (RULE + 'method = "POST"\nredirect = "/thanks"\nredirect_status = 303', None),
        (SITE + RULE + 'host = "a.test"', "an earlier site has those hosts"),
        (SITE + SITE, "sites[2].hosts: can never match"),
        (SITE + OWN + 'host = "b.test"', "sites[1].rules[1]: can never match"),
        (RULE + 'path = "/a*"\nmethod = "POST"' + RULE + 'path = "/a/b"', None),
        (
            RULE + 'path = "/a/b"' + RULE + 'path = "/a*"\nredirect = "https://elsewhere.test/a"',
            None,
        ),
        (SITE + 'preset = "wordpress"' + OWN + 'path = "*"', None),
    ],
)
def test_rules_that_can_never_match(read, text, words):
    lines = list(unreachable(read(TOP + text).resolved()))
    assert [words in line for line in lines] == [True] * bool(words)


@pytest.mark.parametrize(
    ("said", "dead"), [("bypass = true", 1), (TOP, 0), ('redirect = "http://b"', 0)]
)
def test_a_rule_that_was_meant_for_a_site_is_not_passed_over(read, said, dead):
    lines = list(unreachable(read(SITE + TOP + RULE + said).resolved()))
    assert ["did you mean [[sites.rules]]" in line for line in lines] == [True] * dead


def test_a_long_list_of_rules_is_not_compiled_again_for_each_request():
    count = matcher.cache_info().maxsize + 1
    rules = [Conditions(("*",), queries=(f"p={n}",)) for n in range(count)]
    table = Table([*rules, Conditions(("*",))])
    assert table.first(b"GET", b"/", b"p=none") == count
    before = matcher.cache_info().misses
    assert table.first(b"GET", b"/", b"a&p=%d" % (count - 1)) == count - 1
    assert matcher.cache_info().misses == before


def test_check_refuses_such_a_rule_and_warns_of_shared_cookies(read, tmp_path):
    settings = read(TOP + "store_set_cookie = true" + RULE + "force_cache = true" + RULE)
    assert "rules[1].force_cache" in next(warnings(settings.resolved()))
    result = run("check", tmp_path / "f.toml")
    assert (result.returncode, "rules[2]: can never match" in result.stderr) == (1, True)


def test_a_site_takes_the_operators_values_and_its_own_preset_but_not_the_top_levels(read):
    top = 'preset = "wordpress"\nbypass_cookies = "mine"\nstale_if_error = "5s"\n'
    text = TOP + top + RULE + 'path = "/a"' + SITE + SITE.replace("a.", "b.") + 'preset = "django"'
    plain, django, own = (each.rule for each in read(text).resolved() if not each.stack)
    assert (plain.default_ttl, plain.compress, plain.bypass_cookies) == (0, False, ("mine",))
    assert (django.stale_if_error, django.bypass_cookies[:2]) == (5, ("mine", "sessionid"))
    assert "wp-postpass_*" in set(own.bypass_cookies) - set(django.bypass_cookies)
    assert [len(site.rules) > 0 for site in read(text).sites] == [False, True]


def test_the_example_in_the_manual_is_valid(read):
    page = (Path(__file__).parents[1] / "docs/rules.md").read_text()
    resolved = read(page.partition("```toml\n")[2].partition("```")[0]).resolved()
    assert (list(unreachable(resolved)), resolved[0].rule.redirect) == (
        [],
        "https://blog.example$1",
    )
