"""The evidence for `advise`: what it keeps when room is short, and the file that it leads to."""

import random
import tomllib

import pytest

from hedgecache.admin.advice import advise
from hedgecache.admin.advice_file import settings_file
from hedgecache.proxy.routing.router import Router
from hedgecache.semantics.ledger import MOST_NAMES, Ledger, Record
from hedgecache.semantics.names import ODD, is_sensitive, name_in
from hedgecache.settings.presets import PRESETS
from hedgecache.settings.schema import Settings
from hedgecache.settings.sources import load

ORIGIN = {"origin": "http://127.0.0.1:1"}
NONE = {"unchanged": 0, "changed": 0, "too-old": 0}
NAME = ("cookie", "banner", "")


def proved(*names, pairs=100, **facts):
    return Ledger({name: Record(pairs, pairs, **facts) for name in names})


def proposed(*ledgers, refetches=NONE, **given):
    found = advise(Router(load(Settings, ORIGIN | given)), Ledger.total(ledgers), refetches)
    return [proposal.value for proposal in found.proposals]


def advised(settings, ledger, folder):
    text = settings_file(advise(router := Router(settings), ledger, NONE), router)
    (file := folder / "advised.toml").write_text(text)
    return text, load(Settings, {}, file)


def test_workers_pairs_add_up_to_a_hundred():
    assert proposed(proved(NAME, pairs=50), proved(NAME, pairs=49)) == []
    assert proposed(proved(NAME, pairs=50), proved(NAME, pairs=50)) == ["banner"]


def test_a_flood_of_names_is_bounded_and_makes_no_worker_forget_an_exception():
    flooded = Ledger()
    flooded.differed(frozenset([NAME]))
    for number in range(5000):
        flooded.record(("cookie", f"junk{number}", "")).requests += 1
    assert len(flooded.records) <= MOST_NAMES
    assert NAME not in flooded.records
    assert proposed(flooded, proved(NAME, ("cookie", "other", ""))) == ["other"]


def test_no_set_of_proposed_names_has_ever_made_a_difference():
    coin, names = random.Random(1), [("cookie", letter, "") for letter in "abcdefgh"]
    for _ in range(40):
        ledgers = proved(*names, pairs=50), proved(*coin.sample(names, 7), pairs=50)
        groups = [frozenset(coin.sample(names, coin.randint(1, 3))) for _ in range(3)]
        for group in groups:
            coin.choice(ledgers).differed(group)
        chosen = {("cookie", name, "") for name in proposed(*ledgers)}
        assert not any(group <= chosen for group in groups)
        assert len(set(names).difference(chosen, *groups)) <= 1


@pytest.mark.parametrize("setting", ["bypass_cookies", "key_cookies", "forward_cookies"])
def test_what_the_operator_has_named_is_never_proposed(setting):
    assert proposed(proved(NAME), **{setting: "BAN*"}) == []


def test_names_that_look_like_credentials_are_told_from_others():
    secret = (
        "PHPSESSID connect.sid jwt access_token X-Amz-Signature sig csrftoken XSRF-TOKEN preview_id"
        " apiKey user_id __Host-a remember_me cart_id lb_node code state AWSALB"
    )
    plain = "banner consent_state promo campaign_code visitor_id turkey cartoon bulb_ref"
    assert [name for name in secret.split() if not is_sensitive(name)] == []
    assert [name for name in plain.split() if is_sensitive(name)] == []
    odd = (b"a*=1", b"a,b=1", b'a"=1', b"a\n=1", b"[a]=1", b"a" * 65 + b"=1", b"\xff=1", b"value")
    assert {name_in("cookie", pair, "")[1] for pair in odd} == {ODD}


@pytest.mark.parametrize(
    ("unchanged", "changed", "given", "expected"),
    [
        (99, 0, {}, []),
        (98, 2, {}, ["6h"]),
        (900, 100, {}, []),
        (100, 0, {"default_ttl": "1s"}, ["3m"]),
        (100, 0, {"default_ttl": "1d"}, []),
        (100, 0, {"learn_ttl": "1h"}, []),
    ],
)
def test_learning_is_proposed_when_nearly_all_is_unchanged(unchanged, changed, given, expected):
    refetches = NONE | {"unchanged": unchanged, "changed": changed}
    assert proposed(refetches=refetches, preset="wordpress", **given) == expected


