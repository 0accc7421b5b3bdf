"""`hedgecache explain`, and the paths that cost most."""

import json
import re
from urllib.parse import quote

import pytest

from hedgecache.admin.explain_command import explanation
from hedgecache.errors import UserError
from tests.support.node import run
from tests.support.origin import FRESH, reply
from tests.support.waiting import eventually

TOKEN = {"Authorization": "Bearer secret"}
SETTINGS = """
preset = "wordpress"

[[rules]]
path = "/forced*"
force_ttl = "1h"

[[rules]]
path = "/plain*"
default_ttl = 0

[[rules]]
path = "/learnt*"
learn_ttl = "100d"

[[rules]]
path = "/balanced*"
forward_cookies = ["server"]
key_cookies = ["currency"]
"""


@pytest.fixture(scope="module")
def node(configure):
    return configure(SETTINGS, admin_token="secret")


@pytest.fixture
def explain(node):
    return lambda page, *headers: explanation(
        f"http://site.test{page}", list(headers), node.admin_url, {"admin_token": "secret"}, None
    )


def test_the_command_gives_rule_key_answer_decision_and_cure(node, origin):
    page = origin.page(reply(headers={"Set-Cookie": "id=hidden; Path=/", "ETag": '"\xc2\x9b2J"'}))
    admin = ("--admin", node.admin_url, "--admin-token", "secret")
    done = run("explain", f"http://site.test{page}?utm_id=1", "-H", "Cookie: _ga=1", *admin)
    assert done.stdout.splitlines() == [
        "Settings  the running node's",
        "Rule      none, so the top-level settings",
        f"Request   `drop_params` makes it {page}",
        "          `ignore_cookies` removes _ga",
        f"Key       {page} site.test http",
        "Cache     no entry now",
        f"Origin    200 from {origin.url}",
        "          Set-Cookie: id=...",
        '          ETag: "\\x9b2J"',
        "          no Cache-Control",
        "Decision  not stored (set-cookie)",
        "          The response sets a cookie",
        "Cure      Set it on another URL. Or set `store_set_cookie`, but only if anyone may see"
        " the page",
        "Flags     --store-set-cookie",
    ]


def test_it_stores_nothing_and_sees_what_is_stored(node, origin, explain):
    page = origin.page(reply(headers=FRESH | {"Vary": "Accept"}))
    assert "stored, and fresh for" in explain(page)
    assert not node.get(page).hit
    eventually(lambda: "s old, which is a hit" in explain(page))


@pytest.mark.parametrize(
    ("path", "header", "words"),
    [
        ("/wp-admin/", "Accept: */*", "number 5, for host * and path */wp-admin/*"),
        ("/a", "Cookie: _ga=1; theme=dark", "Here: theme\n"),
        ("/a", "X-WP-Nonce: 1", "Here: x-wp-nonce\n"),
        ("/a?b=1&preview=1", "Accept: */*", "Here: preview\n"),
    ],
)
def test_it_names_what_sent_a_request_past_the_cache(node, explain, path, header, words):
    text, real = explain(path, header), node.get(path, dict([header.split(": ")]))
    assert words in text
    assert f"not stored ({real.cache['detail']})" in text


@pytest.mark.parametrize(
    ("path", "headers", "lifetime", "cure"),
    [
        ("/stated", FRESH, "10 min, as the origin states it", "longer `max-age`"),
        ("/default", {}, "2 min, from `default_ttl`", "Set `learn_ttl`"),
        ("/learnt-a", {}, "learning may lengthen to 100 d", "raise `learn_ttl`"),
        ("/forced", FRESH, "60 min, from the rule's `force_ttl`", "Raise that `force_ttl`"),
        ("/plain-a", {"Last-Modified": "Sat, 01 Jan 2000 00:00:00 GMT"}, "guessed", "default_ttl"),
        ("/plain-b", {"ETag": '"a"'}, "none, since the origin states none", "set `default_ttl`"),
        ("/never", {"Cache-Control": "no-cache", "ETag": '"a"'}, "none, as the", "above 0"),
    ],
)
def test_it_says_where_a_lifetime_comes_from(origin, explain, path, headers, lifetime, cure):
    text = explain(origin.page(reply(headers=headers), path=path))
    lines = {line[:10].strip(): line[10:] for line in text.splitlines()}
    assert lifetime in lines["Lifetime"]
    assert cure in lines["Cure"]


def test_a_500_is_not_blamed_on_its_headers(origin, explain):
    assert "Cure      See the origin's log" in explain(origin.page(reply(headers={}, status=500)))


def test_it_says_what_was_learnt_and_calls_nothing_stale_that_is_a_hit(node, origin, explain):
    old = reply(headers={"Age": 700})
    learnt, fixed = origin.page(old, path="/learnt-b"), origin.page(old)
    eventually(lambda: node.get(learnt).cache.get("detail") == "learnt")
    text = explain(learnt)
    assert "beyond `default_ttl`, but a hit" in text
    assert "0 changes seen in 0 s of watching" in text
    assert 0 < float(re.search(r"it may reach an age of (\S+) d", text)[1]) <= 100

    fixed.script(old, reply(b"new", {"Age": 100}), reply(b"new", {"Age": 100}))
    eventually(lambda: node.get(fixed) and "1 change seen in 5 min" in explain(fixed))
    text = explain(fixed)
    assert float(re.search(r"a chance of (\S+)%", text)[1]) > 1
    assert "since `learn_ttl` is off" in text


