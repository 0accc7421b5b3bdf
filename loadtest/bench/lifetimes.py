"""Origin requests and outdated answers when a log with times is replayed, and sped up."""

import csv
import json
import lzma
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from random import Random

from loadtest.bench import servers
from tests.support.node import COMMAND, Node
from tests.support.origin import Origin, echo
from tests.support.waiting import eventually
from tests.support.wire import Client

SPEED, LONGEST_RUN = 360, 300
MINUTES, HOURS = 60, 3600
CONTENDERS = {
    "Varnish, 2 minutes": (False, 2 * MINUTES, 0),
    "Varnish, 6 hours": (False, 6 * HOURS, 0),
    "hedgecache, 2 minutes": (True, 2 * MINUTES, 0),
    "hedgecache, learning up to 6 hours": (True, 2 * MINUTES, 6 * HOURS),
}

View = tuple[float, str, str]
"""A time, a page, and the version that the origin then has."""


@dataclass(frozen=True)
class Result:
    """Shares of the views."""

    origin: float
    outdated: float
    forecast: float | None = None
    estimate: float | None = None


def measure(trace: Path) -> dict[str, dict[str, Result]]:
    with lzma.open(trace, "rt") as file:
        views = [(float(row["time"]), row["key"], row["version"]) for row in csv.DictReader(file)]
    views = [view for view in views if view[0] - views[0][0] < LONGEST_RUN * SPEED]
    restless = [
        (when, key, f"{version}{int(when / (3 * HOURS) + Random(key).random())}")
        for when, key, version in views
    ]
    logs = {"as logged": views, "also every 3 hours": restless}
    with ThreadPoolExecutor(len(CONTENDERS)) as pool:
        return {
            title: dict(
                zip(
                    CONTENDERS,
                    pool.map(lambda terms, log=log: _run(log, *terms), CONTENDERS.values()),
                    strict=True,
                )
            )
            for title, log in logs.items()
        }


def _run(views: list[View], ours: bool, ttl: float, longest: float) -> Result:
    with ExitStack() as stack:
        origin = stack.enter_context(Origin())
        page = origin.page(echo("x-version", {"Content-Type": "text/html"}), path="/")
        if ours:
            lifetimes = {"default_ttl": ttl / SPEED, "learn_ttl": longest / SPEED}
            scaled = {name: f"{seconds:.6f}" for name, seconds in lifetimes.items()}
            node = stack.enter_context(Node(origin.url, cold=True, workers=2, **scaled))
            port = node.port
        else:
            limits = (f"default_ttl={ttl / SPEED:.3f}", "default_grace=0", "shortlived=0")
            port = stack.enter_context(servers.varnish(origin.port, 2**28, *limits)).port
        began, outdated = time.monotonic(), 0
        for when, key, version in views:
            time.sleep(max(0, began + (when - views[0][0]) / SPEED - time.monotonic()))
            with Client(port) as client:  # a new one, so that either worker may get it
                outdated += client.get(f"/{key}", {"X-Version": version}).body != version.encode()
        if not ours:
            return Result(len(page.requests) / len(views), outdated / len(views))
        eventually(lambda: node.metric("origin_requests_total") == len(page.requests))
        estimate = node.metric("outdated_ratio") if longest else None
    forecast = _forecast(views, ttl, longest)
    return Result(len(page.requests) / len(views), outdated / len(views), forecast, estimate)


def _forecast(views: list[View], ttl: float, longest: float) -> float:
    with tempfile.NamedTemporaryFile("w", suffix=".csv", newline="") as file:
        csv.writer(file).writerows([("time", "key", "version"), *views])
        file.flush()
        flags = f"--default-ttl {ttl} --learn-ttl {longest} --max-objects {len(views)} --policy hmc"
        output = subprocess.check_output(
            [*COMMAND, "simulate", file.name, "--json", *flags.split()]
        )
    return json.loads(output)["results"][0]["origin_requests"] / len(views)


def table(results: dict[str, dict[str, Result]]) -> str:
    def percent(share: float | None, digits: int) -> str:
        return "" if share is None else f"{share:.{digits}%}"

    lines = [
        "| pages change | proxy | reach the origin | forecast | out of date | own estimate |",
        "| --- | --- |" + " ---: |" * 4,
    ]
    for title, row in results.items():
        for number, (name, result) in enumerate(row.items()):
            lines.append(
                f"| {'' if number else title} | {name} | {percent(result.origin, 1)}"
                f" | {percent(result.forecast, 1)} | {percent(result.outdated, 2)}"
                f" | {percent(result.estimate, 2)} |"
            )
    return "\n".join(lines)
