"""Requests a second, p99 and CPU for each path through each proxy, by wrk and h2load."""

import secrets
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

from loadtest.bench import servers
from loadtest.bench.servers import Server

_HERE = Path(__file__).parent
_SCRIPT = _HERE / "urls.lua"
_ROOMY, _TIGHT = 2**30, 2**24
_STREAMS = 16

BROWSER = [
    'sec-ch-ua: "Chromium";v="140", "Not=A?Brand";v="24", "Google Chrome";v="140"',
    "sec-ch-ua-mobile: ?0",
    'sec-ch-ua-platform: "Windows"',
    "User-Agent: Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko)"
    " Chrome/140.0.0.0 Safari/537.36",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",
    "Sec-Fetch-Site: same-origin",
    "Sec-Fetch-Mode: navigate",
    "Sec-Fetch-Dest: document",
    "Referer: https://www.example.com/news/",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Accept-Language: en-GB,en;q=0.9",
]
COOKIE = (
    "Cookie: _ga=GA1.1.{0}.1760000000; _ga_AB12CD34EF=GS2.1.s{0}$o3$g1; _fbp=fb.1.1760000000.{0}"
)
"""Each URL's request has values of its own, as if from another visitor."""

Start = Callable[..., AbstractContextManager[Server]]
HOT_OFF = ", hot tier off"


def ours(name: str, **settings: object) -> dict[str, Start]:
    return {
        name: partial(servers.hedgecache, hot_size="256MiB", **settings),
        name + HOT_OFF: partial(servers.hedgecache, hot_size=0, **settings),
    }


CONTENDERS = {"nginx": servers.nginx, "Varnish": servers.varnish} | ours(
    "hedgecache", preset="site"
)


@dataclass(frozen=True)
class Load:
    title: str
    path: str
    urls: int
    connections: int = 64
    hits: bool = True
    tls: bool = False
    http2: bool = False
    longer: int = 1
    """Its rounds, since one response can take a second."""
    settings: dict[str, object] | None = None
    """With these, the row compares hedgecache with and without them."""


LOADS = {
    "hit": Load("hit, 4 KiB", "/4k/", 1000),
    "hit-page": Load("hit, a compressed page", "/page/", 1000),
    "hit-100k": Load("hit, 100 KiB", "/100k/", 1000),
    "hit-5m": Load("hit, 5 MiB", "/5m/", 20, longer=2),
    "hit-crowd": Load("hit, 4 KiB, 1,000 connections", "/4k/", 1000, 1000),
    "hit-tls": Load("hit, 4 KiB, TLS", "/4k/", 1000, tls=True),
    "hit-h2": Load("hit, 4 KiB, HTTP/2 and TLS", "/4k/", 1000, 16, tls=True, http2=True),
    "hit-edits": Load(
        "hot hits with five header edits", "/4k/", 1000, settings={"config": _HERE / "edits.toml"}
    ),
    "hit-hooks": Load(
        "hot hits with trivial hooks", "/4k/", 1000, settings={"hooks": _HERE / "hooks.py"}
    ),
    "pass": Load("uncacheable", "/pass/", 1000, hits=False),
    "miss": Load("miss, store and evict", "/4k/", 0, hits=False),
}


@dataclass(frozen=True)
class Result:
    rate: float
    p99: float
    cpu: float
    """Seconds for each request."""
    failed: int


Results = dict[str, dict[str, Result]]


def _wrk(url: str, load: Load, seconds: int, headers: list[str]) -> list[int]:
    """Requests, microseconds in all, microseconds of p99, and failures."""
    path = load.path if load.urls else f"{load.path}{secrets.token_hex(4)}-"
    options = ["-t1", f"-c{load.connections}", f"-d{seconds}s", "--timeout", "10s", "-s", _SCRIPT]
    output = subprocess.check_output(["wrk", *options, url, "--", path, str(load.urls), *headers])
    return list(map(int, output.splitlines()[-1].split()))


