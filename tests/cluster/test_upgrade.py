"""What each release stored, and all that it offered, work today. Nodes upgrade one by one."""

import gzip
import json
import re
import subprocess
import sys
from contextlib import ExitStack
from functools import cache, partial

import brotli
import pytest

from tests.store.shelf import check_books
from tests.support.node import ENVIRONMENT, Node
from tests.support.origin import EXPIRED, FRESH, Gate, echo, noise, ranged, reply
from tests.support.release import FIRST, RELEASES, SECOND, check_out
from tests.support.waiting import eventually

CACHED = {"Cache-Control": "only-if-cached"}
LARGE = noise(500_000)

MIB = 2**20
FILM, SHORT, LONG = (
    noise(3 * MIB + 9),
    noise(5000).hex().encode(),
    noise(10_000).hex().encode() * 60,
)
HTML = FRESH | {"Content-Type": "text/html", "ETag": '"one"'}
SITE = """
preset = "site"

[[rules]]
path = "/keyed/*"
key_cookies = ["currency"]
key_headers = ["store"]
"""
OFFERS = """
import importlib, json, sys, typer
from hedgecache.cli import app

schema = importlib.import_module(sys.argv[1])
models = {"setting": schema.Settings(origin="http://a"), "rule": schema.Rule()}
offers = {
    f"{kind} {name}": value or None
    for kind, model in models.items()
    for name, value in model.model_dump(mode="json").items()
}
for name, command in typer.main.get_command(app).commands.items():
    for parameter in command.params:
        for flag in parameter.opts + parameter.secondary_opts:
            offers[f"{name} {flag}"] = parameter.default or None
print(json.dumps(offers, default=str))
"""

with_its_preset = pytest.mark.parametrize("release", [SECOND], indirect=True)


def python(env, *arguments):
    return subprocess.check_output([sys.executable, "-c", *arguments], env=ENVIRONMENT | env)


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """Gives the environment in which a release runs."""

    @cache
    def environment(commit):
        env = check_out(tmp_path_factory.mktemp(commit), commit)
        if env is None:
            pytest.skip(f"git's history does not hold commit {commit}")
        assert env["PYTHONPATH"] in python(env, "import hedgecache; print(hedgecache)").decode()
        return env

    return environment


@pytest.fixture(scope="module")
def pairs(released, origin, server, tmp_path_factory):
    """Gives a release's node and today's, on one Redis. Each pair starts once."""
    (site := tmp_path_factory.mktemp("settings") / "site.toml").write_text(SITE)

    @cache
    def pair(commit):
        config = site if commit == SECOND else None
        start = partial(Node, origin.url, redis=server.url, namespace=commit, config=config)
        old = exits.enter_context(start(env=released(commit)))
        return old, exits.enter_context(start(purge_aliases="/data/*{path}.json"))

    with ExitStack() as exits:
        yield pair


@pytest.fixture
def pair(pairs, release):
    return pairs(release)


@pytest.fixture(params=["old first", "new first"])
def nodes(pair, request):
    return pair if request.param == "old first" else pair[::-1]


def test_the_first_releases_cache_and_policy_open_whole(released, origin, tmp_path):
    small, large = origin.page(), origin.page(reply(LARGE, FRESH | {"Surrogate-Key": "large"}))
    varied = origin.page(echo("x-theme", FRESH | {"Vary": "X-Theme"}))
    expired = origin.page(reply(headers=EXPIRED), reply(status=304))
    asked = [(small, {}), (large, {}), *[(varied, {"X-Theme": theme}) for theme in "ab"]]
    settings = {"data_dir": tmp_path, "experts": "all", "max_objects": 20}
    with Node(origin.url, env=released(FIRST), **settings) as old:
        for number in [*range(40), *[0, 1, 2] * 5, *range(40, 70), 0, 1, 2]:
            old.get(f"{small}{number}")
        for _ in range(9):
            bodies = [old.get(*request).body for request in asked]
            old.get(expired.script(reply(headers=EXPIRED)))
        eventually(lambda: all(old.get(page, headers | CACHED).hit for page, headers in asked))
        eventually(lambda: old.metric("stored_objects") == 20)
        weights = [old.metric("expert_weight", expert=name) for name in ("lru", "lfu")]
    with Node(origin.url, **settings) as new:
        assert new.metric("stored_objects") == 20
        now = [new.metric("expert_weight", expert=name) for name in ("lru", "lfu")]
        assert now == pytest.approx(weights) and weights[0] != pytest.approx(weights[1])
        assert [(r.hit, r.body) for r in (new.get(*request) for request in asked)] == [
            (True, body) for body in bodies
        ]
        assert new.get(expired.script(reply(status=304))).body == b"hello"
        assert new.purge(tag="large").json["purged"] == 1


