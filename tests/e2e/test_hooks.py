"""`--hooks` in a running node. Each request carries the line that a hook is to run for it."""

import re
import signal
from pathlib import Path

import pytest

from tests.support.hooks import serving
from tests.support.http2 import Http2Client
from tests.support.node import run
from tests.support.origin import EXPIRED, FRESH, Gate, echo, noise, ranged, reply
from tests.support.waiting import eventually
from tests.support.wire import Client

HOOKS = """
import asyncio, collections, sys, time
from hedgecache.hooks import Response

calls = collections.Counter()

def spin(catching=()):
    while True:
        try:
            time.sleep(5)
        except catching:
            pass

async def stubborn():
    while True:
        try:
            await asyncio.sleep(5)
        except BaseException:
            pass

async def later(function):
    await asyncio.sleep(0)
    function()

def obey(name, request, response=None):
    calls[name, request.path] += 1
    names = globals() | {"request": request, "response": response}
    exec(request.headers.get(name, ""), names)
    return names.get("result")
"""
PLAIN = """
def on_request(request):
    return obey("on-request", request)

def on_fetch(request, response):
    return obey("on-fetch", request, response)

def on_deliver(request, response):
    counts = [calls[name, request.path] for name in ("on-request", "on-fetch", "on-deliver")]
    response.headers["X-Calls"] = "%d %d %d" % tuple(counts)
    return obey("on-deliver", request, response)
"""
AWAITED = re.sub(
    r"def (.*)",
    r'async def \1\n    await eval(request.headers.get("await", "asyncio.sleep(0)"))',
    PLAIN,
)
SETTINGS = """
purge_from = "127.0.0.1"
trusted_proxies = "127.0.0.1"
ignore_cookies = "_ga"
slice_size = "64KiB"
esi = true

[[rules]]
path = "/moved*"
redirect = "/elsewhere"

[[rules]]
path = "/never*"
bypass = true

[[rules]]
path = "/learn*"
default_ttl = "1m"
learn_ttl = "1h"
"""
STAGES = ["on-request", "on-fetch", "on-deliver"]
TEMPLATE = FRESH | {"Surrogate-Control": 'content="ESI/1.0"', "Content-Type": "text/html"}


