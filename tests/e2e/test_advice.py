"""`hedgecache advise`, from live traffic through two workers. Each test has names of its own."""

import gzip
import json
import tomllib
from itertools import count, cycle

import pytest

from tests.support.node import Node, run
from tests.support.origin import FRESH, chunked, noise, reply
from tests.support.waiting import eventually

HTML = {"Content-Type": "text/html"}
TEXT = b"<p>The same for all.</p>" * 40
TOKEN = {"Authorization": "Bearer hush-hush"}
RULES = """
[[rules]]
path = "/brief*"
default_ttl = "100ms"
"""
_values = count()


@pytest.fixture(scope="module")
def node(origin, tmp_path_factory):
    (config := tmp_path_factory.mktemp("advice") / "now.toml").write_text(RULES)
    settings = {"preset": "wordpress", "workers": 2, "admin_token": "hush-hush", "config": config}
    with Node(origin.url, key_cookies="currency", **settings) as running:
        yield running


def value():
    return f"v4lue{next(_values)}"


def visit(node, target, *cookies, times=1):
    """Each time on a new connection, so at either worker, and with new values."""
    for _ in range(times):
        headers = {"Cookie": "; ".join(f"{name}={value()}" for name in cookies) or None}
        response = node.get(target.replace("{}", value()), headers)
    return response


def advice(node):
    return json.loads(node.admin("/advice", TOKEN).body)


def proposal(node, name):
    return next((each for each in advice(node)["proposals"] if each["value"] == name), None)


def says(node, part, *words):
    return any(all(word in line for word in words) for line in advice(node)[part])


def personal(trigger, headers=HTML):
    def step(request, wire):
        own = trigger in (request.get("cookie") or "") + request.target
        reply(b"Hello, you." if own else TEXT, headers)(request, wire)

    return step


def test_its_file_spares_the_origin_and_changes_no_page(node, origin, start, tmp_path):
    steps = reply(TEXT, HTML), chunked(noise(200_000), HTML)
    zipped = reply(gzip.compress(TEXT), HTML | {"Content-Encoding": "gzip"})
    pages = [origin.page(step) for step in (*steps, zipped)]

    def traffic(node, rounds):
        before, bodies = len(origin.requests), {page: {visit(node, page).body} for page in pages}
        for page, _ in zip(cycle(pages), range(rounds)):
            bodies[page].add(visit(node, page, "banner_a", "banner_b", "_ga").body)
            bodies[page].add(visit(node, page + "?promo={}").body)
        return len(origin.requests) - before, {p: len(b) for p, b in bodies.items()}

    cost, _ = traffic(node, 99)
    eventually(lambda: says(node, "gathering", "banner_a: 99 of 100"))
    eventually(lambda: says(node, "gathering", "promo: 99 of 100"))
    assert not proposal(node, "banner_a")
    assert cost == 3 + 2 * 99  # it asks nothing itself
    traffic(node, 1)
    eventually(lambda: all(proposal(node, name) for name in ("banner_a", "banner_b", "promo")))

    printed = run("advise", "--admin-listen", node.admin_port, "--admin-token", "hush-hush").stdout
    assert "100 equal pairs and no exception. It would have saved up to 100 origin" in printed
    assert not [secret for secret in ("v4lue", "hush-hush") if secret in printed + node.log]
    (file := tmp_path / "advised.toml").write_text(printed)
    assert run("check", file).returncode == 0
    said = tomllib.loads(printed)
    assert {"banner_a", "_ga", "wp-settings-*"} < set(said["ignore_cookies"])
    assert said["key_cookies"] == ["currency"]
    assert said["rules"] == [{"path": "/brief*", "default_ttl": 0.1}]
    advised = start(config=file)
    assert traffic(advised, 9)[0] == 3
    for page in pages:
        assert visit(advised, page + "?promo=1", "banner_a").body == visit(node, page).body


def test_one_exception_bars_a_name_but_not_those_that_came_with_it(node, origin):
    page, special = origin.page(reply(TEXT, HTML)), origin.page(personal("theme"))
    visit(node, page), visit(node, special)
    visit(node, page, "theme", "bystander", "salt", "pepper", times=100)
    eventually(lambda: proposal(node, "theme"))
    visit(node, special, "theme")
    visit(node, special, "theme", "bystander")
    eventually(lambda: not proposal(node, "theme"))
    assert proposal(node, "bystander")

    seasoned = origin.page(personal("salt"))
    visit(node, seasoned), visit(node, seasoned, "salt", "pepper")
    eventually(lambda: says(node, "refused", "salt", "differed with it and pepper"))
    assert not proposal(node, "pepper")


