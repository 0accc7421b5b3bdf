"""A node takes a while to start, so the tests of a module share one where they can."""

import gc
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from tests.support.node import ENVIRONMENT, Node
from tests.support.origin import Origin
from tests.support.redis_server import BINARIES, RedisServer
from tests.support.warm import Launcher

collect_ignore = ["sites"]  # `make sites` names them

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--http2", action="store_true", help="Send nodes their requests over HTTP/2.")


def pytest_configure(config):
    Node.over_http2 = config.getoption("--http2")
    Node.launcher = Launcher(ENVIRONMENT)
    config.add_cleanup(Node.launcher.close)


def pytest_collection_modifyitems(items):
    # Short files that never wait go last, so that the processes of `make test` end together.
    items.sort(key=lambda item: item.path.parent.name in ("semantics", "store"))


def pytest_collection_finish():
    gc.freeze()  # or every full collection would visit all of pytest and the package


@pytest.fixture(scope="module")
def origin():
    with Origin() as scripted:
        yield scripted


@pytest.fixture(scope="module")
def node(origin):
    """With default settings."""
    with Node(origin.url) as running:
        yield running


@pytest.fixture
def stack():
    with ExitStack() as exits:
        yield exits


@pytest.fixture
def start(stack, origin):
    """Starts a node with settings of its own, for one test."""
    return lambda url=None, **settings: stack.enter_context(Node(url or origin.url, **settings))


@pytest.fixture(scope="module", params=BINARIES)
def any_redis(request):
    """Each kind of server in turn."""
    if BINARIES[request.param] is None:
        pytest.skip(f"{request.param} is not installed")
    with RedisServer(binary=BINARIES[request.param]) as server:
        yield server


@pytest.fixture
def redis(stack):
    """A server that the test may break."""
    return stack.enter_context(RedisServer())
