"""Fixed seeds of the matrix. `make matrix` plays new ones."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from hedgecache.settings.schema import Rule, Settings
from tests.matrix.case import Case
from tests.matrix.dimensions import NODE, NOT_DRAWN, RULE
from tests.matrix.origins import absent, start_origins
from tests.matrix.rig import Rig, rule_of

SEEDS = [range(5000, 5050), range(1000, 1050), range(3400, 3430)]
"""Their nodes have ESI and a trusted proxy; sites, hooks and the preset `site`; a tight budget."""


@pytest.fixture(scope="module")
def origins():
    with ExitStack() as stack:
        yield start_origins(stack, RULE["origin"])


@pytest.fixture(scope="module", params=SEEDS, ids=lambda seeds: f"from {seeds[0]}")
def rig(request, origins):
    with Rig(request.param.start, origins, request.param.stop) as running:
        yield running, request.param


@pytest.mark.parametrize("name", dict.fromkeys(RULE["origin"]))
def test_clients_get_what_the_origin_would_give_them_at_a_bounded_cost(rig, name):
    if reason := absent(name):
        pytest.skip(reason)
    running, seeds = rig
    cases = [Case(seed, running) for seed in seeds if rule_of(seed)["origin"] == name]
    assert cases, "none of these seeds draws this origin"
    with ThreadPoolExecutor(4) as pool:
        failed = [case for case in pool.map(Case.play, cases) if case.faults]
    if failed:
        others = [f"Seed {case.seed}: {', '.join(case.faults)}" for case in failed[1:]]
        pytest.fail("\n".join([failed[0].report(), *others]), pytrace=False)


def test_every_setting_is_drawn_or_has_a_reason_not_to_be():
    drawn, excused = NODE.keys() | RULE.keys(), set(" ".join(NOT_DRAWN.values()).split())
    assert drawn.isdisjoint(excused)
    assert drawn | excused == Settings.model_fields.keys() | Rule.model_fields.keys()
