"""Runs the benchmark, and prints its tables as Markdown."""

import argparse
import os
import resource
import sys
import tempfile
from pathlib import Path

import uvloop

from loadtest import policy_cost
from loadtest.bench import fetches, film, lifetimes, servers, site, throughput
from loadtest.bench.throughput import BROWSER, CONTENDERS, COOKIE, LOADS, Bench, ours
from tests.support.node import run
from tests.support.release import check_out

_PARTS = [*LOADS, "site", "film", "lifetimes", "replay", "policy"]
_TRACES = Path(__file__).parents[3] / "shared" / "traces"
_PACKAGES = "nginx varnish wrk nghttp2-client postgresql-doc-15"


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m loadtest.bench", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(_PARTS)}; all by default")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3, help="of each round")
    parser.add_argument("--bare", action="store_true", help="send no header but Host")
    parser.add_argument(
        "--against", metavar="COMMIT", help="compare with it, on --preset site if it has that"
    )
    parser.add_argument("--defaults", action="store_true", help="compare on default settings")
    parser.add_argument("--site", type=Path, default=site.MANUAL, help="a folder of HTML pages")
    parser.add_argument("--sized-trace", type=Path, default=_TRACES / "nasa-http.csv.xz")
    parser.add_argument("--timed-trace", type=Path, default=_TRACES / "timed/nasa-pages.csv.xz")
    parser.add_argument("--policy-trace", type=Path, default=_TRACES / "web12.csv.xz")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(_PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    if arguments.defaults and not arguments.against:
        parser.error("--defaults needs --against")
    if missing := [
        name for name in ("nginx", "varnishd", "wrk", "h2load") if not servers.find(name)
    ]:
        parser.error(f"not installed: {', '.join(missing)} (Debian: apt install {_PACKAGES})")
    if len(os.sched_getaffinity(0)) < 2:
        parser.error("the benchmark needs two cores")
    return arguments


def _present(path: Path, flag: str) -> bool:
    if not path.exists():
        print(f"\nSkipped: there is no {path}. Name another with {flag}.")
    return path.exists()


def _throughput(names: list[str], arguments: argparse.Namespace) -> str:
    contenders, results = CONTENDERS, {}
    with servers.origin() as origin, tempfile.TemporaryDirectory() as folder:
        if commit := arguments.against:
            then = check_out(folder, commit) or sys.exit(f"git's history does not hold {commit}")
            preset = (
                None if arguments.defaults or run("preset", "site", env=then).returncode else "site"
            )
            print(f"Both with {'--preset site' if preset else 'default settings'}.\n")
            contenders = ours(commit, env=then, preset=preset) | ours("today", preset=preset)
            names = [name for name in names if not LOADS[name].settings]
            names = [name for name in names if preset or not LOADS[name].http2]
            if not names:
                sys.exit("none of these rows can be compared with that commit")
        headers = [] if arguments.bare else [*BROWSER, COOKIE]
        bench = Bench(origin, contenders, headers, arguments.rounds, arguments.seconds)
        for name in names:
            print(f"measuring: {LOADS[name].title}", file=sys.stderr)
            results[name] = bench.measure(LOADS[name])
            print(throughput.table({name: results[name]}), file=sys.stderr)
    return throughput.table(results)


def main() -> None:
    arguments = _arguments()
    parts = arguments.parts or (list(LOADS) if arguments.against else _PARTS)
    os.sched_setaffinity(0, {servers.OTHER_CORE})
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    if loads := [name for name in LOADS if name in parts]:
        print(_throughput(loads, arguments), flush=True)
    if "site" in parts and _present(arguments.site, "--site"):
        print("\n" + site.table(site.measure(arguments.site)), flush=True)
    if "film" in parts:
        print("\n" + film.table(film.measure()), flush=True)
    if "lifetimes" in parts and _present(arguments.timed_trace, "--timed-trace"):
        print("\n" + lifetimes.table(lifetimes.measure(arguments.timed_trace)), flush=True)
    if "replay" in parts and _present(arguments.sized_trace, "--sized-trace"):
        print("\n" + fetches.table(*uvloop.run(fetches.measure(arguments.sized_trace))), flush=True)
    if "policy" in parts and _present(arguments.policy_trace, "--policy-trace"):
        print("\n" + policy_cost.report(policy_cost.measure(arguments.policy_trace)))


main()
