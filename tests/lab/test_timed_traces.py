"""Learnt lifetimes on real sites' page views, as they were and with far more changes."""

import json
import lzma
from pathlib import Path
from random import Random

import pytest

TIMED = Path(__file__).parents[3] / "shared" / "traces" / "timed"
FLAGS = ("--default-ttl", "2m", "--learn-ttl", "6h", "--max-outdated", "1%", "--json")
WITHOUT_LEARNING = {"nasa-pages": 0.78, "joomla-pages": 0.58}

pytestmark = [
    pytest.mark.skipif(not TIMED.is_dir(), reason="../shared/traces/timed is absent"),
    pytest.mark.parametrize("name", WITHOUT_LEARNING),
]


def test_at_most_a_quarter_of_the_views_reach_the_origin(lab, name):
    found = json.loads(lab("simulate", TIMED / f"{name}.csv.xz", *FLAGS))
    roomy, advised, views = found["results"][-1], found["forecast"], found["requests"]
    for forecast in (roomy, advised):
        assert forecast["origin_requests"] <= views / 4
        assert forecast["outdated"] <= 0.015 * views
    fixed = next(row for row in advised["other_lifetimes"] if row["default_ttl"] == 120)
    assert fixed["origin_share"] == pytest.approx(WITHOUT_LEARNING[name], abs=0.01)


@pytest.mark.parametrize("together", [False, True], ids=["each at its own time", "all at once"])
@pytest.mark.parametrize("hours", [24, 3])
def test_few_answers_are_outdated_when_every_page_changes(lab, save, name, hours, together):
    header, *rows = lzma.decompress((TIMED / f"{name}.csv.xz").read_bytes()).decode().split()
    lines, period = [header], 3600 * hours
    for row in rows:
        time, key, *_ = row.split(",")
        phase = 0.5 if together else Random(key).random()
        lines.append(f"{row}-{int(int(time) / period + phase)}")
    room = ("--max-objects", "100%", "--policy", "hmc")
    (result,) = json.loads(lab("simulate", save("\n".join(lines)), *room, *FLAGS))["results"]
    assert 0 < result["outdated"] <= 0.015 * len(rows)
