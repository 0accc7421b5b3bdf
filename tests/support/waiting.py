"""Waiting for what another process does, where no event can tell us."""

import time

PATIENCE = 20


def eventually(condition, timeout=PATIENCE, explain=str):
    """The condition's first true value."""
    began = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - began
        assert waited < timeout, f"still {value!r} after {timeout} s {explain()}"
        time.sleep(min(0.01 + waited / 10, 0.05))  # asking a node can cost 10 ms of CPU
    return value
