"""`hedgecache explain`, and the paths that cost most."""

import json

import pytest

from hedgecache.admin.explain_command import explanation
from hedgecache.errors import UserError
from tests.support.node import run
from tests.support.origin import FRESH, reply
from tests.support.waiting import eventually

TOKEN = {"Authorization": "Bearer secret"}


@pytest.fixture(scope="module")
def node(configure):
    return configure('preset = "wordpress"', admin_token="secret")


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
        ("/wp-admin/", "Accept: */*", "number 1, for host * and path */wp-admin/*"),
        ("/a", "Cookie: _ga=1; theme=dark", "Here: theme\n"),
        ("/a", "X-WP-Nonce: 1", "Here: x-wp-nonce\n"),
        ("/a?b=1&preview=1", "Accept: */*", "Here: preview\n"),
    ],
)
def test_it_names_what_sent_a_request_past_the_cache(node, explain, path, header, words):
    text, real = explain(path, header), node.get(path, dict([header.split(": ")]))
    assert words in text
    assert f"not stored ({real.cache['detail']})" in text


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


def test_a_redirect_to_itself_is_never_stored_and_is_logged_once(node, origin):
    for name, location in (("/a/self", "http://site.test/a/self"), ("/b/self", "self#top")):
        origin.page(reply(headers={"Location": location}, status=301), path=name)
        assert [node.get(name).cache["detail"] for _ in range(2)] == ["self-redirect"] * 2
    assert node.log.count("to itself. Set `preserve_host`") == 1
    origin.page(reply(headers={"Location": "https://site.test/tls"}, status=301), path="/tls")
    assert node.get("/tls").cache["stored"]