def decoded(response):
    undo = {"br": brotli.decompress, "gzip": gzip.decompress, None: bytes}
    return undo[response.get("content-encoding")](response.body)


def uploads(node):
    return sum(node.stats()["uploads"].values())


def span(start, stop):
    return {"Range": f"bytes={start}-{stop - 1}"}


def themed(request, wire):
    reply(SHORT + request.get("x-theme").encode(), HTML | {"Vary": "X-Theme"})(request, wire)


FORMS = {
    # The origin's step, each request with its body, and the entries that those leave.
    "br": (reply(SHORT, HTML), [({}, SHORT)], 1),
    "gzip": (reply(LONG, HTML), [({}, LONG)], 1),
    "varied": (themed, [({"X-Theme": theme}, SHORT + theme.encode()) for theme in "ab"], 2),
    "keyed": (reply(SHORT, HTML), [({"Store": "a"}, SHORT), ({"Cookie": "currency=a"}, SHORT)], 2),
    "sliced": (ranged(FILM), [({}, FILM)], 5),
    "partly": (ranged(FILM), [(span(MIB, 2 * MIB), FILM[MIB : 2 * MIB])], 2),
}


class Kept:
    """A page in one of the forms that the preset stores."""

    def __init__(self, origin, form):
        step, self._asked, self.entries = FORMS[form]
        self._coding = {"gzip": "gzip", "sliced": None, "partly": None}.get(form, "br")
        self.page = origin.page(step, path=f"/{form}{origin.page()}")

    def store(self, node):
        """Returns once all of it is in Redis."""
        fetched, stored = len(self.page.requests), uploads(node)
        for headers, body in self._asked:
            assert decoded(node.get(self.page, headers | {"Accept-Encoding": "br, gzip"})) == body
        assert len(self.page.requests) == fetched + len(self._asked)
        eventually(lambda: uploads(node) >= stored + self.entries)

    def check_hits(self, node):
        fetched = len(self.page.requests)
        for headers, body in self._asked:
            for coding in (None, "gzip", "br, gzip"):
                response = node.get(self.page, headers | {"Accept-Encoding": coding})
                assert (response.hit, decoded(response) == body) == (True, True), self.page
            assert response.get("content-encoding") == self._coding
        assert len(self.page.requests) == fetched

    def resume(self, node):
        """Of the film that is partly stored, only what is missing is fetched."""
        fetched = len(self.page.requests)
        assert node.get(self.page).body == FILM
        starts = [
            request.get("range").partition("-")[0] for request in self.page.requests[fetched:]
        ]
        assert starts == ["bytes=0", f"bytes={2 * MIB}"]


def test_the_presets_cache_and_policy_open_whole_both_ways(released, origin, tmp_path):
    def weights(node):
        return [node.metric("expert_weight", expert=name) for name in ("lru", "lfu", "recall")]

    (site := tmp_path / "site.toml").write_text(SITE)
    settings = {"config": site, "data_dir": tmp_path / "data", "max_objects": 60}
    small, kept, left = origin.page(), {}, None
    for turn, env in enumerate((released(SECOND), {}, released(SECOND))):
        with Node(origin.url, env=env, **settings) as node:
            if turn:
                assert (node.metric("stored_objects"), weights(node)) == (60, pytest.approx(left))
                for each in kept.values():
                    each.check_hits(node)
                kept["partly"].resume(node)
            if turn == 2:
                break
            with node.connect() as client:
                for number in [*range(70), *[0, 1, 2] * 5, *range(70, 140), 0, 1, 2]:
                    client.get(f"{small}{turn}-{number}")
            kept = {form: Kept(origin, form) for form in FORMS}
            for each in kept.values():
                each.store(node)
                each.check_hits(node)
            eventually(lambda: node.metric("stored_objects") == 60)
            before, left = left, weights(node)
            assert left != pytest.approx(before or [1 / 3] * 3)


