"""What `simulate` forecasts for the origin, once copies expire."""

import json
import shlex
from random import Random

import pytest

from hedgecache.errors import UserError
from hedgecache.lab.simulator import runs


def table(rows, header="time,key,size,version"):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def log(*rows):
    return table([(*row, 5) for row in rows], "time,method,url,status,size")


def views(count=3000, pages=60, changes=None):
    """One every ten seconds. Each page changes every so many seconds."""
    keys = Random(0).choices(range(pages), [1 / (rank + 5) for rank in range(pages)], k=count)
    return [
        (10 * n, key, 100, (10 * n + 97 * key) // changes if changes else 0)
        for n, key in enumerate(keys)
    ]


@pytest.fixture
def simulate(lab, save):
    def run(text, flags, *more):
        if "--max-objects" not in flags:
            flags += " --max-objects 100%"
        flags += " --policy lru" * ("--policy" not in flags)
        return json.loads(lab("simulate", save(text), *more, *shlex.split(flags), "--json"))

    return run


def counts(found):
    return [found[name] for name in ("origin_requests", "waits", "outdated")]


def causes(found):
    return {cause: count for cause, count in found["origin_requests_by_cause"].items() if count}


PAGE = [(0, "a", 5, 1), (59, "a", 5, 2), (60, "a", 5, 2), (130, "a", 5, 3), (999, "a", 5, 4)]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--default-ttl 1m", [4, 4, 1]),
        ("--default-ttl 1h", [1, 1, 4]),
        ("--default-ttl 1m --stale-while-revalidate 30s", [4, 2, 3]),
        ("--preset wordpress", [3, 3, 2]),
    ],
)
def test_a_lifetime_decides_who_waits_and_who_gets_an_old_page(simulate, flags, expected):
    (result,) = simulate(table(PAGE), flags)["results"]
    assert (counts(result), result["misses"]) == (expected, 1)


def test_origin_requests_are_split_by_cause(simulate):
    rows = [(0, "a"), (1, "b"), (2, "a"), (3, "a"), (99, "a")]
    (result,) = simulate(table(rows, "time,key"), "--default-ttl 1m --max-objects 1")["results"]
    assert causes(result) == {"first_time": 2, "evicted": 1, "expired": 1}
    assert result["outdated"] is None


@pytest.mark.parametrize("fill", ["on-demand", "prefetch"])
def test_if_nothing_expires_the_origin_gets_what_each_policy_fetches(simulate, fill):
    flags = f"--default-ttl 9d --max-objects 9 --policy hmc,arc,lecar,belady --fill {fill}"
    for result in simulate(table(views(600)), flags)["results"]:
        assert result["waits"] == result["misses"]
        assert result["origin_requests"] == result["uploads"]


def test_what_cannot_be_cached_counts_against_the_forecast(simulate):
    text = log(
        *[(1, "GET", "/", 200), (2, "GET", "/", 200), (3, "POST", "/", 200), (4, "GET", "/x", 500)],
        *[(5, "GET", "/wp-admin/", 200), (6, "GET", "/?preview=1", 200)] * 2,
        *[(7, "GET", "/gone", 404), (8, "GET", "/gone", 404)],
    )
    forecast = simulate(text, "--preset wordpress")["forecast"]
    assert causes(forecast) == {"first_time": 2, "uncacheable": 6}
    assert (forecast["requests"], forecast["origin_share"]) == (10, 0.8)


@pytest.mark.parametrize(("flag", "expected"), [("", 5), ("--fill-on-head", 3)])
def test_a_head_uses_a_copy_renews_one_and_may_fill(simulate, flag, expected):
    methods = {1: "HEAD", 2: "HEAD", 3: "HEAD", 4: "GET", 5: "HEAD", 99: "HEAD", 100: "GET"}
    text = log(*[(time, method, "/", 200) for time, method in methods.items()])
    assert simulate(text, f"--default-ttl 1m {flag}")["forecast"]["origin_requests"] == expected


def test_rules_give_lifetimes_and_the_rest_is_marked_as_assumed(simulate, save):
    rules = '[[rules]]\npath = "/a"\nforce_ttl = "1h"\n[[rules]]\npath = "/b"\ndefault_ttl = "1s"'
    text = log(*[(time, "GET", url, 200) for time in (0, 100, 200) for url in ("/a", "/b", "/c")])
    found = simulate(text, f"--config {(config := save(rules, 'c.toml'))}")
    assert found["results"][0]["origin_requests"] == 1 + 3 + 2
    assert found["forecast"]["assumed_share"] == pytest.approx(1 / 3)
    assert found["recommendation"]["flags"].endswith(f"--config {config}")


