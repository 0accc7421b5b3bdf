"""Purges on the client listener, tags, and keys that hold cookies."""

import re
import socket
from itertools import product
from pathlib import Path

import pytest

from tests.support.origin import FRESH, Gate, echo, reply
from tests.support.waiting import eventually
from tests.support.wire import Wire, head

SETTINGS = """
preset = "nextjs"
purge_from = ["127.0.0.1", "192.0.2.1"]
trusted_proxies = ["127.0.0.1"]

[[rules]]
path = "/shop/*"
key_cookies = ["currency"]
bypass_other_cookies = false
store_set_cookie = true
default_ttl = "1h"

[[rules]]
path = "/reloads/*"
honor_reload = true

[[rules]]
path = "/story/*"
purge_aliases = ["/amp{path}", "/_next/data/*/en{path}.json"]
"""
GUIDE = (Path(__file__).parents[2] / "docs" / "sites.md").read_text()
FOS = {"X-Host": ".*", "X-Url": ".*", "X-Content-Type": ".*"}


@pytest.fixture(scope="module")
def node(configure, server):
    return configure(SETTINGS, redis=server.url, partitions=2)


@pytest.fixture(scope="module")
def plain(configure, server):
    """A node on the same Redis, with none of those settings."""
    experts = "lru,lfu,recall"
    return configure("", redis=server.url, partitions=2, experts=experts)


def hot(node, *targets, headers=None):
    for target in targets:
        eventually(lambda: node.get(target, headers).hit)  # noqa: B023
        assert node.get(target, headers).hit


@pytest.mark.parametrize(
    ("tagged", "line", "headers"),
    [
        ("xkey", "PURGE {page}", {}),
        ("xkey", "PURGE {page}*", {}),
        ("xkey", "PURGE {page}.*", {"X-Purge-Method": "regex"}),
        ("xkey", "BAN /", FOS | {"X-Url": "^{page}$", "X-Host": "^(site.test)$"}),
        ("X-Magento-Tags", "PURGE /", {"X-Magento-Tags-Pattern": "((^|,)a(,|$))|((^|,)z(,|$))"}),
        ("X-Cache-Tags", "PURGE /", {"X-Purge-Method": "tags", "X-Cache-Tags-Pattern": "z|a"}),
        ("Purge-Cache-Tags", "BAN /tags", {"Cache-Tags": "z a"}),
        ("X-Cache-Tags", "BAN /", FOS | {"X-Cache-Tags": "(^|,)(a|z)(,|$)"}),
        ("xkey", "PURGEKEYS /", {"xkey-purge": "a z"}),
        ("xkey", "PURGEKEYS /", {"xkey-softpurge": "a"}),
        ("Cache-Tags", "BAN /", {"ApiPlatform-Ban-Regex": r"(a|z)($|\,)"}),
        ("Surrogate-Key", "PURGE /", {"Surrogate-Key": "a", "Fastly-Soft-Purge": "1"}),
    ],
)
def test_a_purge_takes_what_it_names_and_never_reaches_the_origin(
    node, origin, tagged, line, headers
):
    page, other = (origin.page(reply(headers=FRESH | {tagged: tags})) for tags in ("b,a", "ab"))
    hot(node, page, other)
    asked, (method, target) = len(origin.requests), line.format(page=page).split()
    answer = node.get(target, {name: v.format(page=page) for name, v in headers.items()}, method)
    assert (answer.status, len(origin.requests)) == (200, asked)
    responses = node.get(page), node.get(other)
    assert [(r.hit, r.get(tagged)) for r in responses] == [(False, None), (True, None)]


def test_a_purge_reaches_other_nodes_and_a_fetch_under_way(node, plain, origin, ask):
    page = origin.page()
    hot(plain, page)
    assert node.get(page, method="PURGE").body == b"200 OK\npurged 1 entry\n"
    assert not plain.get(page).hit

    gate = Gate(reply(b"old"))
    client = ask(page := origin.page(gate, reply(b"new")))
    gate.wait_for()
    assert node.get(page, method="PURGE").status == 200
    gate.open()
    assert (client.response().body, node.get(page).body) == (b"old", b"new")


@pytest.mark.parametrize(
    ("headers", "status", "words"),
    [
        ({"X-Forwarded-For": "192.0.2.1"}, 200, "purged 1 entry"),
        ({"X-Forwarded-For": "192.0.2.1, 192.0.2.2"}, 403, "'192.0.2.2' is not in --purge-from"),
        ({"Forwarded": "for=192.0.2.2", "Connection": "forwarded"}, 403, "--purge-from"),
        ({"X-Magento-Tags-Pattern": "a+"}, 400, "cannot be reduced"),
    ],
)
def test_the_answer_says_whether_it_was_done(node, origin, headers, status, words):
    hot(node, page := origin.page())
    answer = node.get(page, headers, "PURGE")
    assert (answer.status, len(page.requests)) == (status, 1)
    assert words in answer.body.decode()
    assert node.get(page).hit == (status != 200)


