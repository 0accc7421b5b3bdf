"""The recipes that need no real application. tests/sites runs the others."""

import base64
import hmac
import json
import re
import signal
import ssl
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import trustme

from tests.support.node import Node
from tests.support.origin import FRESH, Gate, Origin, echo, reply
from tests.support.recipes import RECIPES, copy_recipe
from tests.support.waiting import eventually
from tests.support.wire import Client

STRICT = {"Cache-Control": "s-maxage=600, must-revalidate"}


def test_the_manual_shows_each_file_as_it_stands():
    manual = (RECIPES.parents[1] / "docs/recipes.md").read_text()
    shown = re.findall(r"recipes/([\w.-]+)\):\n\n```\w+\n(.*?)```", manual, re.DOTALL)
    files = [file for file in RECIPES.iterdir() if file.suffix in (".toml", ".py")]
    assert dict(shown) == {file.name: file.read_text() for file in files}


@pytest.fixture(scope="module")
def switch_to(origin, tmp_path_factory):
    """One node, which reloads. It starts with the recipe whose limit no reload would set."""
    folder = tmp_path_factory.mktemp("recipes")
    with Node(None, config=copy_recipe("deploy", folder, origin.url)) as node:

        def switch(name, url=origin.url):
            copy_recipe(name, folder, url)
            reloads = node.log.count("reloaded")
            node.process.send_signal(signal.SIGHUP)
            eventually(lambda: node.log.count("reloaded") > reloads, explain=lambda: node.log)
            return node

        yield switch


def test_two_sites_with_hsts_and_a_www_redirect(origin, stack, tmp_path):
    shop, authority, trust = (
        stack.enter_context(Origin()),
        trustme.CA(),
        ssl.create_default_context(),
    )
    authority.configure_trust(trust)
    chain = authority.issue_cert("localhost").private_key_and_cert_chain_pem
    chain.write_to_path(tmp_path / "example.pem")
    config = copy_recipe("two-sites", tmp_path, origin.url, shop.url)
    node = stack.enter_context(Node(None, config=config, tls_listen=0))
    page = origin.page(reply(b"blog", {"X-Powered-By": "PHP"}))
    shop.page(reply(b"shop", {}), path=page)

    def get(host, target=page):
        with Client(node.tls_port, trust) as client:
            answer = client.get(target, {"Host": host})
        assert answer.get("x-powered-by") is None
        return answer

    answers = [get(host) for host in ["example.com", "shop.example.com"] * 2]
    assert [answer.body for answer in answers] == [b"blog", b"shop"] * 2
    assert [answer.hit for answer in answers] == [False, False, True, True]
    answers.append(moved := get("www.example.com", "/a%20b?c=d"))
    assert (moved.status, moved.get("location")) == (301, "https://example.com/a%20b?c=d")
    assert {answer.get("strict-transport-security") for answer in answers} == {"max-age=31536000"}
    plain = node.get(page, {"Host": "example.com"})
    assert plain.get("location") == f"https://example.com:{node.tls_port}{page}"
    assert get("other.example.com").status == 421


