"""`learn_ttl`. `Age` makes a copy old at once, so that no test waits for time to pass."""

import itertools

import pytest

from tests.support.origin import hang_up, noise, ranged, reply
from tests.support.waiting import eventually

SETTINGS = """
preset = "site"
default_ttl = "2m"
learn_ttl = "6h"

[[rules]]
path = "/off*"
learn_ttl = 0

[[rules]]
host = "restless.test"
"""
HTML, TEXT = {"Content-Type": "text/html"}, noise(5000).hex().encode()
OLD = HTML | {"Age": 130}


@pytest.fixture(scope="module")
def node(configure, server):
    return configure(SETTINGS, redis=server.url)


@pytest.fixture(scope="module")
def other(configure, server):
    return configure(SETTINGS, redis=server.url)


def learnt(response):
    return response.cache.get("detail") == "learnt"


@pytest.mark.parametrize(
    "step",
    [reply(b"small", OLD), reply(TEXT, OLD), ranged(noise(1_100_000), {"Age": 130})],
    ids=["plain", "compressed", "sliced"],
)
def test_a_copy_answers_beyond_default_ttl_on_every_node_and_says_so(node, other, origin, step):
    page, before = origin.page(step), node.metric("learnt_hits_total")
    body = node.get(page).body
    response = eventually(lambda: learnt(again := node.get(page)) and again)
    assert (response.hit, int(response.cache["ttl"]) >= 0, response.body) == (True, True, body)
    assert (learnt(other.get(page)), len(page.requests)) == (True, 1)
    assert node.metric("learnt_hits_total") > before
    eventually(lambda: 0 < node.metric("outdated_ratio") < 0.1)


@pytest.mark.parametrize(
    ("said", "status", "path", "asked"),
    [
        ({"Cache-Control": "max-age=120"}, 200, None, {}),
        ({"CDN-Cache-Control": "max-age=120"}, 200, None, {}),
        ({"Cache-Control": "no-cache"}, 200, None, {}),
        ({"Pragma": "no-cache"}, 200, None, {}),
        ({"Age": 6 * 3600}, 200, None, {}),
        ({}, 404, None, {}),
        ({}, 200, "/off", {}),
        ({}, 200, None, {"Cookie": "a=1"}),
    ],
    ids=str,
)
def test_what_is_never_extended(node, origin, said, status, path, asked):
    page = origin.page(reply(b"a", OLD | {"ETag": '"a"'} | said, status), path=path)
    node.get(page)
    assert [node.get(page, asked).hit for _ in range(2)] == [False, False]


@pytest.mark.parametrize("soft", [False, True])
def test_a_purge_wins_and_is_no_error(node, origin, soft):
    page = origin.page(reply(b"old", OLD), reply(b"new", HTML))
    eventually(lambda: learnt(node.get(page)))
    changed = node.metric("refetches_total", result="changed")
    node.purge(url=page, soft=soft)
    assert node.get(page).body == b"new"
    assert node.metric("refetches_total", result="changed") == changed


@pytest.mark.parametrize(("age", "status"), [(5 * 3600, 200), (6 * 3600 + 1, 502)])
def test_a_copy_stands_in_for_a_dead_origin_up_to_the_limit(node, origin, age, status):
    page = origin.page(reply(b"a", HTML | {"Age": age, "ETag": '"a"'}), hang_up)
    node.get(page)
    assert node.get(page).status == status


def test_the_evidence_is_gathered_while_it_is_off(node, origin):
    def refetches():
        return node.stats()["lifetimes"]["refetches"]

    ages = (500, 400, 300, 200)
    bodies = (TEXT, TEXT, TEXT + b"!", TEXT + b"!")
    steps = [reply(body, HTML | {"Age": age}) for body, age in zip(bodies, ages, strict=True)]
    page, before = origin.page(*steps, path="/off-evidence"), refetches()
    for headers in ({}, {"Accept-Encoding": "gzip"}, {}, {"Accept-Encoding": "br"}):
        node.get(page, headers)
        node.get(origin.page(reply(headers={"Cache-Control": "private"})))  # after the upload
    gained = {result: count - before[result] for result, count in refetches().items()}
    assert gained == {"unchanged": 2, "changed": 1, "too-old": 0}


def test_a_debt_on_one_node_holds_for_the_others_and_outlives_a_restart(
    node, other, origin, server, configure
):
    host, editions = {"Host": "restless.test"}, itertools.count()

    def restless(request, wire):
        reply(b"%d" % next(editions), OLD)(request, wire)

    def extends(some_node):
        page = origin.page(reply(b"a", OLD))
        return any(learnt(some_node.get(page, host)) for _ in range(3))

    assert extends(other)
    pages, number = origin.page(restless), itertools.count()
    eventually(
        lambda: [node.get(f"{pages}{n}", host) for n in [next(number)] * 8] and not extends(node)
    )
    eventually(lambda: not extends(other))
    restarted = configure(SETTINGS, redis=server.url)
    extends(restarted)  # which has it read the account. By itself it would have credit for dozens
    assert not extends(restarted)
    assert learnt([node.get(page) for page in [origin.page(reply(b"a", OLD))] * 3][-1])


def test_a_copy_is_gone_once_the_origin_refuses_the_page(start, origin):
    node, cached = start(default_ttl="2m", learn_ttl="6h"), {"Cache-Control": "only-if-cached"}
    refusal = reply(b"no", {"Cache-Control": "no-store"}, 403)
    page = origin.page(reply(b"old", OLD | {"Age": 1200}), refusal)
    eventually(lambda: node.get(page).status == 403)
    eventually(lambda: node.metric("stored_objects") == 0)
    assert (node.get(page, cached).status, node.get(page).status) == (504, 403)