def test_without_the_setting_purges_are_forwarded_and_the_log_says_so_once(plain, origin):
    page = origin.page(reply(headers=FRESH | {"Surrogate-Key": "a"}))
    for method in ("PURGE", "BAN"):
        assert plain.get(page, method=method).get("surrogate-key") == "a"
    assert [request.method for request in page.requests] == ["PURGE", "BAN"]
    assert plain.log.count("--purge-from") == 1


@pytest.mark.parametrize("way", ["PURGE", "url", "prefix"])
def test_a_purge_covers_other_spellings_and_the_routers_forms(node, origin, way):
    page = origin.page()
    names = ["caf%c3%a9~", "caf%C3%A9%7E", "caf\xc3\xa9~", "caf%C3%A9~?_rsc=1x", "caf%C3%A9~?_rsc"]
    hot(node, *(page + name for name in [*names, "cafe"]))
    if way == "PURGE":
        assert node.get(page + names[0], method=way).body.endswith(b"purged 5 entries\n")
    else:
        assert node.purge(**{way: page + "café~"}).json == {"purged": 5}
    assert [node.get(page + name).hit for name in [*names, "cafe"]] == [False] * 5 + [True]


def purge(node, way, target):
    """Returns how many entries went."""
    if way.islower():
        return node.purge(**{way: target}).json["purged"]
    return int(node.get(target, method=way).body.split()[3])


@pytest.mark.parametrize("way", ["PURGE", "BAN", "url", "prefix"])
def test_a_star_that_is_not_last_is_a_star(node, origin, way):
    page = origin.page()
    names = [page + name for name in ("C*-algebra", "CC-algebra", "-algebra")]
    hot(node, *names)
    assert purge(node, way, page + "C*-algebra") == 1
    assert [node.get(name).hit for name in names] == [False, True, True]


def test_nginx_helper_can_purge_all_of_its_host(node, origin):
    page, hosts = origin.page(), [{"Host": "helper.test"}, {"Host": "other.test"}]
    for host in hosts:
        hot(node, page, headers=host)
    assert node.get("/purgeall", hosts[0], "PURGE").status == 200
    assert [node.get(page, host).hit for host in hosts] == [False, True]


def test_what_the_guide_says_does_not_purge_does_not(node, origin):
    section = GUIDE.partition("### What does not purge")[2].partition("\n#")[0]
    rows = re.findall(r"\| `(\w+) (\S*)/path`(?: with `(\S+): (\S+)`)? \|", section)
    assert len(rows) == 4
    own = origin.page(reply(b"the site's own"), path="/purge/")
    for method, location, name, value in rows:
        hot(node, page := origin.page())
        node.get(location + page, {name: value} if name else {}, method)
        assert (node.get(page).hit, len(page.requests)) == (True, 1)
    assert node.get(own).body == b"the site's own"

    assert "`honor_reload`" in section
    hot(node, page := origin.page(reply(b"old"), reply(b"new"), path="/reloads/a"))
    node.get(page, {"Cache-Control": "no-cache"})
    eventually(lambda: node.get(page).body == b"new")
    assert len(page.requests) == 2


DATA = {
    "/": ["index.json"],
    "/old": ["old.json", "old.json?a=1"],
    "/older": ["older.json"],
    "/old/café": ["old/caf%c3%a9.json?slug=caf%C3%A9"],
    "/new/old": ["new/old.json"],
    "/index/a": ["index/index/a.json"],
}


@pytest.mark.parametrize(
    ("way", "target", "pages"),
    [
        ("PURGE", "/old", ["/old"]),
        ("PURGE", "/old/", ["/old"]),
        ("PURGE", "/", ["/"]),
        ("PURGE", "/index/a", ["/index/a"]),
        ("PURGE", "/old*", ["/old", "/older", "/old/café"]),
        ("url", "/old?a=1", ["/old"]),
        ("url", "http://site.test/old/café", ["/old/café"]),
        ("url", "http://other.test/old", []),
        ("prefix", "/new/", ["/new/old"]),
        ("prefix", "/old/", ["/old", "/old/café"]),
    ],
)
def test_a_purge_of_a_page_takes_its_data_of_every_build(node, origin, way, target, pages):
    data = origin.page(path="/_next/data/")
    paths = {
        f"{data}{build}/{name}": page
        for build in ("b", "b-2", "b0")
        for page, names in DATA.items()
        for name in names
    } | {data + "b": None}
    hot(node, *paths)
    purge(node, way, target)
    assert {path: node.get(path).hit for path in paths} == {
        path: page not in pages for path, page in paths.items()
    }


def test_a_purge_overtakes_the_first_fetch_of_a_builds_data(node, origin, ask):
    gate = Gate(reply(b"old"))
    client = ask(data := origin.page(gate, reply(b"new"), path="/_next/data/first/raced.json"))
    gate.wait_for()
    purge(node, "PURGE", "/raced")
    gate.open()
    assert (client.response().body, node.get(data).body) == (b"old", b"new")