@pytest.fixture(scope="module", params=["plain", "awaited"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def node(origin, kind, tmp_path_factory):
    folder, source = tmp_path_factory.mktemp("hooks"), PLAIN if kind == "plain" else AWAITED
    (config := folder / "settings.toml").write_text(SETTINGS)
    settings = {"config": config, "http2": True, "hook_timeout": "250ms"}
    with serving(origin, folder / "hooks.py", HOOKS + source, **settings) as running:
        yield running
        assert running.metric("worker_restarts_total") == 0


def keyed(*parts):
    return {"on-request": f"request.key_parts += {list(parts)}"}


def lasting(seconds, more="pass"):
    return {"on-fetch": f"response.ttl = {seconds}; {more}"}


def warm(node, page, headers=None):
    """Until the fast path has it."""
    eventually(lambda: node.get(page, headers).hit)
    return [node.get(page, headers) for _ in range(3)][-1]


@pytest.mark.parametrize("client", [Client, Http2Client])
def test_each_hook_runs_once_for_misses_and_hits(node, origin, client):
    page = origin.page()
    with client(node.port) as connection:
        for number in range(1, 8):
            mine = {"on-deliver": f"response.headers['X-{number}'] = 'mine'"}
            response = connection.get(page, mine)
            assert response.get("x-calls") == f"{number} 1 {number - 1}"
            assert [n.lower() for n, v in response.headers if v == "mine"] == [f"x-{number}"]
            assert response.body == b"hello"
    assert response.hit


def test_slices_and_a_template_that_is_asked_for_again_call_no_hook_twice(node, origin):
    film = origin.page(ranged(body := noise(300_000)))
    response = node.get(film, {"on-fetch": "del response.headers['etag']"})
    assert (response.body, response.get("etag")) == (body, None)
    response = node.get(film, {"Range": "bytes=200000-"})
    assert (response.body, response.get("x-calls")) == (body[200_000:], "2 1 1")
    page = origin.page(reply(b"a<esi:remove>b</esi:remove>", TEMPLATE))
    response = node.get(page, keyed("a"), "HEAD")
    assert (response.get("content-length"), response.get("x-calls")) == ("1", "1 1 0")
    assert warm(node, page, keyed("a")).body == b"a"
    assert [request.method for request in page.requests] == ["HEAD", "GET"]


@pytest.mark.parametrize(("path", "method"), [(None, "GET"), (None, "POST"), ("/moved", "GET")])
def test_a_returned_response_is_final(node, origin, path, method):
    cookies = "[('Set-Cookie', 'a=1'), ('Set-Cookie', 'b=2')]"
    page = origin.page(path=path)
    response = node.get(page, {"on-request": f"result = Response(503, 'no', {cookies})"}, method)
    assert (response.status, response.body, page.requests) == (503, b"no", [])
    assert response.all("set-cookie") == ["a=1", "b=2"]
    assert (response.get("cache-control"), response.get("x-calls")) == ("no-store", "1 0 0")
    assert node.get(page, None, method).status == (301 if path else 200)


def test_a_response_with_no_body_leaves_the_connection_usable(node, origin):
    with node.connect() as client:
        for status in (204, 304, 200):
            response = client.get(origin.page(), {"on-request": f"result = Response({status})"})
            assert (response.status, response.body) == (status, b"")


def test_edits_reach_the_origin_and_later_hooks_see_ignored_cookies(node, origin):
    page = origin.page()
    headers = {
        "on-request": "request.headers['X-A'] = request.client_address; del request.headers['x-b']",
        "on-deliver": "response.headers['X-Saw'] = request.cookies['_ga'] + request.headers['x-a']",
    }
    sent = {"X-A": "old", "X-B": "b", "Cookie": "_ga=1:", "X-Forwarded-For": "10.0.0.1, 10.0.0.2"}
    assert node.get(page, headers | sent).get("x-saw") == "1:10.0.0.2"
    assert [page.requests[0].get(name) for name in ("x-a", "x-b", "cookie")] == [
        "10.0.0.2",
        *[None] * 2,
    ]


def test_bypass_can_be_asked_for_and_not_undone(node, origin):
    warm(node, page := origin.page())
    assert node.get(page, {"on-request": "request.bypass = True"}).cache["fwd"] == "bypass"
    never = origin.page(path="/never")
    assert node.get(never, {"on-request": "request.bypass = False"}).cache["fwd"] == "bypass"


def test_key_parts_keep_entries_apart_and_one_purge_covers_them(node, origin):
    page = origin.page(echo("on-request"))
    lists = [(), ("",), ("", ""), ("ab",), ("a", "b"), ("1:a1:b",), ("b", "a"), ("\udcff",)]
    for parts in lists:
        response = warm(node, page, keyed(*parts))
        assert response.body.decode() == keyed(*parts)["on-request"]
        assert ("private" in response.get("cache-control")) == bool(parts)
    refusing = {"on-request": "result = Response(403)"}
    assert b"purged 8 entries" in node.get(page, refusing, "PURGE").body
    assert not any(node.get(page, keyed(*parts)).hit for parts in lists)


def test_a_hook_cannot_hide_who_sent_a_purge(node, origin):
    headers = {
        "X-Forwarded-For": "10.0.0.1",
        "on-request": "del request.headers['x-forwarded-for']",
    }
    assert node.get(origin.page(), headers, "PURGE").status == 403


def test_fragments_are_refused_and_keyed_like_any_request(node, origin):
    part = origin.page(echo("x-role"))
    page = origin.page(
        reply(b'[<esi:include src="%b" onerror="continue"/>]' % part.encode(), TEMPLATE)
    )
    only = f"if request.path == '{part}': "
    for role in "abab":
        line = only + "request.key_parts.append(request.headers['x-role'])"
        response = node.get(page, {"on-request": line, "X-Role": role})
        assert (response.body.decode(), response.get("cache-control")) == (f"[{role}]", "private")
    assert node.get(page, {"on-request": only + "result = Response(403, 'no')"}).body == b"[]"


@pytest.mark.parametrize(
    ("status", "headers", "ttl", "lifetime"),
    [
        (200, {}, 500, 500),
        (200, {"Cache-Control": "no-cache"}, 500, 500),
        (200, FRESH, "response.ttl / 2", 300),
        (200, EXPIRED, 0, None),
        (200, {"Cache-Control": "private, max-age=600"}, 500, None),
        (200, {"Cache-Control": "no-store"}, 500, None),
        (200, FRESH | {"Set-Cookie": "a=1"}, 500, None),
        (404, {"Cache-Control": "max-age=100"}, 500, 100),
        (404, {}, 500, 60),
        (500, {}, 500, None),
        (302, FRESH | {"Location": "/"}, 100, 100),
    ],
)
def test_ttl_has_the_limits_of_force_ttl(node, origin, status, headers, ttl, lifetime):
    page = origin.page(reply(headers=headers, status=status))
    edits = "del response.headers['set-cookie']; response.headers['cache-control'] = 'max-age=9999'"
    first, second = (node.get(page, lasting(ttl, edits)) for _ in range(2))
    assert first.get("cache-control") == second.get("cache-control") == "max-age=9999"
    assert len(page.requests) == (1 if lifetime else 2)
    if lifetime:
        response = warm(node, page)
        assert int(response.cache["ttl"]) + int(response.get("age")) == lifetime


def test_ttl_never_holds_for_cookies_even_after_a_304(node, origin):
    tag = {"ETag": '"one"'}
    page = origin.page(reply(headers=tag), reply(b"", tag, 304), reply(b"yours", {}))
    hook = lasting(500, "response.headers['cache-control'] = 'max-age=500'")
    warm(node, page, hook)
    node.purge(url=page, soft=True)
    response = node.get(page, lasting(400, "response.headers['X-New'] = str(response.status)"))
    assert (response.cache["fwd-status"], response.get("x-new")) == ("304", "200")
    assert warm(node, page).get("x-new") == "200"
    assert node.get(page, hook | {"Cookie": "user=1"}).body == b"yours"


def test_a_pass_can_be_given_a_lifetime_in_one_call(node, origin):
    page = origin.page(reply(headers={}))
    node.get(page)
    assert node.get(page, lasting(500)).get("x-calls") == "2 2 1"
    assert warm(node, page).hit
    assert len(page.requests) == 2


def test_a_ttl_is_not_learnt_from(node, origin, catch_up):
    def compared(path, headers):
        before = node.metric("refetches_total")
        page = origin.page(reply(headers={"Age": 61, "ETag": '"one"'}), path=path)
        eventually(lambda: node.get(page, headers).cache.get("fwd") == "stale")
        catch_up()
        return node.metric("refetches_total") > before

    assert (compared("/learn-a", {}), compared("/learn-b", lasting(0.001))) == (True, False)


def test_on_fetch_can_add_tags_and_cannot_merge_variants(node, origin):
    page = origin.page(echo("x-user", FRESH | {"Vary": "X-User"}))
    hook = {
        "on-fetch": "del response.headers['vary']; response.headers['Surrogate-Key'] = 'hooked'"
    }
    assert [warm(node, page, hook | {"X-User": user}).body for user in "ab"] == [b"a", b"b"]
    assert node.purge(tag="hooked").json["purged"] == 2


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize(
    "line", ["1 / 0", "sys.exit(1)", "raise asyncio.CancelledError", "next(iter(()))", "result = 1"]
)
def test_a_hook_that_fails_gives_a_500(node, origin, stage, line):
    page = origin.page()
    response = node.get(page, {stage: line})
    assert (response.status, response.cache["detail"]) == (500, "hook-failed")
    assert stage == "on-deliver" or not node.get(page).hit
    calls = int(warm(node, page).get("x-calls").split()[2])
    assert node.get(page, {stage: line}).status == (200 if stage == "on-fetch" else 500)
    assert int(node.get(page).get("x-calls").split()[2]) == calls + 2
    hook = stage.replace("-", "_")
    assert re.search(
        rf'{hook} failed for .*\nTraceback(.*\n)+?.*hooks.py", line \d+, in {hook}', node.log
    )


def test_failures_are_logged_sparingly(node, origin):
    page = origin.page()
    with node.connect() as client:
        assert {client.get(page, {"on-request": "1 / 0"}).status for _ in range(50)} == {500}
    assert node.log.count(page) < 25


@pytest.mark.parametrize("line", ["while True: pass", "spin(Exception)", "spin(BaseException)"])
def test_a_hook_that_never_yields_is_ended(node, origin, line):
    page = origin.page()
    assert [node.get(page, headers).status for headers in ({"on-request": line}, {})] == [500, 200]


@pytest.mark.parametrize("kind", ["awaited"], scope="module", indirect=True)
@pytest.mark.parametrize("work", ["asyncio.sleep(60)", "stubborn()", "later(spin)"])
def test_a_hook_that_waits_too_long_is_ended(node, origin, work):
    line = f"asyncio.sleep(0) if 'response' in dir() else {work}"
    page = origin.page()
    assert [node.get(page, headers).status for headers in ({"await": line}, {})] == [500, 200]


def test_a_failure_in_on_fetch_is_the_leaders_alone(node, origin, ask, catch_up):
    page = origin.page(gate := Gate(reply()), reply())
    leader = ask(page, {"on-fetch": "1 / 0"})
    gate.wait_for()
    waiters = [ask(page) for _ in range(3)]
    catch_up()
    gate.open()
    assert leader.response().status == 500
    assert [waiter.response().body for waiter in waiters] == [b"hello"] * 3


def test_explain_says_that_it_ran_no_hook(node, origin):
    answer = run("explain", origin.page(), "--admin", node.admin_url)
    assert "were not run" in " ".join(answer.stdout.split())


def test_check_and_serve_name_the_line(tmp_path, origin):
    (file := tmp_path / "hooks.py").write_text("\ndef on_requests(request): pass")
    for command in ("check", "serve"):
        result = run(command, "--origin", origin.url, "--hooks", file)
        assert result.returncode == 1
        assert f"{file}, line 2: on_requests is not one of" in result.stderr


def test_the_guides_file_works_and_a_reload_replaces_it_unless_broken(tmp_path, origin):
    guide = (Path(__file__).parents[2] / "docs/hooks.md").read_text()
    source = re.findall(r"```python\n(.*?)```", guide, re.DOTALL)[0]
    page = origin.page(echo("x-role", {}), path="/news/")
    with serving(origin, file := tmp_path / "hooks.py", source) as node:
        response = warm(node, page, {"X-Role": "editor"})
        assert (response.body, response.get("x-cache")) == (b"editor", "HIT")
        assert node.get(page, {"X-Role": "banned"}).status == 403

        def frames():
            return node.get(page, {"X-Role": "editor"}).get("x-frame-options")

        file.write_text(source.replace("DENY", "SAMEORIGIN"))
        node.process.send_signal(signal.SIGHUP)
        eventually(lambda: frames() == "SAMEORIGIN")
        file.write_text(source + "\n(")
        node.process.send_signal(signal.SIGHUP)
        eventually(lambda: "SyntaxError" in node.log)
        assert frames() == "SAMEORIGIN"
        node.workers()[0].kill()
        eventually(lambda: "replacing it" in node.log)
        assert frames() == "SAMEORIGIN"
