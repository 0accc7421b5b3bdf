"""A node that cannot start says why in one line."""

import socket

import pytest

from tests.support.node import flags, run
from tests.support.redis_server import RedisServer, free_port


@pytest.fixture
def refusal(origin):
    def attempt(cold=False, **settings):
        result = run("serve", *flags(origin=origin.url, **settings), cold=cold)
        assert result.returncode == 1
        [line] = (result.stdout + result.stderr).splitlines()
        return line

    return attempt


@pytest.mark.parametrize("flag", ["listen", "admin_listen"])
def test_a_busy_port(refusal, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        line = refusal(**{flag: port})
    assert f"--{flag.replace('_', '-')}: cannot listen on 127.0.0.1:{port}" in line


@pytest.mark.parametrize("form", ["redis://:hunter2@{}", "redis+sentinel://:hunter2@{}/cache"])
def test_an_unreachable_redis(refusal, form):
    line = refusal(redis=form.format(f"127.0.0.1:{free_port()}"))
    assert "cannot use Redis at" in line
    assert "hunter2" not in line


def test_a_node_that_did_not_start_has_freed_its_port(refusal):
    port = free_port()
    line = refusal(listen=port, workers=4, redis=f"redis://127.0.0.1:{free_port()}", cold=True)
    assert "cannot use Redis at" in line
    socket.create_server(("127.0.0.1", port)).close()


def test_a_redis_that_never_answers(refusal, redis):
    redis.freeze()
    assert "cannot use Redis at" in refusal(redis=redis.url, redis_timeout="0.1s")


def test_a_server_that_is_not_redis(refusal, origin):
    assert "cannot use Redis at" in refusal(
        redis=f"redis://127.0.0.1:{origin.port}", redis_timeout="0.1s"
    )


def test_a_wrong_password(refusal):
    with RedisServer("requirepass right") as server:
        line = refusal(redis=f"redis://:hunter2@127.0.0.1:{server.port}")
    assert "password" in line
    assert "hunter2" not in line


def test_a_replica(refusal, redis):
    redis.client.replicaof("127.0.0.1", free_port())
    line = refusal(redis=redis.url)
    assert "cannot use Redis at" in line
    assert "read only replica" in line


def test_a_url_that_is_none(refusal):
    assert "is not a URL such as" in refusal(redis="127.0.0.1")


def test_an_unknown_layout(refusal, redis):
    redis.client.hset("{hedgecache:0}:state", "layout", 2)
    assert "has layout version 2" in refusal(redis=redis.url, workers=2)
    assert redis.client.hgetall("{hedgecache:0}:state") == {b"layout": b"2"}


def test_a_node_that_disagrees_with_a_running_one(refusal, start, redis, origin):
    node, page = start(redis=redis.url, max_objects=100), origin.page()
    node.get(page)
    line = refusal(redis=redis.url, max_objects=200, experts="lru,arc", partitions=2)
    assert "run with --experts lru,lfu --max-objects 100 --partitions 1, and this one" in line
    assert node.get(page).hit
