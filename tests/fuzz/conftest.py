"""`FUZZ=50 pytest tests/fuzz` draws fifty times as much, from a new seed or from `FUZZ_SEED`."""

import os
import random

import pytest

SCALE = int(os.environ.get("FUZZ", "1"))
SEED = os.environ.get("FUZZ_SEED") or str(random.randrange(10**9) if SCALE > 1 else 0)


def pytest_itemcollected(item):
    item.add_marker(pytest.mark.timeout(120 * SCALE))


@pytest.fixture
def draws(request):
    """`for rng in draws(100)` runs a hundred times by default."""
    print(f"FUZZ={SCALE} FUZZ_SEED={SEED}")  # shown with a failure
    rng = random.Random(f"{SEED} {request.node.name}")
    return lambda count: (rng for _ in range(count * SCALE))
