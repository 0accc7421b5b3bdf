"""Signals, restarts, and what a node leaves behind."""

import fcntl
import signal
import ssl
import tempfile
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from random import Random

import psutil
import pytest
import trustme

from tests.support.node import Node, flags, run
from tests.support.origin import Gate, Origin, reply
from tests.support.waiting import PATIENCE, eventually
from tests.support.wire import Cut


@pytest.fixture
def scratch(stack):
    """For TMPDIR. Short, since a Unix socket's path must be."""
    return Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def family(node):
    return psutil.Process(node.process.pid).children(recursive=True)


def embedded_server(node):
    [server] = [process for process in family(node) if "valkey" in process.name()]
    return server


def refuses(node):
    try:
        node.connect().close()
    except ConnectionError:
        return True
    return False


def test_sigterm_lets_requests_finish_and_leaves_nothing(start, origin, scratch):
    node = start(workers=2, env={"TMPDIR": str(scratch)})
    page, processes = origin.page(gate := Gate(reply(b"in flight"))), family(node)
    with node.connect() as client, node.connect() as idle:
        idle.get("/nothing")
        client.ask(page)
        gate.wait_for()
        node.process.terminate()
        assert idle.ended()
        eventually(lambda: refuses(node))
        assert (node.admin("/readyz").status, node.admin("/healthz").status) == (503, 200)
        gate.open()
        assert client.response().body == b"in flight"
    assert node.process.wait(PATIENCE) == 0
    eventually(lambda: not any(map(alive, processes)))
    assert list(scratch.iterdir()) == []


def test_a_worker_has_only_its_own_sockets_and_name_and_leaves_ctrl_c_alone(start, origin):
    def sockets(process):
        with suppress(FileNotFoundError):  # one has just closed
            links = {str(fd.readlink()) for fd in Path(f"/proc/{process.pid}/fd").iterdir()}
            return {link for link in links if link.startswith("socket:")}

    def check(workers):
        supervisor = psutil.Process(node.process.pid)
        for one, other in combinations([supervisor, *workers], 2):
            held = [eventually(lambda each=each: sockets(each)) for each in (one, other)]
            assert len(held[0] & held[1]) == 1  # the clients' port
        for worker in workers:
            assert "serve" not in worker.cmdline()
            worker.send_signal(signal.SIGINT)
            worker.send_signal(signal.SIGHUP)
        assert node.get(origin.page()).status == 200
        assert (node.metric("workers"), set(node.workers())) == (2, set(workers))

    node = start(workers=2, cold=True)
    check(first := node.workers())
    first[0].kill()
    eventually(lambda: "ended with status -9" in node.log and node.metric("workers") == 2)
    check(node.workers())


@pytest.mark.parametrize("ending", ["timeout", "ctrl-c"])
def test_a_request_that_never_ends_does_not_hold_the_node(start, origin, ending):
    node = start(drain_timeout="0.2s" if ending == "timeout" else "1h", cold=True)
    page = origin.page(gate := Gate(reply()))
    with node.connect() as client:
        client.ask(page)
        gate.wait_for()
        node.process.terminate()
        if ending == "ctrl-c":
            eventually(lambda: "draining" in node.log)
            node.process.send_signal(signal.SIGINT)
        assert node.process.wait(PATIENCE) == 0
        with pytest.raises(Cut):
            client.response()
    gate.open()


def test_a_dead_embedded_server_returns_and_sigkill_then_leaves_nothing(start, origin, scratch):
    node, page = start(workers=2, env={"TMPDIR": str(scratch)}), origin.page()
    embedded_server(node).kill()
    eventually(lambda: "restarting it" in node.log)
    eventually(lambda: node.metric("redis_up") and node.get(page).hit)
    processes = family(node)
    embedded_server(node).suspend()
    assert len(list(scratch.iterdir())) == 1
    node.process.kill()
    eventually(lambda: not any(map(alive, processes)))
    assert list(scratch.iterdir()) == []
    assert refuses(node)


def test_bodies_shadows_and_weights_survive_a_restart_with_a_data_dir(start, origin, tmp_path):
    settings = {"data_dir": tmp_path / "a folder", "max_objects": 20, "seed": 0}
    node, page, random = start(**settings), origin.page(), Random(0)
    with node.connect() as client:
        for _ in range(300):
            client.get(f"{page}{int(80 * random.random() ** 2)}")

    def held(node):
        cached = {"Cache-Control": "only-if-cached"}
        return {n for n in range(80) if node.get(f"{page}{n}", cached).hit}

    before, weight = held(node), node.metric("expert_weight", expert="lru")
    assert (len(before), weight != 0.5) == (20, True)
    rival = run("serve", *flags(origin=origin.url, **settings))
    assert "another hedgecache is using" in rival.stderr
    assert node.stop() == 0

    node = start(**settings)
    assert node.metric("expert_weight", expert="lru") == weight
    assert held(node) == before
    node.kill()
    eventually(lambda: lock_is_free(settings["data_dir"]))
    assert held(start(**settings)) == before