@with_its_preset
@pytest.mark.parametrize("form", FORMS)
def test_each_serves_every_form_that_the_other_stored_until_either_purges_it(nodes, origin, form):
    kept = Kept(origin, form)
    for purger, how in zip(nodes, ("url", "prefix"), strict=True):
        kept.store(nodes[0])
        for node in nodes[::-1]:
            kept.check_hits(node)
        assert purger.purge(**{how: kept.page}).json == {"purged": kept.entries}
    kept.store(nodes[1])


@with_its_preset
def test_each_completes_a_film_that_the_other_began(nodes, origin):
    (film := Kept(origin, "partly")).store(nodes[0])
    stored = uploads(nodes[1])
    film.resume(nodes[1])
    eventually(lambda: uploads(nodes[1]) >= stored + 3)
    assert (nodes[0].get(film.page).body == FILM, len(film.page.requests)) == (True, 3)
    assert nodes[0].purge(url=film.page).json == {"purged": 5}


def test_a_purge_finds_the_aliases_that_a_release_stored(pair, origin):
    old, new = pair
    data = origin.page(path=f"/data/build{(page := origin.page())}.json")
    eventually(lambda: old.get(data).hit and new.get(data, CACHED).hit)
    assert new.purge(url=page).json == {"purged": 1}
    assert [node.get(data, CACHED).status for node in pair] == [504, 504]


@pytest.mark.parametrize("how", ["url", "prefix", "tag", "post"])
def test_each_serves_what_the_other_stored_until_either_purges_it(nodes, origin, how):
    page = origin.page()
    for edition, purger in enumerate(nodes):
        body = noise(500_000 if edition else 10, edition)
        page.script(reply(body, FRESH | {"Surrogate-Key": page}))
        assert nodes[0].get(page).body == body
        for node in (*nodes, *nodes):
            eventually(lambda: node.get(page, CACHED).body == body)  # noqa: B023
        purger.get(page, method="POST") if how == "post" else purger.purge(**{how: page})
        assert [node.get(page, CACHED).status for node in nodes] == [504, 504]


@pytest.mark.parametrize("how", ["url", "tag"])
def test_a_purge_through_one_overtakes_a_fetch_of_the_other(nodes, origin, server, release, how):
    page = origin.page()
    page.script(gate := Gate(reply(b"old", FRESH | {"Surrogate-Key": page})), reply(b"new"))
    with nodes[0].connect() as client:
        client.ask(page)
        gate.wait_for()
        nodes[1].purge(**{how: page})
        gate.open()
        client.response()
    assert [node.get(page).body for node in nodes] == [b"new"] * 2
    check_books(server.client, f"{{{release}:0}}:".encode())


def test_every_metric_and_key_of_the_stats_is_still_there(pair):
    def names(node):
        return set(re.findall(r"# TYPE (\w+ \w+)", node.admin("/metrics").body.decode()))

    def labels(node):
        samples = re.findall(r"^(\w+){(.*)}", node.admin("/metrics").body.decode(), re.MULTILINE)
        return {(name, key) for name, said in samples for key in re.findall(r'(\w+)="', said)}

    def paths(tree):
        branches = tree.items() if isinstance(tree, dict) else ()
        return {(key, *rest) for key, value in branches for rest in {(), *paths(value)}}

    old, new = pair
    assert names(old) - names(new) == set() != names(old)
    assert labels(old) - labels(new) == set() != labels(old)
    assert paths(old.stats()) - paths(new.stats()) == set()


def test_every_command_flag_and_setting_is_still_there_with_its_default(released, release):
    today = "hedgecache.settings.schema"
    then = "hedgecache.config" if release == FIRST else today
    old, new = (
        json.loads(python(env, OFFERS, module))
        for env, module in ((released(release), then), ({}, today))
    )
    assert {"serve --origin", "simulate --seeds", "setting workers", "rule bypass"} < old.keys()
    assert {name: new.get(name, "gone") for name in old} == old
