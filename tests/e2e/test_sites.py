"""Several sites on one node, and the rules that edit, redirect and rewrite."""

import pytest

from tests.support.node import Node
from tests.support.origin import FRESH, Origin, Silence, echo, reply
from tests.support.waiting import eventually

SETTINGS = """
default_ttl = "1m"
purge_from = "127.0.0.1"
set_response_headers = {{ Strict-Transport-Security = "max-age=1", X-Top = "top" }}

[[sites]]
hosts = "www.blog.test"
redirect = "https://blog.test$1"

[[sites.rules]]
path = "/.well-known/*"
redirect = ""
origin = "{one}"

[[sites]]
hosts = ["blog.test", "*.blog.test"]
preset = "wordpress"
origin = "{one}"
remove_response_headers = ["X-Powered-*", "Cache-Status"]

[[sites]]
hosts = "site.test"
origin = "{one}"
error_page = "{folder}/sorry.html"
remove_request_headers = "X-Debug*"

[[sites.rules]]
path = "/down*"
origin = "http://127.0.0.1:1"
set_response_headers = {{ Cache-Control = "max-age=31536000", Content-Type = "font/woff2" }}

[[sites.rules]]
path = "/typed*"
bypass = true
set_response_headers = {{ Content-Type = "font/woff2" }}

[[sites.rules]]
path = "/docs/*2*"
redirect = "/app/$2#/$1"

[[sites.rules]]
path = "/slow*"
origin_timeout = "200ms"

[[sites.rules]]
path = "/set*"
set_request_headers = {{ Authorization = "ours", X-Forwarded-Proto = "https", Host = "inner.test" }}
set_response_headers = {{ X-Own = "é", Vary = "Origin", Cache-Control = "max-age=1" }}
remove_response_headers = "X-Top"

[[sites.rules]]
path = ["/old/*/x/*", "/älter/*/x/*"]
redirect = "/$2/$1"
redirect_status = 307

[[sites.rules]]
path = "/away*"
redirect = "https://new.test$1"

[[sites.rules]]
path = "/pub*"
rewrite = "/files/public/$1"

[[sites.rules]]
path = "/wiki/*"
rewrite = "/files/index.php?title=$1"

[[sites.rules]]
query = "beta=*"
drop_params = "beta"
origin = "{two}"

[[sites.rules]]
method = ["put", "DELETE"]
origin = "{two}"
"""


@pytest.fixture(scope="module")
def second():
    with Origin() as other:
        yield other