def _h2load(url: str, load: Load, seconds: int, headers: list[str]) -> list[int]:
    with tempfile.NamedTemporaryFile("r") as log:
        options = [f"-c{load.connections}", f"-m{_STREAMS}", f"-D{seconds}", "--log-file", log.name]
        options += [f"-H{header.format(1)}" for header in headers]
        urls = [f"{url}{load.path}{number + 1}" for number in range(load.urls)]
        if b"protocol: h2" not in subprocess.check_output(["h2load", *options, *urls]):
            raise SystemExit(f"{url} did not speak HTTP/2")
        rows = [line.split() for line in log]
    times = sorted(int(row[2]) for row in rows)
    failed = sum(row[1] != "200" for row in rows)
    return [len(rows), seconds * 10**6, times[len(times) * 99 // 100], failed]


def run(server: Server, load: Load, seconds: int, headers: list[str]) -> tuple[int, Result]:
    url, before = server.url.replace("http", "https" if load.tls else "http"), server.cpu_seconds()
    seconds *= load.longer
    requests, micros, p99, failed = (_h2load if load.http2 else _wrk)(url, load, seconds, headers)
    cpu = (server.cpu_seconds() - before) / requests
    return requests, Result(requests / micros * 1e6, p99 / 1e6, cpu, failed)


@dataclass
class Bench:
    origin: Server
    contenders: dict[str, Start]
    headers: list[str]
    rounds: int
    seconds: int

    def measure(self, load: Load) -> dict[str, Result]:
        """Medians. The contenders take turns, so that a slow spell hits all alike."""
        contenders = self.contenders
        if load.settings:
            plain = CONTENDERS["hedgecache"]
            contenders = {"hedgecache": plain, "with them": partial(plain, **load.settings)}
        with ExitStack() as stack:
            size = _ROOMY if load.urls else _TIGHT
            tls = {"tls_cert": stack.enter_context(servers.certificate())} if load.tls else {}
            running = {
                name: stack.enter_context(start(self.origin.port, size, **tls))
                for name, start in contenders.items()
                if not (name.endswith(HOT_OFF) and (load.tls or not load.hits))
                and not (name == "Varnish" and load.tls)
            }
            for server in running.values():
                for _ in range(10):
                    if not self._round(server, load, 2)[0] or not load.hits:
                        break
            runs: dict[str, list[Result]] = {name: [] for name in running}
            for _ in range(self.rounds):
                for name, server in running.items():
                    forwarded, result = self._round(server, load, self.seconds)
                    if abs(forwarded - (not load.hits)) > 0.05:
                        raise SystemExit(
                            f"{name}, {load.title}: {forwarded:.0%} reached the origin"
                        )
                    runs[name].append(result)
        return {
            name: Result(
                median(run.rate for run in results),
                median(run.p99 for run in results),
                median(run.cpu for run in results),
                sum(run.failed for run in results),
            )
            for name, results in runs.items()
        }

    def _round(self, server: Server, load: Load, seconds: int) -> tuple[float, Result]:
        """With the share of requests that reached the origin."""
        before = self.origin.requests_served()
        requests, result = run(server, load, seconds, self.headers)
        return (self.origin.requests_served() - before - 1) / requests, result


def table(results: Results) -> str:
    """Ratios are to the first contender, or in a row that lacks it, to that row's first."""
    first = next(iter(next(iter(results.values()))))
    lines = [
        f"| path | proxy | requests/s | × {first} | p99, ms | CPU µs a request | failed |",
        "| --- | --- |" + " ---: |" * 5,
    ]
    for load, row in results.items():
        first = next(iter(row))
        for name, result in row.items():
            base = row.get(first + HOT_OFF, row[first]) if name.endswith(HOT_OFF) else row[first]
            lines.append(
                f"| {LOADS[load].title if name == first else ''} | {name} | {result.rate:,.0f}"
                f" | {result.rate / base.rate:.2f} | {result.p99 * 1e3:.1f}"
                f" | {result.cpu * 1e6:,.0f} | {result.failed} |"
            )
    return "\n".join(lines)
