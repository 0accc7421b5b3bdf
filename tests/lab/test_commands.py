import gzip
import json
import subprocess
import sys
from itertools import cycle

import pytest

from hedgecache.errors import UserError
from hedgecache.lab.traces import Trace
from hedgecache.lab.workloads import WORKLOADS
from hedgecache.policy.shadows import EXPERTS

TRACE = "key,size\na,100\nb,300\na,100\nbad\nc,600\na,100\n"


def test_json_has_the_contracts_fields(lab):
    piped = gzip.compress(TRACE.encode())
    printed = lab("simulate", "-", "--max-size", "1kB", "--policy", "LRU", "--json", stdin=piped)
    document = json.loads(printed)
    assert (document["requests"], document["skipped"]) == (5, 1)
    (result,) = document["results"]
    expected = {"policy": "lru", "misses": 3, "miss_ratio": 0.6, "byte_miss_ratio": 1000 / 1200}
    assert result.items() >= (expected | {"uploads": 3, "max_burst": 1}).items()


def test_the_table_covers_each_budget_and_ends_with_flags_for_serve(lab, save):
    printed = lab("simulate", save(TRACE), "--max-objects", "1,100%")
    assert "1  too few columns" in printed
    assert all(
        printed.count(f"\n{name} ") == 2 for name in ("hmc", "hmc-site", "hmc-all", *EXPERTS)
    )
    assert (
        "serve --origin URL --max-objects 3 --preset site\nIf nothing ever expired, 60.0% of"
        in printed
    )


@pytest.mark.parametrize("objective", ["requests", "bytes"])
def test_the_recommended_flags_give_the_promised_saving(lab, save, objective):
    keys = [int(key) for key, _ in WORKLOADS["zipf"].accesses(length=3000)]
    path = save("key,size\n" + "".join(f"{key},{1 + key * 37 % 900}\n" for key in keys))
    first = lab("simulate", path, "--max-size", "5%", "--objective", objective, "--json")
    advice = json.loads(first)["recommendation"]
    again = lab("simulate", path, *advice["flags"].split(), "--policy", "hmc", "--json")
    (result,) = json.loads(again)["results"]
    assert 1 - result["miss_ratio"] == pytest.approx(advice["requests_saved"])


def test_seeds_give_the_mean_of_the_single_runs(lab):
    def hmc(*flags):
        printed = lab("simulate", "markov", "--length", 3000, "--policy", "hmc", "--json", *flags)
        return json.loads(printed)["results"][0]

    both = hmc("--seed", 4, "--seeds", 2)
    assert both["switches"] == (hmc("--seed", 4)["switches"] + hmc("--seed", 5)["switches"]) / 2
    assert both["ci95"]["switches"] > 0


def test_serves_settings_file_gives_the_budget_and_the_experts(lab, save):
    config = save('origin = "http://127.0.0.1:1"\nmax_objects = 2\nexperts = ["arc"]', "c.toml")
    printed = lab("simulate", save(TRACE), "--config", config)
    assert "best of arc." in printed
    assert "With 2 objects" in printed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--max-size 1MB", "has no sizes"),
        ("--max-size lots", "--max-size: 'lots' is not a size"),
        ("--max-size 1MB --max-objects 5", "one kind of budget"),
        ("--max-objects 0", "no room"),
        ("--max-objects 2,048", "commas separate budgets"),
        ("--max-objects 5 --policy fifo", "'fifo' is no policy"),
        ("--max-objects 5 --experts fifo", "'fifo' is no expert"),
        ("--max-objects 5 --sample nan", "--sample: should be from"),
        ("--max-objects 5 --seeds 0", "--seeds: should be from"),
        ("--max-objects 5 --plot chart.txt", "should end in"),
    ],
)
def test_bad_flags_name_their_cause(lab, save, flags, message):
    with pytest.raises(UserError, match=message):
        lab("simulate", save("a\nb\n"), *flags.split())


@pytest.mark.parametrize("flags", ["--max-objects 1,2", "--max-objects 2 --policy lru"])
def test_a_plot_shows_its_panels_and_takes_the_files_name_as_text(lab, save, tmp_path, flags):
    lab("simulate", save(TRACE, r"$\x$"), *flags.split(), "--plot", tmp_path / "chart.svg")
    drawn = (tmp_path / "chart.svg").read_text()
    assert "Regret, with 2 objects" in drawn
    assert ("Weights of hmc" in drawn) == ("against size" in drawn) == ("1,2" in flags)


def test_paper_prints_both_tables_and_draws_both_charts(lab, tmp_path):
    printed = lab("paper", "--seeds", 2, "--scale", 0.01, "--output", tmp_path / "new")
    assert printed.count(" ours ") == printed.count("  paper ") == 5
    assert sorted(path.name for path in tmp_path.glob("new/*")) == ["regret.png", "uploads.png"]


@pytest.mark.parametrize(("name", "suffix"), list(zip(WORKLOADS, cycle(["", ".gz", ".zst"]))))
def test_a_written_workload_reads_back_as_the_named_one(lab, tmp_path, name, suffix):
    path = tmp_path / f"out.csv{suffix}"
    lab("workload", name, "--output", path, "--seed", 3, "--length", 2000)
    written = list(Trace(str(path)))
    assert written == list(Trace(name, seed=3, length=2000))
    fixed = name in ("adversarial", "loop")
    assert (written == list(Trace(name, seed=4, length=2000))) == fixed


def test_registering_the_commands_loads_none_of_their_machinery():
    code = "import sys, hedgecache.lab.commands; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "zstandard", "hedgecache.lab.bodies"} & set(loaded)
