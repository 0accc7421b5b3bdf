"""Rules in the settings file, and `hedgecache check`."""

import json
import signal

import pytest

from tests.support.node import run
from tests.support.origin import FRESH, Origin, echo, reply
from tests.support.waiting import eventually
from tests.support.wire import Client

SETTINGS = """
drop_params = ["utm_*", "gclid"]
trusted_proxies = ["127.0.0.0/8"]

[[rules]]
host = "admin.*"
bypass = true

[[rules]]
host = "api.test"
origin = "{second}"

[[rules]]
path = "/images/*"
origin = "{second}"

[[rules]]
path = "/account*"
bypass = true

[[rules]]
path = "/static/*"
force_ttl = "1h"

[[rules]]
path = "/blog/*"
default_ttl = "5m"
drop_params = ["ref"]
ignore_cookies = ["_ga*"]
bypass_cookies = ["session*"]
"""


@pytest.fixture(scope="module")
def second():
    with Origin() as server:
        server.page(reply(b"second"), path="/")
        yield server


@pytest.fixture(scope="module")
def node(configure, second):
    return configure(SETTINGS.format(second=second.url))


def lifetime(node, page):
    """As the second request sees it, or None if that is no hit."""
    response = [node.get(page) for _ in range(2)][1]
    return int(response.cache["ttl"]) + int(response.get("age")) if response.hit else None


def test_a_bypassed_path_or_host_is_never_stored_however_it_is_spelt(node, origin):
    origin.page(path="/account")
    origin.page(path="/%61ccount")
    page = origin.page()
    hosts = ["admin.test", "ADMIN.test:8080"]
    for target, host in [("/account", "a"), ("/%61ccount?x", "a"), *((page, h) for h in hosts)]:
        assert [node.get(target, {"Host": host}).cache["detail"] for _ in range(2)] == ["rule"] * 2


def test_a_request_with_no_header_is_bypassed_like_any_other(node, origin):
    origin.page(path="/account/bare")
    for _ in range(2):
        with node.connect() as client:
            client.send(b"GET /account/bare HTTP/1.0\r\n\r\n")
            assert client.response().cache["detail"] == "rule"


def test_a_header_that_was_harmless_with_one_value_is_judged_again(node, origin):
    page = origin.page(path="/harmless")
    for name, harmless, other in [("X-Original-URL", page, "/x"), ("Authorization", "a", "NTLM a")]:
        assert node.get(page, {name: harmless}).cache.get("fwd") != "bypass"
        with Client(node.port) as client:  # NTLM needs HTTP/1
            assert client.get(page, {name: other}).cache["fwd"] == "bypass"


def test_rules_choose_the_origin_by_host_and_by_path(node, origin):
    page = origin.page(reply(b"first"))
    hosts = ["site.test", "api.test", "api.test:8080", "api.test.", "api.test.other"]
    bodies = [node.get(page, {"Host": host}).body for host in hosts]
    assert bodies == [b"first", b"second", b"second", b"second", b"first"]
    assert node.get("/images/a.png").body == b"second"


@pytest.mark.parametrize(
    ("path", "headers", "status", "seconds"),
    [
        ("/blog/silent", {}, 200, 300),
        ("/blog/stated", FRESH, 200, 600),
        ("/blog/error", {}, 500, None),
        ("/static/silent", {}, 200, 3600),
        ("/static/stated", FRESH, 200, 3600),
        ("/static/no-cache", {"Cache-Control": "no-cache"}, 200, 3600),
        ("/static/private", {"Cache-Control": "private"}, 200, None),
        ("/static/no-store", {"Cache-Control": "no-store"}, 200, None),
        ("/static/cookie", {"Set-Cookie": "a=1"}, 200, None),
        ("/static/error", {}, 503, None),
        ("/elsewhere", {}, 200, None),
    ],
)
def test_default_and_forced_ttls(node, origin, path, headers, status, seconds):
    assert lifetime(node, origin.page(reply(b"", headers, status), path=path)) == seconds


@pytest.mark.parametrize("path", ["/static/../me", "/static/%2e%2e/me", "/static/..;/me"])
def test_a_path_that_may_leave_its_rule_gets_no_forced_ttl(node, origin, path):
    assert lifetime(node, origin.page(reply(headers={}), path=path)) is None


def test_dropped_parameters_leave_the_key_and_the_forwarded_request(node, origin):
    page = origin.page()
    queries = ["?utm_source=a&id=1&gclid=b", "?id=1", "?id=1&utm_medium", "?utm_a=1", "", "?xgclid"]
    hits = [node.get(page + query).hit for query in queries]
    assert hits == [False, True, True, False, True, False]
    assert [r.target for r in page.requests] == [page + "?id=1", page, page + "?xgclid"]


def test_a_rules_list_replaces_the_inherited_one(node, origin):
    page = origin.page(path="/blog/parameters")
    node.get(page + "?ref=a&gclid=b")
    assert page.requests[0].target == page + "?gclid=b"