def test_an_edit_is_no_exception(node, origin):
    page, edited = origin.page(reply(TEXT, HTML)), origin.page(reply(TEXT, HTML))
    visit(node, page), visit(node, edited)
    visit(node, page, "reader", times=100)
    edited.script(reply(b"Edited.", HTML))
    visit(node, edited, "reader")
    eventually(lambda: says(node, "gathering", "reader", "may have been an edit"))
    node.purge(TOKEN, url=edited), visit(node, edited)
    eventually(lambda: proposal(node, "reader"))


def test_what_could_log_someone_out_is_refused(node, origin):
    page = origin.page(reply(TEXT, HTML))
    login = origin.page(reply(TEXT, HTML | {"Set-Cookie": "zq=1"}))
    private = origin.page(personal("vip", HTML | {"Cache-Control": "private"}))
    visit(node, page), node.get(login, method="POST"), visit(node, private, "vip")
    visit(node, page, "zq", "vip", "shop_session", "qq*", 'qq",\tc', "q" * 300, "fine", times=100)
    eventually(lambda: proposal(node, "fine"))
    assert says(node, "refused", "zq", "the origin sets it")
    assert says(node, "refused", "vip", f"may matter on {private}")
    assert says(node, "refused", "shop_session", "looks like a login")
    assert says(node, "refused", "odd names")
    assert "qq" not in json.dumps(advice(node))


def test_only_pages_that_can_be_shared_prove_a_name(node, origin):
    steps = (
        reply(TEXT, FRESH | {"Content-Type": "text/css"}),
        reply(TEXT, HTML, 404),
        reply(b"", {"Location": "/"}, 301),
        reply(TEXT, HTML | {"Cache-Control": "private"}),
    )
    for step in steps:
        visit(node, page := origin.page(step)), visit(node, page, "crumb", times=10)
    visit(node, page := origin.page(reply(TEXT, HTML))), visit(node, page, "crumb")
    eventually(lambda: says(node, "gathering", "crumb: 1 of 100"))


def test_a_parameter_is_proposed_only_where_it_was_compared(node, origin, start, tmp_path):
    about, search = origin.page(reply(TEXT, HTML)), origin.page(personal("q="))
    visit(node, search + "?q=a")
    visit(node, about + "?page=2&q={}", times=100)
    visit(node, about + "?page=2")  # the twin may also come last
    assert eventually(lambda: proposal(node, "q"))["places"] == [["site.test", about]]
    (file := tmp_path / "advised.toml").write_text(advice(node)["file"])
    advised = start(config=file)
    assert [visit(advised, about + "?q={}").cache.get("hit") for _ in range(2)][-1]
    assert visit(advised, search).body != visit(advised, search + "?q=a").body


def test_lifetimes_may_grow_once_a_hundred_refetches_are_unchanged(node, origin):
    page = origin.page(reply(TEXT, HTML), path="/brief")
    assert says(node, "gathering", "lifetimes: 0 of 100")

    def refetched():
        for number in range(50):
            visit(node, f"{page}{number}")
        return node.stats()["lifetimes"]["refetches"]["unchanged"] >= 100

    eventually(refetched)
    assert "up to 6h old" in proposal(node, "6h")["evidence"]
    assert tomllib.loads(advice(node)["file"])["learn_ttl"] == "6h"


def test_it_needs_the_token_and_a_node(node):
    assert node.admin("/advice").status == 401
    assert "needs the admin token" in run("advise", "--admin", node.admin_url).stderr
    assert "is no admin listener" in run("advise", "--admin", node.url).stderr


def test_without_a_preset_a_cookie_is_proved_whether_or_not_the_origin_varies_on_it(start, origin):
    node, varied = start(default_ttl="1m"), HTML | FRESH | {"Vary": "Cookie, Accept-Language"}
    for name, headers in (("plain", HTML), ("varied", varied), ("free", HTML | FRESH)):
        page = origin.page(reply(TEXT, headers))
        visit(node, page, name), visit(node, page), visit(node, page, name, times=99)
    eventually(lambda: proposal(node, "plain") and proposal(node, "varied"))
    assert "free" not in advice(node)["file"]  # it costs nothing
