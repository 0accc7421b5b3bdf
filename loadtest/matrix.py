"""Plays new seeds of tests/matrix for a given time, or replays some."""

import argparse
import random
import sys
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from tests.matrix.case import Case
from tests.matrix.dimensions import RULE
from tests.matrix.origins import absent, start_origins
from tests.matrix.rig import Rig, rule_of

LONG_PAUSE = 6
"""Longer than any time for which a node waits on a reader before it frees something."""


class Run:
    def __init__(self, options):
        self.options, self.deadline = options, time.monotonic() + 60 * options.minutes
        self.cases, self.requests, self.failures = 0, 0, defaultdict(list)

    def on_new_nodes(self, first, stop):
        """Plays the seeds that share the nodes of `first`, and returns the next."""
        with ExitStack() as stack, ThreadPoolExecutor(self.options.at_once) as pool:
            rig = Rig(first, start_origins(stack, RULE["origin"]), stop)
            seeds = rig.seeds
            print(f"Seeds from {first}, on nodes with {rig.drawn}", flush=True)
            try:
                with rig:
                    self._hung = False
                    for case in filter(None, pool.map(lambda s: self._play(s, rig), seeds)):
                        self._count(case)
            except AssertionError as error:  # a node's own check, as it starts or stops
                print(error)
                self.failures["a node's log"].append(first)
        return seeds.stop

    def _play(self, seed, rig):
        if self._hung or time.monotonic() > self.deadline or absent(rule_of(seed)["origin"]):
            return None
        case = Case(seed, rig, LONG_PAUSE).play()
        self._hung |= "hung" in case.faults
        return case

    def _count(self, case):
        self.cases += 1
        self.requests += len(case.visits)
        for kind in case.faults:
            self.failures[kind].append(case.seed)
        news = any(len(self.failures[kind]) <= self.options.show for kind in case.faults)
        if news or self.options.cases == 1:
            print(case.report(), end="\n\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, help="the first; by default a new one")
    parser.add_argument("--cases", type=int, default=10**9, help="stop after so many seeds")
    parser.add_argument("--at-once", type=int, default=6, help="cases that run side by side")
    parser.add_argument("--show", type=int, default=2, help="failures of a kind to print in full")
    options = parser.parse_args()
    for reason in filter(None, map(absent, set(RULE["origin"]))):
        print(f"Some seeds are skipped: {reason}")
    run, seed = Run(options), random.randrange(10**9) if options.seed is None else options.seed
    stop = seed + options.cases
    while seed < stop and time.monotonic() < run.deadline:
        seed = run.on_new_nodes(seed, stop)
    failed = {seed for seeds in run.failures.values() for seed in seeds}
    print(f"{run.cases} cases, {run.requests} requests, {len(failed)} failed")
    for kind, seeds in sorted(run.failures.items(), key=lambda item: -len(item[1])):
        print(f"{len(seeds):6}  {kind}: {' '.join(map(str, seeds[:8]))}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