def test_five_viewers_of_a_live_stream_cost_as_much_as_one(switch_to, origin):
    node, said = switch_to("hls"), {"Cache-Control": "no-cache"}
    playlist, segments = origin.page(path="/live/index.m3u8"), []

    def watch(viewer):
        """As a player does: the playlist until it names the next segment, then that."""
        cookie = {"Cookie": f"viewer={viewer}"}
        eventually(lambda: segments[-1].encode() in node.get(playlist, cookie).body)
        eventually(lambda: node.get(segments[-1], cookie).status == 200)
        answer = node.get(segments[-1], cookie)
        return answer.body, answer.get("access-control-allow-origin")

    began = time.monotonic()
    with ThreadPoolExecutor(5) as viewers:
        for number in range(3):
            path, video = f"/live/{number}.ts", b"video %d" % number
            early = origin.page(reply(b"not yet", {}, 404), path=path)
            assert node.get(early).status == 404
            segments.append(origin.page(reply(video, said), path=path))
            listed = "".join(f"#EXTINF:2,\n{segment}\n" for segment in segments)
            playlist.script(reply(f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n{listed}".encode(), said))
            assert list(viewers.map(watch, range(5))) == [(video, "*")] * 5
    assert [len(segment.requests) for segment in segments] == [1, 1, 1]
    assert len(playlist.requests) <= 1 + time.monotonic() - began


def test_after_a_soft_purge_nobody_waits_and_the_origin_gets_four_requests_at_once(
    switch_to, origin
):
    node, gate = switch_to("deploy"), Gate(reply(b"new", STRICT))
    pages = [origin.page(reply(b"old", said), gate) for said in [FRESH, STRICT] * 10]
    for page in pages:
        node.get(page)
    assert node.purge(all=True, soft=True).json["purged"] >= len(pages)
    assert {node.get(page).body for page in pages * 2} == {b"old"}
    gate.wait_for(4)
    assert sum(len(page.requests) - 1 for page in pages) == 4
    gate.open()
    eventually(lambda: {node.get(page).body for page in pages} == {b"new"})
    assert {len(page.requests) for page in pages} == {2}


def test_during_maintenance_stored_pages_stay_and_the_rest_get_the_notice(switch_to):
    with Origin() as origin:
        node = switch_to("maintenance", origin.url)
        page = origin.page(reply(b"news", STRICT))
        node.get(page)
    node.purge(all=True, soft=True)
    assert node.get(page).body == b"news"
    notice = (RECIPES / "maintenance.html").read_bytes()
    for answer in (node.get("/other"), node.get(page, method="POST")):
        assert (answer.status, answer.body) == (502, notice)
        assert answer.get("content-type").startswith("text/html")
    with Origin(port=origin.port) as back:
        back.page(reply(b"other"), path="/other")
        eventually(lambda: node.get("/other").body == b"other")


def token(role, user="alice", secret=b"secret", lasts=600):
    def encode(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    claims = json.dumps({"sub": user, "role": role, "exp": time.time() + lasts})
    signed = encode(b'{"alg":"HS256","typ":"JWT"}') + b"." + encode(claims.encode())
    return (signed + b"." + encode(hmac.digest(secret, signed, "sha256"))).decode()


def test_pages_are_shared_within_a_role_that_a_signed_token_names(origin, stack, tmp_path):
    config = copy_recipe("roles", tmp_path, origin.url)
    node = stack.enter_context(Node(None, env={"TOKEN_SECRET": "secret"}, config=config))
    page = origin.page(echo("x-role"), path="/members/news")
    for user in ("alice", "bob"):
        for role in ("gold", "basic"):
            answer = node.get(page, {"Cookie": f"token={token(role, user)}", "X-Role": "admin"})
            assert (answer.body, answer.hit) == (role.encode(), user == "bob")
            assert "private" in answer.get("cache-control")
    assert [request.get("cookie") for request in page.requests] == [None, None]

    unsigned = token("gold").rpartition(".")[0] + "."
    for bad in (token("gold", secret=b"guess"), token("gold", lasts=-1), unsigned, "é.é.é", ""):
        answer = node.get(page, {"Cookie": f"token={bad}", "X-Role": "gold", "X_Role": "gold"})
        assert (answer.body, answer.hit, page.requests[-1].get("x_role")) == (b"None", False, None)

    account = origin.page(echo("cookie"), path="/account")
    for cookie in (f"token={token('gold', user)}" for user in ("alice", "bob")):
        assert node.get(account, {"Cookie": cookie}).body == cookie.encode()


def test_an_ab_split_costs_two_renders_and_keeps_each_visitor_on_their_side(
    origin, stack, tmp_path
):
    node = stack.enter_context(Node(None, config=copy_recipe("split", tmp_path, origin.url)))
    page, sides = origin.page(echo("x-variant"), path="/pricing"), set()
    for cookie in [None, "variant=other"] * 20:
        first = node.get(page, {"Cookie": cookie, "X-Variant": "other"})
        [given] = [line.partition(";")[0] for line in first.all("set-cookie")]
        again = node.get(page, {"Cookie": given})
        assert (given, again.body, again.hit) == (
            f"variant={first.body.decode()}",
            first.body,
            True,
        )
        sides.add(first.body)
    assert (sides, len(page.requests)) == ({b"a", b"b"}, 2)
