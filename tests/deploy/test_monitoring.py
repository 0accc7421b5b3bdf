import itertools
import json
import math
import re
import runpy

import httpx
import pytest
import yaml

from tests.deploy.tools import ROOT, Background, passes, running_demo, tool
from tests.support.node import Node
from tests.support.redis_server import RedisServer, free_port
from tests.support.waiting import eventually

DASHBOARD = (ROOT / "deploy/grafana/dashboards/hedgecache.json").read_text()
QUERIES = {
    (panel["title"], target["legendFormat"]): target["expr"]
    for panel in json.loads(DASHBOARD)["panels"]
    for target in panel["targets"]
}


@pytest.fixture(scope="module")
def demo():
    with running_demo("--rate=100") as running:
        yield running


@pytest.fixture(scope="module")
def pair(origin):
    """Two nodes that share a cache."""
    with RedisServer() as redis:
        same = {"redis": redis.url, "partitions": 2, "max_objects": 40, "experts": "arc,gdsf,lru"}
        with Node(origin.url, **same) as first, Node(origin.url, **same) as second:
            yield first, second


@pytest.fixture(scope="module")
def ask(request, tmp_path_factory):
    """Queries a Prometheus that has our configuration, with the demo and the pair as jobs."""
    binary, ours = tool("prometheus"), ROOT / "deploy/prometheus"
    jobs = {"demo": [request.getfixturevalue("demo")], "pair": request.getfixturevalue("pair")}
    config = yaml.safe_load((ours / "prometheus.yml").read_text())
    config["rule_files"] = [str(ours / name) for name in config["rule_files"]]
    template = config["scrape_configs"].pop()
    for job, nodes in jobs.items():
        targets = [{"targets": [node.admin_url.removeprefix("http://") for node in nodes]}]
        config["scrape_configs"].append(template | {"job_name": job, "static_configs": targets})
    folder, address = tmp_path_factory.mktemp("prometheus"), f"127.0.0.1:{free_port()}"
    (folder / "config.yml").write_text(yaml.safe_dump(config))
    flags = [f"--config.file={folder}/config.yml", f"--storage.tsdb.path={folder}/data"]

    def query(job, text):
        text = text.replace("$job", job).replace("$__rate_interval", "1m")
        answer = client.get("/api/v1/query", params={"query": text}, timeout=20).json()
        assert answer["status"] == "success", answer
        series = [(s["metric"], float(s["value"][1])) for s in answer["data"]["result"]]
        return [(labels, value) for labels, value in series if math.isfinite(value)]

    with (
        Background([binary, *flags, f"--web.listen-address={address}"]) as server,
        httpx.Client(base_url=f"http://{address}", trust_env=False) as client,
    ):
        server.says("ready to receive")
        eventually(lambda: len(query("", "hedgecache_workers")) == 3, 60)
        yield query


def test_every_dashboard_query_has_data_from_a_running_demo(ask, demo):
    httpx.get(f"{demo.url}/no-such-page", trust_env=False)  # the demo's own are all storable
    for (title, legend), query in QUERIES.items():
        series = eventually(lambda query=query: ask("demo", query))
        for label in re.findall(r"{{(\w+)}}", legend):
            assert all(label in labels for labels, _ in series), title


def test_the_dashboard_counts_nothing_twice_over_nodes(ask, pair, origin):
    page = origin.page()
    for number in range(10):
        pair[number % 2].get(f"{page}{number}")

    def shows(title, legend):
        return [round(value, 3) for _, value in ask("pair", QUERIES[title, legend])]

    eventually(lambda: shows("Nodes", "{{instance}}") == [1, 1])
    eventually(lambda: shows("Fullness", "stored") == [0.25])
    eventually(lambda: shows("Expert weights", "{{expert}}") == [0.333] * 3)
    numbers = itertools.count(10)  # a rate needs requests between two scrapes
    share = "The origin's share of all requests"
    eventually(lambda: pair[0].get(f"{page}{next(numbers)}") and shows(share, "all") == [1])
    eventually(lambda: shows("Redis", "") == shows("Origins", "{{origin}}") == [1])


def test_the_dashboard_is_what_grafanas_sdk_builds():
    pytest.importorskip("grafana_foundation_sdk")
    assert runpy.run_path(str(ROOT / "deploy/grafana/build_dashboard.py"))["build"]() == DASHBOARD


def test_promtool_accepts_the_configuration_and_the_alerts_fire_when_they_should():
    passes("promtool", "check", "config", "deploy/prometheus/prometheus.yml")
    passes("promtool", "test", "rules", "tests/deploy/alert_cases.yml")
