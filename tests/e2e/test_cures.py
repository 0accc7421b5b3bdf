"""Each cure, applied, spares the origin. A case shows a cause, and then the same page cured."""

import re
import time
from dataclasses import dataclass, field, replace
from email.utils import formatdate

import pytest

from hedgecache.semantics.cures import ADVICE
from hedgecache.settings.schema import Rule, Settings
from tests.support.origin import EXPIRED, FRESH, Silence, begin, noise, ranged, reply, send
from tests.support.waiting import eventually


@dataclass(frozen=True)
class Site:
    """A page. `rule` is TOML, and `{n}` in `path` differs in each request."""

    step: object = field(default_factory=reply)
    asked: dict = field(default_factory=dict)
    rule: str = ""
    path: str = ""
    node: str = "tight"


def says(cache_control, status=200, **more):
    return reply(headers={"Cache-Control": cache_control} | more, status=status)


def redirects_unless(name, value):
    def step(request, wire):
        back = FRESH | {"Location": f"http://site.test{request.target}"}
        (reply() if request.get(name) == value else reply(b"", back, 301))(request, wire)

    return step


def modified_lately(request, wire):
    reply(headers={"Last-Modified": formatdate(time.time() - 100, usegmt=True), "Age": 50})(
        request, wire
    )


FILE, TEXT = noise(90_000), {"Content-Type": "text/plain"}
BARE, TAGGED, OLD = reply(headers={}), ranged(b"a", {}), reply(headers={"Age": 700})
COOKIE, FAR = {"Cookie": "a=1"}, {"Range": "bytes=80000-"}
DEFAULT, FORCE, SLICES = 'default_ttl = "1h"', 'force_ttl = "1h"', 'slice_size = "16KiB"'
SHORT, OTHERS = 'default_ttl = "1m"', "bypass_other_cookies = true"
LONGER = {"step": says("max-age=6000", Age=700)}
CDN = {"CDN-Cache-Control": "max-age=600"}
FORCE_CACHE = {"force_cache force_ttl": {"rule": f"force_cache = true\n{FORCE}"}}
BY_COOKIE = {name: {"rule": f'{name} = ["a"]'} for name in ("ignore_cookies", "key_cookies")}

# A cause, a site that has it, and what each name in its cure changes. A cure's rule is added.
CASES = [
    ("bypass-cookie", Site(asked=COOKIE, rule=OTHERS), BY_COOKIE),
    ("precondition", Site(ranged(b"abc"), {"Range": "bytes=1-", "If-Match": '"one"'}),
     {"If-Range": {"asked": {"Range": "bytes=1-", "If-Range": '"one"'}}}),
    ("authorization", Site(asked={"Authorization": "alice"}),
     {"public": {"step": says("public, max-age=600")}, "s-maxage": {"step": says("s-maxage=600")}}),
    ("cookie", Site(BARE, COOKIE, DEFAULT), BY_COOKIE | {"max-age": {"step": reply()}}),
    ("no-store", Site(says("no-store")),
     FORCE_CACHE | {"CDN-Cache-Control": {"step": says("no-store", **CDN)}}),
    ("private", Site(says("private")),
     FORCE_CACHE | {"CDN-Cache-Control": {"step": says("private", **CDN)}}),
    ("set-cookie", Site(reply(headers=FRESH | {"Set-Cookie": "a=1"})),
     {"store_set_cookie": {"rule": "store_set_cookie = true"}}),
    ("self-redirect", Site(redirects_unless("host", "site.test")),
     {"preserve_host": {"rule": "preserve_host = true"}}),
    ("self-redirect",
     Site(redirects_unless("x-forwarded-proto", "https"), {"X-Forwarded-Proto": "https"}),
     {"trusted_proxies X-Forwarded-Proto": {"node": "roomy"}}),
    ("status", Site(reply(headers={}, status=403)), {"max-age": {"step": reply(status=403)}}),
    ("no-freshness", Site(BARE), {"max-age": {"step": reply()}, "default_ttl": {"rule": DEFAULT}}),
    ("no-freshness", Site(says("no-cache")), {"force_ttl no-cache": {"rule": FORCE}}),
    ("no-freshness", Site(says("max-age=0")), {"force_ttl max-age=0": {"rule": FORCE}}),
    ("no-freshness", Site(BARE),
     {"bypass_headers": {"rule": f'{DEFAULT}\nbypass_headers = ["K"]'}}),
    ("too-large", Site(ranged(FILE * 2)),
     {"slice_size ETag": {"rule": SLICES}, "max_object_size": {"node": "roomy"}}),
    ("partial", Site(ranged(FILE, tag='W/"one"'), FAR, SLICES), {"ETag": {"step": ranged(FILE)}}),
    ("partial", Site(ranged(FILE, FRESH | TEXT), FAR, f"{SLICES}\ncompress = true"),
     {"compress": {"rule": "compress = false"}}),
    ("miss", Site(path="?from={n}"), {"drop_params": {"rule": 'drop_params = ["from"]'}}),
    ("expired", Site(reply(headers=EXPIRED)), {"max-age": LONGER, "force_ttl": {"rule": FORCE}}),
    ("expired-default", Site(OLD, rule=SHORT),
     {"default_ttl": {"rule": DEFAULT}, "learn_ttl": {"rule": 'learn_ttl = "100d"'}}),
    ("expired-learnt", Site(OLD, rule=f'{SHORT}\nlearn_ttl = "2m"'),
     {"learn_ttl": {"rule": 'learn_ttl = "100d"'}}),
    ("expired-learnt", Site(OLD, rule=f'{SHORT}\nlearn_ttl = "1d"\nmax_outdated = "0.001%"'),
     {"max_outdated": {"rule": 'max_outdated = "10%"'}}),
    ("expired-cookie", Site(reply(headers=EXPIRED), COOKIE),
     {"max-age": LONGER, "ignore_cookies force_ttl": {"rule": f'ignore_cookies = ["a"]\n{FORCE}'}}),
    ("expired-status", Site(reply(headers=EXPIRED, status=404), rule=FORCE),
     {"max-age": {"step": says("max-age=6000", 404, Age=700)},
      "status_ttl": {"step": reply(headers={}, status=404), "rule": "status_ttl = {404 = 600}"}}),
    ("expired-forced", Site(TAGGED, rule="force_ttl = 0"), {"force_ttl": {"rule": FORCE}}),
    ("expired-guess", Site(modified_lately), {"max-age": LONGER, "default_ttl": {"rule": DEFAULT}}),
    ("never-fresh", Site(ranged(b"a", {"Cache-Control": "no-cache"})),
     {"max-age": {"step": ranged(b"a")}, "force_ttl": {"rule": FORCE}}),
    ("no-lifetime", Site(TAGGED), {"max-age": {"step": reply()}, "default_ttl": {"rule": DEFAULT}}),
    ("reload", Site(asked={"Cache-Control": "no-cache"}, rule="honor_reload = true"),
     {"honor_reload": {"rule": "honor_reload = false"}}),
]  # fmt: skip
BY_THEIR_OWN_TESTS = {(why, "max_size") for why in ("miss", "declined", "too-large")}
BY_THEIR_OWN_TESTS.add(("buffer-full", "slice_size"))


