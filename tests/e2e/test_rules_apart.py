"""Whatever a rule changes in what the origin is asked, its entries are apart and can be purged."""

import pytest

from tests.support.origin import echo, reply
from tests.support.waiting import eventually

SETTINGS = """
drop_params = "x,y"
rules = [
    { path = "/a/*", query = "x=1", rewrite = "/t/$1" },
    { path = "/*/k", query = "y=1", rewrite = "/t/$1" },
    { path = "/host*", query = "x=1", preserve_host = true },
    { path = "/host*", method = ["GET", "HEAD"] },
    { path = "/sorted*", sort_params = true, purge_params = "_rsc" },
    { path = "/inner*", set_request_headers = { Host = "inner.test" } },
    { path = "/forced*", force_cache = true, force_ttl = "1h" },
]
"""


@pytest.fixture(scope="module")
def node(configure):
    return configure(SETTINGS)


def test_rules_that_ask_differently_for_one_key_share_no_entry(node, origin):
    origin.page(reply(b"k"), path="/t/k"), origin.page(reply(b"a"), path="/t/a")
    assert [node.get(f"/a/k?{query}").body for query in ("x=1", "y=1")] == [b"k", b"a"]
    page = origin.page(echo("host"), path="/host")
    assert node.get(page + "?x=1").body == b"site.test" != node.get(page).body


def test_a_purge_finds_a_sorted_key_with_one_of_purge_params(node, origin):
    page = origin.page(path="/sorted")
    eventually(lambda: node.get(page + "?page=2&_rsc=1").hit)
    assert node.purge(url=page + "?page=2").json["purged"] == 1


def test_a_host_that_we_set_does_not_reach_visitors_in_a_redirect(node, origin):
    page = origin.page(reply(b"", {"Location": "http://inner.test/inner/"}, 301), path="/inner")
    assert node.get(page).get("location") == "http://site.test/inner/"


@pytest.mark.parametrize(
    "name", ["Remote-User", "Cf-Access-Jwt-Assertion", "X-Amzn-Oidc-Identity", "X-SSL-Client-Cert"]
)
def test_force_cache_shares_nothing_of_a_user_whom_a_login_proxy_names(node, origin, name):
    page = origin.page(echo(name, {"Cache-Control": "private"}), path=f"/forced{name}")
    browser = {"User-Agent": "a", "Sec-Fetch-User": "?1"}
    assert node.get(page, {name: "ann"}).body == b"ann"
    assert [(r.body, r.hit) for r in (node.get(page, browser), node.get(page))] == [
        (b"None", False),
        (b"None", True),
    ]
