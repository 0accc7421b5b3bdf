"""Two nodes on one Redis, with a drawn rule for each case. One has a hot tier, and one has none."""

import json
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from fnmatch import fnmatchcase
from pathlib import Path
from types import SimpleNamespace

from hedgecache.settings.schema import Settings
from hedgecache.settings.sources import load
from tests.matrix.dimensions import NODE, RULE, draw
from tests.matrix.formats import cookies, is_login
from tests.support.node import Node
from tests.support.redis_server import RedisServer
from tests.support.waiting import PATIENCE

CASES = 200
"""So many seeds in a row share their nodes."""
_PATIENT = {"redis_timeout": PATIENCE, "connect_timeout": PATIENCE}
"""A busy machine is no outage."""


def rule_of(seed):
    return draw(f"rule {seed}", RULE)


def matches(name, patterns):
    return any(fnmatchcase(name, pattern) for pattern in patterns)


class Terms(SimpleNamespace):
    """The settings that hold for one case, and what the manual says that they mean."""

    def cookie_role(self, name):
        for role in ("bypass", "key", "forward", "ignore"):
            if matches(name, getattr(self, f"{role}_cookies")):
                return role
        if not self.bypass_other_cookies:
            return "credential"
        return "reads only" if self.reuse_with_cookies else "bypass"

    def bypasses(self, request):
        """It stores nothing, and reaches the origin as it came, if at all."""
        return self.shuns(request) or "reads only" in map(self.cookie_role, cookies(request))

    def shuns(self, request):
        """Nor is it given anything that is stored."""
        parameters = [each.partition("=")[0] for each in _parameters(request)]
        return (
            self.bypass
            or request.method not in ("GET", "HEAD")
            or is_login(request)
            or any(matches(name.lower(), self.bypass_headers) for name, _ in request.headers)
            or any(matches(name, self.bypass_params) for name in parameters)
            or "bypass" in map(self.cookie_role, cookies(request))
        )

    def url(self, request):
        """What a purge or an unsafe request names."""
        kept = [p for p in _parameters(request) if not matches(p.split("=")[0], self.drop_params)]
        return request.get("host"), "&".join(kept)


def _parameters(request):
    return [each for each in request.target.partition("?")[2].split("&") if each]


class Rig:
    def __init__(self, seed, origins):
        self.origins, self.drawn = origins, draw(f"nodes {seed // CASES}", NODE)
        self.seeds = range(seed - seed % CASES, seed - seed % CASES + CASES)
        self._read, self._lock = {"hot": 0, "slow": 0}, threading.Lock()

    def __enter__(self):
        with ExitStack() as stack:
            config = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "matrix.toml"
            config.write_text(self._toml())
            self._top = dict(load(Settings, {}, config))
            shared = {"config": config, "redis": stack.enter_context(RedisServer()).url}
            with ThreadPoolExecutor() as pool:
                starts = [pool.submit(Node, None, hot_size=size, **shared) for size in (None, 0)]
            for start in starts:
                if not start.exception():
                    stack.enter_context(start.result())
            self.nodes = {"hot": starts[0].result(), "slow": starts[1].result()}
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def terms(self, seed):
        rule = rule_of(seed)
        only_in_rules = {"bypass": False, "force_ttl": None, "forces_esi": rule.get("esi")}
        return Terms(**self._top | only_in_rules | rule)

    def new_logs(self):
        with self._lock:
            news = {name: node.log[self._read[name] :] for name, node in self.nodes.items()}
            self._read = {name: self._read[name] + len(text) for name, text in news.items()}
        return "".join(news.values())

    def _toml(self):
        def table(values):
            return "".join(f"{name} = {json.dumps(value)}\n" for name, value in values.items())

        text = table(self.drawn | {"origin": self.origins["scripted"].url} | _PATIENT)
        for seed in self.seeds:
            if origin := self.origins.get((rule := rule_of(seed))["origin"]):
                text += "[[rules]]\n" + table(rule | {"path": f"/{seed}/*", "origin": origin.url})
        return text