def test_a_location_is_invalidated_under_the_key_that_its_own_rule_gives_it(node, origin):
    target = origin.page(path="/blog/edited") + "?ref=a&gclid=b"
    assert [node.get(target).hit for _ in range(2)] == [False, True]
    node.get(origin.page(reply(headers={"Location": target}, status=303)), method="POST")
    assert not node.get(target).hit


def test_ignored_cookies_are_removed_and_a_bypass_cookie_skips_the_cache(node, origin):
    page = origin.page(echo("cookie", {}), path="/blog/cookies")
    cookies = ["_ga=1; _ga_X=2", "_ga=3", "_ga=1; theme=dark", "_ga=1; session_id=7"]
    responses = [node.get(page, {"Cookie": cookie}) for cookie in cookies]
    assert [r.body for r in responses] == [b"None", b"None", b"theme=dark", b"_ga=1; session_id=7"]
    assert [r.cache.get("detail", r.hit) for r in responses] == [
        False,
        True,
        "cookie",
        "bypass-cookie",
    ]
    assert node.get(page, {"Cookie": "_ga=1"}, "POST").body == b"_ga=1"


def test_forwarded_headers_from_a_trusted_proxy_are_believed_and_keyed(node, origin):
    claims = {"X-Forwarded-Host": "public.test", "X-Forwarded-Proto": "https", "X-Real-IP": "::1"}
    page = origin.page()
    node.get(page, claims | {"X-Forwarded-For": "192.0.2.1"})
    assert {name: page.requests[0].get(name) for name in claims} == claims
    assert page.requests[0].get("x-forwarded-for") == "192.0.2.1, 127.0.0.1"
    assert node.get(page, {"Forwarded": 'for=a;host="public.test";proto=https'}).hit
    assert not node.get(page, claims | {"X-Forwarded-Proto": "http"}).hit
    assert not node.get(page, claims | {"X-Forwarded-Host": "second.test"}).hit


BLOG = """
preset = "wordpress"

[[rules]]
host = "blog.test"
origin = "{second}"

[[rules]]
path = "/wp-json/menu"
"""


def test_a_rule_without_a_path_hides_none_of_a_presets(start, origin, second, tmp_path):
    def fate(path, host="blog.test"):
        response = [node.get(path, {"Host": host}) for _ in range(2)][1]
        return response.body, response.cache.get("detail", response.hit)

    def named(url):
        return node.admin("/explain", None, "POST", json.dumps({"url": url}).encode()).json["rule"]

    origin.page(path="/wp-")
    (file := tmp_path / "blog.toml").write_text('[[rules]]\nhost = "blog.test"')
    node = start(config=file)
    file.write_text(BLOG.format(second=second.url))
    node.process.send_signal(signal.SIGHUP)
    eventually(lambda: fate("/wp-admin/") == (b"second", "rule"))
    assert fate("/wp-json/menu") == fate("/wp-login.php") == (b"second", "rule")
    assert fate("/news") == (b"second", True)
    assert fate("/wp-admin/", "other.test") == (b"hello", "rule")
    assert fate("/wp-json/menu", "other.test") == (b"hello", True)

    assert named("http://blog.test/wp-admin/") == [
        "number 1, for host blog.test and path *",
        "and on top of it the preset's rule for path */wp-admin/*",
    ]
    assert named("http://blog.test/news") == ["number 1, for host blog.test and path *"]
    assert named("http://other.test/wp-json/menu")[0].startswith("number 2, ")

    line = '::1 - - [01/Jan/2025:00:00:00 +0000] "GET http://blog.test{} HTTP/1.1" 200 9\n'
    (log := tmp_path / "access.log").write_text(line.format("/news") + line.format("/wp-admin/"))
    found = json.loads(run("simulate", log, "--config", file, "--policy", "lru", "--json").stdout)
    assert found["skipped_by_cause"] == {"bypassed by a rule": 1}


def check(tmp_path, text):
    file = tmp_path / "hedgecache.toml"
    file.write_text('origin = "http://127.0.0.1:3000"\n' + text)
    return run("check", file)


def test_check_accepts_a_valid_file(tmp_path):
    result = check(tmp_path, SETTINGS.format(second="http://127.0.0.1:3001"))
    assert (result.returncode, result.stdout) == (0, "valid, with 6 rules\n")


def test_check_says_which_of_a_presets_rules_are_hidden(tmp_path):
    result = check(tmp_path, BLOG.format(second="http://127.0.0.1:3001"))
    hidden = "rule 2, for path /wp-json/menu, partly hides the preset's rule for */wp-json*"
    assert (result.returncode, result.stdout.splitlines()[1:]) == (0, [hidden])


@pytest.mark.parametrize(
    ("text", "named"),
    [("[[rules]]\nforce_ttl = 'soon'", "force_ttl"), ("[[rules]]\nbypas = true", "bypas")],
)
def test_check_names_the_key_at_fault_in_one_line(tmp_path, text, named):
    result = check(tmp_path, text)
    assert result.returncode != 0
    assert [named in line for line in result.stderr.splitlines()] == [True]