@pytest.mark.parametrize("preset", [None, *PRESETS])
def test_with_nothing_to_propose_the_file_means_the_present_settings(preset, tmp_path):
    (config := tmp_path / "now.toml").write_text(
        'listen = "[::1]:81"\nmax_objects = 5\nbypass_cookies = ["a\\"b", "é\\u007f😀"]\n'
        f'ignore_cookies = []\nhttp2 = false\nmax_outdated = "0.5%"\ndata_dir = "{tmp_path}"\n'
        '[[rules]]\nhost = "b"\norigin = "http://b"\n[[rules]]\npath = "/a"\nforce_ttl = "1.5s"\n'
    )
    settings = load(Settings, ORIGIN | {"preset": preset}, config)
    assert advised(settings, Ledger(), tmp_path)[1] == settings


def test_secrets_are_left_out(tmp_path):
    secrets = {"admin_token": "hush", "redis": "redis://:hush@127.0.0.1:1"}
    text, _ = advised(load(Settings, ORIGIN | secrets), Ledger(), tmp_path)
    assert "hush" not in text
    assert "HEDGECACHE_REDIS" in text


def test_a_rule_for_a_path_repeats_the_rules_that_it_hides(tmp_path):
    (config := tmp_path / "now.toml").write_text('[[rules]]\nhost = "b"\norigin = "http://b"\n')
    settings = load(Settings, ORIGIN | {"preset": "django"}, config)
    places = {"cleared": {("b", "/media/a")}, "doubts": {("b", "/c"): frozenset()}}
    text, new = advised(settings, proved(("parameter", "q", ""), **places), tmp_path)
    assert "drop_params" not in tomllib.loads(text)
    was, now = (Router(each).match(b"b", b"/media/a")[0].rule for each in (settings, new))
    assert now.drop_params == ("q", *was.drop_params)
    changed = {"drop_params", "path"}
    assert now.model_dump(exclude=changed) == was.model_dump(exclude=changed)


SITES = """
preset = "wordpress"
default_ttl = "2m"
set_request_headers = {X-Origin-Key = "hush", X-Tier = "a"}
remove_response_headers = ["server"]
[[sites]]
hosts = ["a", "*.a"]
preset = "django"
status_ttl = {404 = "1s"}
remove_response_headers = ["via"]
remove_request_headers = ["x-tier"]
[[sites.rules]]
path = ["/x", "/y"]
query = "z=*"
bypass = true
[[sites]]
hosts = "b"
force_ttl = "1m"
"""


def test_a_name_is_proposed_only_for_the_site_that_proved_it(tmp_path):
    (config := tmp_path / "now.toml").write_text(SITES)
    settings = load(Settings, ORIGIN, config)
    places = {"cleared": {("a", "/x"), ("a", "/w")}, "doubts": {("a", "/c"): frozenset()}}
    query = proved(("parameter", "q", "a, *.a"), **places)
    text, _ = advised(settings, Ledger.total([proved(NAME, ("cookie", "c", "b")), query]), tmp_path)
    assert "hush" not in text
    config.write_text(text.replace("LEFT OUT", "hush"))
    routers = Router(settings), Router(load(Settings, {}, config))
    changes = {
        ("other", "/"): {"ignore_cookies": "banner"},
        ("b", "/"): {"ignore_cookies": "c"},
        ("a", "/w"): {"drop_params": "q"},
        ("a", "/x"): {},
        ("a", "/x?z=1"): {},
    }
    for (host, target), added in changes.items():
        was, now = (vars(each.match(host.encode(), target.encode())[0].rule) for each in routers)
        matching = {"host": None, "path": None}
        assert now | matching == was | matching | {n: (v, *was[n]) for n, v in added.items()}