def cured(site, change):
    lines = f"{site.rule}\n{change.get('rule', '')}".split("\n")
    rule = "\n".join({line.partition(" ")[0]: line for line in lines}.values())
    return replace(site, **change | {"rule": rule})


SITES = {}
for number, (_, ill, cures) in enumerate(CASES):
    SITES[f"/{number}-ill/"] = ill
    for name, change in cures.items():
        SITES[f"/{number}-{name.split()[0]}/"] = cured(ill, change)
RULES = "".join(f'[[rules]]\npath = "{path}*"\n{site.rule}\n' for path, site in SITES.items())


@pytest.fixture(scope="module")
def nodes(configure):
    return {
        "tight": configure(RULES, max_object_size="100KB"),
        "tiny": configure("", max_size="50KB"),
        "roomy": configure(
            '[[rules]]\npath = "/sliced*"\nslice_size = "128KiB"', trusted_proxies="127.0.0.1"
        ),
    }


def row_of(node, page):
    return [row for row in node.admin("/paths").json if row["path"].startswith(page)]


def spares(node, page, visit):
    """Soon, three visits in a row cost the origin nothing."""

    def free():
        before = len(page.requests)
        hits = [visit().hit for _ in range(3)]
        return all(hits) and len(page.requests) == before

    eventually(free, explain=lambda: row_of(node, page))


@pytest.mark.parametrize("number", range(len(CASES)), ids=[case[0] for case in CASES])
def test_a_cause_is_listed_and_each_of_its_cures_spares_the_origin(nodes, origin, number):
    why, _, cures = CASES[number]

    def visitor(name):
        site = SITES[path := f"/{number}-{name.split()[0]}/"]
        page, node = origin.page(site.step, path=path), nodes[site.node]
        return node, page, lambda: node.get(page + site.path.format(n=time.time()), site.asked)

    node, page, visit = visitor("ill")
    assert not any(visit().hit for _ in range(4))
    eventually(
        lambda: visit() and why in [row["reason"] for row in row_of(node, page)],
        explain=lambda: row_of(node, page),
    )
    for name in cures:
        spares(*visitor(name))


def test_every_setting_and_header_that_a_cure_names_has_a_case():
    named = {(why, name) for why in ADVICE for name in re.findall(r"`(.+?)`", ADVICE[why].cure)}
    tried = {(why, name) for why, _, cures in CASES for names in cures for name in names.split()}
    assert named == tried | BY_THEIR_OWN_TESTS
    assert {name for _, name in named if "_" in name} <= {
        *Settings.model_fields,
        *Rule.model_fields,
    }


def test_a_larger_budget_cures_evictions_and_is_named_in_its_unit(nodes, origin, start):
    page, few = origin.page(reply(bytes(20_000))), start(max_objects=2)

    def cost(node):
        before = len(page.requests)
        for number in range(6):
            node.get(f"{page}?{number}")
        return len(page.requests) - before

    for node, budget in ((nodes["tiny"], "max_size"), (few, "max_objects")):
        eventually(lambda node=node: all(cost(node) for _ in range(3)))
        assert row_of(node, page)[0]["cure"].endswith(f"raise `{budget}`")
    eventually(lambda: not cost(nodes["roomy"]))


@pytest.mark.parametrize(("why", "size"), [("declined", 49_999), ("too-large", 50_001)])
def test_a_larger_budget_takes_what_a_small_one_refused(nodes, origin, why, size):
    page, tiny = origin.page(reply(bytes(size))), nodes["tiny"]
    before = tiny.metric("uncacheable_total", reason=why)
    tiny.get(page)
    eventually(lambda: tiny.metric("uncacheable_total", reason=why) > before)
    spares(nodes["tight"], page, lambda: nodes["tight"].get(page))


def test_slices_are_stored_while_the_buffers_are_full(nodes, origin, stack):
    node, size = nodes["roomy"], 52 * 2**20
    stalled = origin.page(Silence(begin(length=size + 1), send(bytes(size))))
    for number in range(5):
        stack.enter_context(node.connect()).ask(f"{stalled}{number}").read_head()
    eventually(lambda: node.metric("uncacheable_total", reason="buffer-full"))
    page = origin.page(ranged(noise(600_000)), path="/sliced")
    spares(node, page, lambda: node.get(page))