def test_a_rule_can_name_other_aliases(node, origin):
    for path in ("/amp/", "/_next/data/"):
        origin.page(path=path)
    gone = ["/amp/story/a", "/amp/story/a?b", "/_next/data/b/en/story/a.json"]
    kept = ["/amp/story/ab", "/_next/data/b/story/a.json"]
    hot(node, *gone, *kept)
    assert purge(node, "PURGE", "/story/a") == len(gone)
    assert [path for path in gone + kept if node.get(path).hit] == kept


def test_the_guides_settings_for_magento_keep_stores_and_customers_apart(configure, origin):
    names = ["Store", "Content-Currency", "X-Magento-Cache-Id", "Cookie", "Authorization"]

    def graphql(request, wire):
        said = " ".join(f"{name}={request.get(name)}" for name in names if request.get(name))
        reply(said.encode(), {"Cache-Control": "public, s-maxage=86400"})(request, wire)

    node = configure(re.search(r"### Magento.*?```toml\n(.*?)```", GUIDE, re.DOTALL)[1])
    hot(node, target := origin.page(graphql, path="/graphql") + "?query=%7Bproducts%7D")
    for again, name, value in product((False, True), names, "ab"):
        response = node.get(target, {name: f"X-Magento-Vary={value}"})
        assert response.body.decode() == f"{name}=X-Magento-Vary={value}"
        assert response.hit == (again and name != "Authorization")


def test_a_post_to_a_page_also_outdates_the_routers_forms(node, origin):
    hot(node, target := (page := origin.page()) + "?a=1&_rsc=1x")
    assert node.get(page + "?a=1", method="POST").status == 200
    assert not node.get(target).hit


def test_each_value_of_a_key_cookie_has_an_entry_which_one_purge_takes(node, origin):
    page = origin.page(echo("cookie", {}), path="/shop/prices")
    cookies = [
        None,
        "currency=EUR",
        "currency=",
        "currency=a; currency=b",
        "currency=b; currency=a",
    ]
    for hit in (False, True):
        for cookie in cookies:
            response = node.get(page, {"Cookie": cookie and f"_ga={hit}; {cookie}"})
            assert (response.body.decode(), response.hit) == (str(cookie), hit)
    assert node.get(page, {"Cookie": "currency=EUR; user=1"}).cache["detail"] == "cookie"
    assert node.purge(url=page).json == {"purged": len(cookies)}


@pytest.mark.parametrize("cookie", ["%63urrency=X", "a=1, currency=X", "Currency=X", 'a="'])
def test_a_cookie_that_an_origin_may_read_otherwise_keeps_to_its_own_entry(node, origin, cookie):
    page = origin.page(echo("cookie"), path=f"/shop/odd-{cookie.encode().hex()}")
    hot(node, page, headers={"Cookie": cookie + "; currency=EUR"})
    assert node.get(page, {"Cookie": "currency=EUR"}).body == b"currency=EUR"


def test_the_origin_gets_key_cookies_on_one_line(node, origin):
    page = origin.page(path="/shop/lines")
    node.get(page, [("Cookie", "a=1"), ("Cookie", "currency=EUR")])
    assert page.requests[0].all("cookie") == ["a=1; currency=EUR"]


def test_nodes_with_and_without_key_cookies_share_no_entry(node, plain, origin):
    page = origin.page(echo("cookie"), path="/shop/mixed")
    hot(plain, page, headers={"Cookie": "currency=EUR"})
    assert node.get(page).body == b"None"


def test_a_response_that_changes_a_key_cookie_is_not_stored(node, origin):
    page = origin.page(reply(headers={"Set-Cookie": "currency=EUR; Path=/"}), path="/shop/set")
    for cookie in (None, "currency=USD"):
        assert node.get(page, {"Cookie": cookie}).cache["detail"] == "set-cookie"
    hot(node, page, headers={"Cookie": "currency=EUR"})


def test_the_routers_data_and_the_page_stay_apart_without_vary(node, origin):
    page = origin.page(echo("rsc"))
    hot(node, page, headers={"RSC": "1"})
    assert node.get(page).body == b"None"


def test_a_stranger_is_refused_whatever_it_claims(node, origin):
    hot(node, page := origin.page())
    for claim, words in ((None, b"--purge-from"), ("127.0.0.1", b"--trusted-proxies")):
        address, source = ("127.0.0.1", node.port), ("127.0.0.2", 0)
        with Wire(socket.create_connection(address, source_address=source)) as wire:
            wire.send(head(f"PURGE {page} HTTP/1.1", {"Host": "a", "X-Forwarded-For": claim}))
            answer = wire.read_body(wire.read_head())
        assert (answer.status, words in answer.body) == (403, True)
    assert len(page.requests) == 1


def test_a_purge_that_redis_missed_is_a_503(node, server):
    server.kill()
    assert node.get("/", method="PURGE").status == 503
    server.start()
    eventually(lambda: node.get("/", method="PURGE").status == 200)