@pytest.fixture(scope="module")
def node(origin, second, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    (folder / "sorry.html").write_text("<h1>Désolé</h1>")
    (folder / "sites.toml").write_text(
        SETTINGS.format(one=origin.url, two=second.url, folder=folder)
    )
    with Node(None, config=folder / "sites.toml") as running:
        yield running


def test_each_site_has_its_own_entries_and_preset_and_inherits_the_top_level(node, origin):
    page, hosts = (
        origin.page(echo("x-forwarded-host", {})),
        ["blog.test", "a.blog.test", "site.test"],
    )
    for host in hosts * 3:
        response = node.get(page, {"Host": host})
        assert (response.body, response.get("x-top")) == (host.encode(), "top")
    assert [r.get("host") for r in page.requests] == [
        *hosts[:2],
        origin.url.removeprefix("http://"),
    ]
    assert int(response.cache["ttl"]) <= 60
    admin = origin.page(path="/wp-admin/sites")
    for host in (hosts[0], hosts[2]) * 2:
        node.get(admin, {"Host": host})
    assert len(admin.requests) == 3


def test_a_host_with_no_site_gets_421(node, origin):
    page = origin.page()
    for method in ("GET", "POST"):
        assert node.get(page, {"Host": "blog.test.evil"}, method).status == 421
    assert page.requests == []


def test_response_headers_are_edited_on_every_kind_of_answer_and_not_in_the_store(node, origin):
    said = FRESH | {"X-Own": "theirs", "Vary": "X-A", "ETag": '"a"', "X-Top": "theirs"}
    page = origin.page(reply(headers=said), path="/set-response")
    asked = [{}, {}, {}, {"If-None-Match": '"a"'}, {"Range": "bytes=0-0"}, {"Range": "bytes=99-"}]
    answers = [node.get(page, headers) for headers in asked] + [node.get(page, method="POST")]
    assert [answer.status for answer in answers] == [200, 200, 200, 304, 206, 416, 200]
    for answer in answers:
        assert answer.all("x-own") == ["é".encode().decode("latin-1")]
        assert (answer.get("x-top"), answer.get("strict-transport-security")) == (None, "max-age=1")
    assert (answers[2].get("vary"), int(answers[2].cache["ttl"]) > 500) == ("X-A, Origin", True)
    hidden = origin.page(reply(headers=FRESH | {"X-Powered-By": "PHP"}))
    for _ in range(3):
        response = node.get(hidden, {"Host": "blog.test"})
        assert (response.get("x-powered-by"), response.get("cache-status")) == (None, None)


def test_a_type_that_we_set_spares_the_divider_of_several_ranges(node, origin):
    several = {"Content-Type": "multipart/byteranges; boundary=a"}
    page = origin.page(reply(), reply(b"--a--", several, 206), path="/typed")
    kinds = [node.get(page, {"Range": "bytes=0-0,2-2"}).get("content-type") for _ in range(2)]
    assert kinds == ["font/woff2", several["Content-Type"]]


def test_a_header_that_we_set_replaces_the_clients_and_is_no_credential(node, origin):
    page = origin.page(path="/set-request")
    theirs = {"Authorization": "theirs", "X_Forwarded_Proto": "a", "X-Debug-Sql": 1, "X_Debug": 1}
    assert [node.get(page, headers).hit for headers in (theirs, {})] == [False, True]
    (sent,) = page.requests
    values = [sent.all(name) for name in ("authorization", "x-forwarded-proto", "host")]
    assert values == [["ours"], ["https"], ["inner.test"]]
    assert not [name for name, _ in sent.headers if "debug" in name.lower() or "_" in name]


@pytest.mark.parametrize(
    ("host", "target", "status", "location"),
    [
        ("www.blog.test", "/a%20b?utm_source=c&d", 301, "https://blog.test/a%20b?utm_source=c&d"),
        ("www.blog.test", "//evil.test/", 301, "https://blog.test//evil.test/"),
        ("site.test", "/old/a%2Fb/x/c?q=1", 307, "/c/a%2Fb?q=1"),
        ("site.test", "/%C3%A4lter/a/%78/c", 307, "/c/a"),
        ("site.test", "/old/evil.test/x/", 307, "/evil.test"),
        ("site.test", "/old/a/x/%0d%0aX:1", 307, "/%0d%0aX:1/a"),
        ("site.test", "/old/a/x/\\evil.test", 307, "/%5Cevil.test/a"),
        ("site.test", "/away.evil.test", 301, "https://new.test/.evil.test"),
        ("site.test", "/away@evil.test", 301, "https://new.test/@evil.test"),
        ("site.test", "/docs/a%20b2c?d", 301, "/app/c?d#/a%20b"),
        ("site.test", "/away", 301, "https://new.test"),
    ],
)
def test_a_redirect_keeps_the_query_and_cannot_be_steered(node, host, target, status, location):
    response = node.get(target, {"Host": host})
    assert (response.status, response.get("location")) == (status, location)
    assert response.get("strict-transport-security") == "max-age=1"


def test_a_rule_can_be_spared_its_sites_redirect(node, origin):
    page = origin.page(path="/.well-known/a")
    assert node.get(page, {"Host": "www.blog.test"}).body == b"hello"


@pytest.mark.parametrize(
    ("target", "sent"),
    [
        ("/pub/a%2Fb?c=d", "/files/public//a%2Fb?c=d"),
        ("/wiki/A&admin=1?b", "/files/index.php?title=A%26admin%3D1&b"),
        ("/pub..", None),
        ("/pub%2e%2E/secret", None),
        ("/pub..;/secret", None),
        ("/pub/a/%2e%2e%2f%2e%2e%2fpub/b", None),
        ("/pub..\\secret", None),
    ],
)
def test_a_rewrite_cannot_climb_out_of_its_prefix(node, origin, target, sent):
    files = origin.page(path="/files/")
    assert node.get(target).status == (200 if sent else 400)
    assert [request.target for request in files.requests] == [sent] * bool(sent)


def test_a_rewritten_page_is_kept_and_purged_under_its_public_url(node, origin):
    origin.page(reply(b"old"), reply(b"new"), path="/files/")
    eventually(lambda: node.get("/pubic").hit)
    assert node.get("/pubic", method="PURGE").body.endswith(b"purged 1 entry\n")
    assert node.get("/pubic").body == b"new"


def test_requests_that_query_or_method_send_elsewhere_share_no_entry(node, origin, second):
    page = origin.page(reply(b"one"))
    other = second.page(reply(b"two"), path=page)
    for _ in range(3):
        assert [node.get(page + query).body for query in ("", "?beta=1")] == [b"one", b"two"]
    assert node.get(page, method="PUT").body == b"two"  # which outdates both
    assert [node.get(page + query).hit for query in ("", "?beta=1")] == [False, False]
    assert [request.target for request in other.requests] == [page] * 3


def test_the_error_page_replaces_our_errors_and_not_the_origins(node, origin):
    for target, status in (("/down", 502), (origin.page(Silence(), path="/slow"), 504)):
        response = node.get(target)
        assert (response.status, response.body.decode()) == (status, "<h1>Désolé</h1>")
        assert response.get("content-type") == "text/html; charset=utf-8"
        assert response.get("cache-control") == "no-store"
    assert node.get(origin.page(reply(b"theirs", {}, 503))).body == b"theirs"