def test_it_names_each_cookie_by_its_role(origin, explain):
    text = explain(origin.page(path="/balanced"), "Cookie: server=2; currency=EUR; _ga=1")
    assert "`ignore_cookies` removes _ga\n" in text
    assert "`key_cookies` puts currency in the key" in text
    assert "`forward_cookies` passes server on" in text


@pytest.mark.parametrize(("kind", "hit"), [("text/css", True), ("text/html", False)])
def test_it_knows_what_a_request_that_may_only_reuse_gets(node, origin, explain, store, kind, hit):
    step = reply(b"a" * 2000, FRESH | {"Content-Type": kind})
    store(page := origin.page(step, path=f"/wp-content/uploads/{kind}.css"))
    text = explain(page, "Cookie: theme=dark")
    assert "Here: theme\n" in text
    assert "`reuse_with_cookies`" in text
    assert ("which is a hit" in text) == node.get(page, {"Cookie": "theme=dark"}).hit == hit


def test_it_needs_no_node(origin, tmp_path):
    page, file = origin.page(reply(headers={})), tmp_path / "settings.toml"
    assert "--default-ttl" in explanation(page, [], None, {"origin": origin.url}, None)
    file.write_text(f'origin = "{origin.url}"\ndefault_ttl = "1h"\nadmin_listen = 0')
    assert "stored, and fresh for" in explanation(page, [], None, {}, file)
    with pytest.raises(UserError, match=r"no node answers at .* give its --admin URL"):
        explanation(page, [], None, {"admin_listen": "0"}, None)


def test_bad_input_and_strangers_are_refused_in_words(node, explain):
    for header in ("Cookie", "A: b\r\nC: d"):
        with pytest.raises(UserError, match="is not a header such as"):
            explain("/", header)
    with pytest.raises(UserError, match="neither an absolute URL nor a path"):
        explanation("site.test", [], None, {}, None)
    assert node.admin("/explain", None, "POST", json.dumps({"url": "/"}).encode()).status == 401
    assert node.admin("/paths").status == 401


def test_costly_paths_have_reasons_and_no_query_values(node, origin):
    private, shared = origin.page(reply(headers={"Cache-Control": "private"})), origin.page()
    for number in range(9):
        node.get(f"{private}\xff;id=hidden{number}?q=hidden{number}")
        node.get(shared)
    answer = node.admin("/paths", TOKEN)
    rows = [(row["path"], row["requests"], row["reason"]) for row in answer.json]
    assert rows[0] == (f"{private}%FF;…?…", 9, "private")
    assert (shared, 1, "miss") in rows
    assert b"hidden" not in answer.body


def test_long_and_foreign_paths_are_readable_and_apart(node, origin):
    page, long = origin.page(reply(headers={"Cache-Control": "private"})), "x" * 1500
    unseen = quote("\u202e\u200b\x85\u3164 \n/%") + "%C3"
    ends = [quote("Москва" * 9 + end) for end in "яю"] + [f"{long}{n}{long}?q" for n in (1, 2)]
    for end in [*ends, unseen] * 4:
        node.get(page + end)
    rows = [row for row in node.admin("/paths", TOKEN).json if row["path"].startswith(page)]
    shown = {row["readable"].removeprefix(page): row["requests"] for row in rows}
    assert list(shown.values()) == [4] * 5
    assert {"Москва" * 9 + "я", unseen} < shown.keys()
    assert sum(len(path) < 500 and path.endswith("x?…") for path in shown) == 2


def test_a_redirect_to_itself_is_never_stored_and_is_logged_once(node, origin):
    for name, location in (("/a/self", "http://site.test/a/self"), ("/b/self", "self#top")):
        origin.page(reply(headers={"Location": location}, status=301), path=name)
        assert [node.get(name).cache["detail"] for _ in range(2)] == ["self-redirect"] * 2
    assert node.log.count("to itself. Set `preserve_host`") == 1
    origin.page(reply(headers={"Location": "https://site.test/tls"}, status=301), path="/tls")
    assert node.get("/tls").cache["stored"]


def test_it_shows_the_site_the_rule_and_the_edits(origin, tmp_path):
    origin.page(path="/inner/")
    (tmp_path / "f.toml").write_text(f"""
[[sites]]
hosts = "a.test"
preset = "site"
origin = "{origin.url}"
set_response_headers = {{ X-Frame-Options = "DENY" }}
set_request_headers = {{ X-Secret = "hush" }}
[[sites.rules]]
path = "/old/*"
redirect = "/new/$1"
[[sites.rules]]
path = "/new/*"
method = "GET"
rewrite = "/inner/$1"
""")
    old, new, other = (
        run("explain", url, "--config", tmp_path / "f.toml", "--admin-listen", "127.0.0.1:1").stdout
        for url in ("http://a.test/old/x", "http://a.test/new/x", "http://b.test/")
    )
    assert "we answer 301, and the origin is not asked: /new/x" in old
    assert "we answer 421" in other and "hush" not in new
    for words in (
        "number 1, for a.test, with the preset site",
        "number 2, for host * and path /new/* and method GET",
        "asks the origin for /inner/x",
        "sets X-Secret",
        "sets X-Frame-Options: DENY",
        "Decision  stored",
    ):
        assert words in new
