"""Two nodes on one Redis, with a drawn rule for each case. One has a hot tier, and one has none."""

import json
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from hedgecache.settings.schema import Settings
from hedgecache.settings.sources import load
from tests.matrix.dimensions import NODE, RULE, draw
from tests.matrix.terms import ARM, MOVED, PUBLIC, Terms
from tests.support.node import Node
from tests.support.redis_server import RedisServer
from tests.support.waiting import PATIENCE

CASES = 200
"""So many seeds in a row share their nodes."""
_PATIENT = dict.fromkeys(("redis_timeout", "connect_timeout", "hook_timeout"), PATIENCE)
"""A busy machine is no outage."""


def rule_of(seed):
    rule = draw(f"rule {seed}", RULE)
    # Its twin adds to this list, and so would lose the preset's.
    return ({"drop_params": []} if "query" in rule else {}) | rule


class Rig:
    def __init__(self, seed, origins, stop):
        self.origins, self.drawn = origins, draw(f"nodes {seed // CASES}", NODE)
        self.seeds = range(seed, min(stop, seed - seed % CASES + CASES))
        self._read, self._lock = {"hot": 0, "slow": 0}, threading.Lock()

    def __enter__(self):
        with ExitStack() as stack:
            config = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "matrix.toml"
            config.write_text(self._toml())
            flat = {name: value for name, value in self.drawn.items() if name != "sites"}
            self._top = dict(load(Settings, flat | {"origin": self.origins["scripted"].url}))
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
        tables = {"set_request_headers": {}, "set_response_headers": {}, "status_ttl": {}}
        values = dict.fromkeys(RULE) | self._top | tables | rule
        return Terms(**values, forces_esi=rule.get("esi"))

    def new_logs(self):
        with self._lock:
            news = {name: node.log[self._read[name] :] for name, node in self.nodes.items()}
            self._read = {name: self._read[name] + len(text) for name, text in news.items()}
        return "".join(news.values())

    def _toml(self):
        top = self.drawn | {"origin": self.origins["scripted"].url} | _PATIENT
        rules = [
            rule | {"origin": origin.url}
            for seed in self.seeds
            if (origin := self.origins.get(rule_of(seed)["origin"]))
            for rule in _rules(seed)
        ]
        # A node refuses `learn_ttl` if no rule can learn, as when one seed is replayed.
        rules.append({"path": "/learns", "default_ttl": 1, "learn_ttl": 2})
        if not top.pop("sites", None):
            return _table(top) + "".join("[[rules]]\n" + _table(rule) for rule in rules)
        ours = {"hosts": ["site.test", "o*.test"]} | {n: top.pop(n) for n in {"preset"} & {*top}}
        theirs = {"hosts": ["*.site.test", "test"], "preset": "django", "redirect": "http://no"}
        tables = [("rules", {"bypass": True}), ("sites", theirs), ("sites", ours)]
        tables += [("sites.rules", rule) for rule in rules]
        text = _table(top | {"preset": "nextjs"})
        return text + "".join(f"[[{name}]]\n" + _table(values) for name, values in tables)


def _rules(seed):
    rule, folder = rule_of(seed) | {"path": f"/{seed}/*"}, f"/{seed}/"
    method, query = rule.pop("method", None), rule.pop("query", None)
    if rule.pop("redirect", None):
        yield rule | {"path": f"{folder}{MOVED}*", "redirect": folder + "$1", "rewrite": ""}
    if rule.pop("rewrite", None):
        rule |= {"path": [f"{folder}{PUBLIC}*", rule["path"]], "rewrite": folder + "$1"}
    arm = rule | {"set_request_headers": rule.get("set_request_headers", {}) | ARM}
    if query:
        yield arm | {"query": query, "drop_params": [*rule.get("drop_params", ()), "beta"]}
    if method:
        yield arm | {"method": method}
    yield rule


def _table(values):
    def shown(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{name} = {shown(v)}" for name, v in value.items()) + "}"
        return json.dumps(value)

    return "".join(f"{name} = {shown(value)}\n" for name, value in values.items())