def lock_is_free(data_dir):
    with open(data_dir / "lock") as lock, suppress(BlockingIOError):
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def test_sighup_takes_a_good_file_and_keeps_the_old_one_if_it_is_bad(stack, origin, tmp_path):
    other, config = stack.enter_context(Origin()), tmp_path / "hedgecache.toml"
    page = origin.page(reply(b"first origin"))
    other.page(reply(b"second origin"), path=page)
    config.write_text(f'origin = "{origin.url}"\n')
    node = stack.enter_context(Node(None, config=config, cold=True))
    assert node.get(f"{page}kept").body == b"first origin"

    rule = f'[[rules]]\npath = "{page}live*"\nbypass = true\n'
    config.write_text(f'origin = "{other.url}"\nmax_objects = 5\n{rule}')
    node.process.send_signal(signal.SIGHUP)
    eventually(lambda: node.get(f"{page}live").cache.get("detail") == "rule")
    assert "only with a restart: max_objects" in node.log
    assert node.get(f"{page}kept").hit

    bad = [b"origin = [", b"nonsense = 1", b"\xff\xfe", b'origin = "ftp://x"', None]
    for count, text in enumerate(bad, 1):
        config.unlink() if text is None else config.write_bytes(text)
        node.process.send_signal(signal.SIGHUP)
        eventually(lambda count=count: node.log.count("the old settings stay") == count)
    [worker] = node.workers()
    worker.kill()  # its replacement must have the reloaded settings too
    worker.wait(PATIENCE)
    response = node.get(f"{page}live")
    assert (response.body, response.cache["detail"]) == (b"second origin", "rule")


def test_sighup_takes_a_renewed_certificate_and_reopens_the_log(start, origin, tmp_path):
    def issue():
        authority, trust = trustme.CA(), ssl.create_default_context()
        authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(pem)
        authority.configure_trust(trust)
        return trust

    def serves(trust):
        with suppress(ssl.SSLError), node.connect(trust) as client:
            return client.get("/logged").status

    pem, log = tmp_path / "both.pem", tmp_path / "access.log"
    old = issue()
    node = start(tls_cert=pem, access_log=log)
    pem.write_text("half written")
    node.process.send_signal(signal.SIGHUP)
    eventually(lambda: "the old settings stay" in node.log)
    assert serves(old)
    new = issue()
    log.rename(tmp_path / "rotated.log")
    node.process.send_signal(signal.SIGHUP)
    eventually(lambda: serves(new) and log.exists() and "/logged" in log.read_text())
    assert not serves(old)


def test_a_rolling_restart_keeps_the_cache_and_passes_the_policy_on(start, origin, redis):
    old, page = start(redis=redis.url), origin.page()
    old.get(page)
    new = start(redis=redis.url)
    assert (old.stop(), new.get(page).hit) == (0, True)
    eventually(lambda: new.metric("stored_objects") == 1)
    assert redis.client.exists("{hedgecache:0}:checkpoint")
    redis.freeze()
    assert new.stop() == 0  # a hung Redis does not hold it either


def test_a_lowered_budget_trims_our_keys_and_no_others(start, origin, redis):
    theirs = {b"session:1": b"x", b"hedgecache:e:1": b"y", b"{hedgecache2:0}:e:1": b"z"}
    redis.client.mset(theirs)
    node, page = start(redis=redis.url, max_objects=100), origin.page()
    for n in range(100):
        node.get(f"{page}{n}")
    node.stop()
    node = start(redis=redis.url, max_objects=10)
    eventually(lambda: len(redis.client.keys("{hedgecache:0}:e:*")) == 10)
    assert node.get(f"{page}99").hit
    assert node.purge(all=True).body == b'{"purged":10}'
    assert redis.client.mget(theirs) == list(theirs.values())


def test_prefetching_fetches_what_no_client_asked_for(start, origin):
    settings = {"fill": "prefetch", "coupling": "whole", "horizon": 50, "prefetch_rate": 1000}
    node, page, random = start(max_objects=10, seed=1, **settings), origin.page(), Random(0)
    misses = 0
    with node.connect() as client:
        for n in range(600):  # spells that suit LFU and LRU in turn, so that the cache changes side
            often = random.randrange(8) if n % 2 else 1000 + n
            key = often if n // 150 % 2 == 0 else 100 + n // 50 * 8 + random.randrange(8)
            cache = client.get(f"{page}{key}").cache
            misses += "hit" not in cache and "collapsed" not in cache
    assert node.metric("switches_total") > 0
    assert 0 < node.metric("uploads_total", cause="prefetch") <= len(page.requests) - misses
    eventually(lambda: node.metric("stored_objects") <= 10)