def test_learning_saves_where_pages_rest_and_backs_off_where_they_do_not(simulate):
    flags = "--default-ttl 20s --learn-ttl 1h"
    calm, restless = (simulate(table(views(changes=n)), flags)["forecast"] for n in (None, 900))
    fixed = {row["default_ttl"]: row for row in restless["other_lifetimes"] if not row["learn_ttl"]}
    assert calm["origin_share"] < 0.25 < 0.6 < restless["origin_share"]
    assert restless["outdated"] < 0.015 * 3000 < 0.3 * 3000 < fixed[3600]["outdated"]


def test_each_other_lifetime_is_what_its_own_flags_forecast(simulate):
    text = table(views(500, changes=2000))
    for row in simulate(text, "--default-ttl 2m --max-objects 9")["forecast"]["other_lifetimes"]:
        flags = f"--default-ttl {row['default_ttl']} --learn-ttl {row['learn_ttl']} --max-objects 9"
        assert counts(simulate(text, flags)["forecast"]) == counts(row)


def test_the_recommended_flags_give_the_forecast(simulate):
    text = table(views(500, changes=2000))
    found = simulate(text, "--default-ttl 1.5s --learn-ttl 90m --max-outdated 5% --max-objects 20")
    again = simulate(text, found["recommendation"]["flags"] + " --policy hmc")
    assert counts(again["results"][0]) == counts(found["forecast"])


def test_an_applications_lifetime_is_never_recommended_without_its_preset(simulate):
    flags = simulate(table(PAGE), "--preset wordpress --drop-params x")["recommendation"]["flags"]
    assert flags.endswith("--preset wordpress --drop-params x --experts lru --default-ttl 2m")


def test_the_order_of_files_and_lines_changes_no_forecast(simulate, save):
    rows, flags = views(900, changes=2000), "--default-ttl 2m --learn-ttl 1h --max-objects 15"
    expected = counts(simulate(table(rows), flags)["results"][0])
    for text, *more in [
        (table(rows[600:]), save(table(rows[:600]), "older")),
        (table(rows[::2]), save(table(rows[1::2]), "other server")),
        (table(rows[::-1]),),
    ]:
        found = simulate(text, flags, *more)
        assert counts(found["results"][0]) == expected
        assert "out of order" in " ".join(found["forecast"]["caveats"])


@pytest.mark.parametrize(
    ("sizes", "outdated"),
    [
        ([90, 90], None),
        ([90, 90, 95, 95], 2),
        ([90, 30, 90, 30], 0),
        ([90, 90, 90, 7], 0),
        ([90, 30, 90, 31, 95], 1),
    ],
)
def test_only_a_lasting_change_of_size_is_taken_for_a_change(simulate, sizes, outdated):
    text = table([(time, "a", size) for time, size in enumerate(sizes)], "time,key,size")
    forecast = simulate(text, "--default-ttl 1h")["forecast"]
    assert forecast["outdated"] == outdated
    assert forecast["changes_from"] == (None if outdated is None else "sizes")


@pytest.mark.parametrize(
    ("text", "flags", "words", "counted"),
    [
        (table(PAGE), ["--default-ttl", "1m"], "Forecast: with a lifetime of 1m, the origin", True),
        (table(PAGE), [], "The settings give no lifetime, so 2m is assumed", False),
        ("a\nb\na", ["--default-ttl", "1m"], "No forecast: the trace has no times", False),
    ],
)
def test_the_conclusion_promises_only_what_is_known(lab, save, text, flags, words, counted):
    printed = lab("simulate", save(text), *flags)
    assert printed.split("\n\n")[-2].startswith(words)
    assert "spares" not in printed
    results = json.loads(lab("simulate", save(text), *flags, "--json"))["results"]
    assert {"origin_requests" in result for result in results} == {counted}


def test_learning_needs_a_lifetime_to_start_from(simulate):
    with pytest.raises(UserError, match=r"^learn_ttl needs a default_ttl"):
        simulate(table(PAGE), "--learn-ttl 6h")


def test_a_sample_comes_close_and_several_processes_agree(simulate, monkeypatch):
    text, flags = table(views(6000, 600)), "--default-ttl 10m --learn-ttl 6h --max-objects 50%"
    exact = simulate(text, flags)["results"][0]["origin_share"]
    sampled = simulate(text, flags + " --one-in 3 --jobs 1")
    assert sampled["forecast"]["one_in"] == 3
    assert sampled["results"][0]["origin_share"] == pytest.approx(exact, abs=0.05)
    monkeypatch.setattr(runs, "_ALONE", 0)
    assert simulate(text, flags + " --one-in 3 --jobs 2") == sampled
