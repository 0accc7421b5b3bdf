"""Real applications behind their presets. `make sites` installs them, and runs these tests."""

import os
import signal
import socket
import subprocess
import tempfile
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium
from tests.support.node import Node
from tests.support.recipes import copy_recipe
from tests.support.waiting import eventually

PATIENCE = 60
QUIET = {"NEXT_TELEMETRY_DISABLED": "1", "NO_UPDATE_NOTIFIER": "1"}
CODINGS = ["gzip, deflate, br, zstd", "gzip, deflate, br", "gzip", None]
ANALYTICS = [None, "_ga=GA1.1.1", "_ga=GA1.1.2; _gid=GA1.1.3; _fbp=fb.1.4"]

expect.set_options(timeout=PATIENCE * 1000)


class Site:
    """An application's folder and processes, and the node in front of it."""

    sources = Path(__file__).parent
    installed = Path(os.environ.get("SITES_FOLDER", ".venv/sites")).resolve()

    def __init__(self, folder, exits):
        self.folder, self._exits = folder, exits
        with socket.create_server(("127.0.0.1", 0)) as spare:
            self.port = spare.getsockname()[1]

    def put_behind(self, **settings):
        self.node = self._exits.enter_context(Node(f"http://127.0.0.1:{self.port}", **settings))
        self.url = self.node.url

    def put_behind_recipe(self, name):
        config = copy_recipe(name, self.folder / "recipe", f"http://127.0.0.1:{self.port}")
        self.node = self._exits.enter_context(Node(None, config=config))
        self.url = self.node.url

    def run(self, *command, **env):
        done = subprocess.run(
            [*map(str, command)],
            cwd=self.folder,
            env=os.environ | QUIET | env,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def serve(self, *command, ready=None, **env):
        """Returns a function that stops it early."""
        log = self._exits.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        process = subprocess.Popen(
            [*map(str, command)],
            cwd=self.folder,
            env=os.environ | QUIET | env,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        self._exits.callback(_stop, process)

        def started():
            assert process.poll() is None, os.pread(log.fileno(), 2**16, 0).decode()
            return (ready or self._listens)()

        eventually(started, PATIENCE)
        return lambda: _stop(process) or eventually(lambda: not self._listens())

    def get(self, target, headers=None, method="GET"):
        host = {"Host": self.url.removeprefix("http://")}
        return self.node.get(target, host | (headers or {}), method)

    def renders_of_twelve_views(self, target):
        """The applications give each render an `X-Render` of its own."""
        views = [
            self.get(target, {"Accept-Encoding": coding, "Cookie": cookies})
            for coding, cookies in product(CODINGS, ANALYTICS)
        ]
        assert [(view.status, bool(view.get("x-render"))) for view in views] == [(200, True)] * 12
        return len({view.get("x-render") for view in views})

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


def _stop(process):
    if process.returncode is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@pytest.fixture(scope="module")
def bare_site(tmp_path_factory):
    with ExitStack() as exits:
        yield Site(tmp_path_factory.mktemp("site"), exits)


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def person(browser, site, stack):
    """Opens a tab with cookies of its own."""

    def new():
        context = stack.enter_context(browser.new_context(base_url=site.url))
        context.set_default_timeout(PATIENCE * 1000)
        return context.new_page()

    return new


@pytest.fixture
def read_from_cache(person):
    """The text that a new anonymous visitor sees, once it is a hit."""

    def read(path):
        person().goto(path)
        tab = person()
        assert "; hit" in tab.goto(path).headers["cache-status"]
        return tab.locator("body").inner_text()

    return read
