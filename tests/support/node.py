"""`hedgecache serve` as a real process, on ports of the system's choosing."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import psutil
from prometheus_client.parser import text_string_to_metric_families

from tests.support.http2 import Http2Client
from tests.support.waiting import PATIENCE, eventually
from tests.support.wire import Client

COMMAND = [sys.executable, "-m", "hedgecache"]
# Without bytecode, each of a hundred nodes would compile the package twice.
_UNWANTED = ("HEDGECACHE_", "PYTHONDONTWRITEBYTECODE")
ENVIRONMENT = {name: v for name, v in os.environ.items() if not name.startswith(_UNWANTED)}


def _launch(arguments, stdout, stderr, env, prefix=(), cold=False):
    """In a new interpreter if it must be `cold`, or needs an environment or a prefix."""
    if Node.launcher and not (cold or env or prefix):
        return Node.launcher.launch(arguments, stdout, stderr)
    command = [*prefix, *COMMAND, *arguments]
    return subprocess.Popen(command, stdout=stdout, stderr=stderr, env=ENVIRONMENT | (env or {}))


def run(*arguments, env=None, cold=False):
    """A command that ends by itself."""
    words = [*map(str, arguments)]
    with tempfile.TemporaryFile("a+") as stdout, tempfile.TemporaryFile("a+") as stderr:
        process = _launch(words, stdout, stderr, env, cold=cold)
        try:
            status = process.wait(PATIENCE * 3)
        finally:
            process.kill()
            process.wait()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(words, status, stdout.read(), stderr.read())


def flags(**settings):
    """`hot_size=0` is `--hot-size 0`, and True is a bare flag. None leaves one out."""
    words = []
    for name, value in ({"listen": 0, "admin_listen": 0} | settings).items():
        if value is not None:
            words += ["--" + name.replace("_", "-"), *([] if value is True else [str(value)])]
    return words


def start_together(stack, count, origin, **settings):
    """Nodes with the same settings, which `stack` stops."""
    with ThreadPoolExecutor(count) as pool:
        starts = [pool.submit(Node, origin, **settings) for _ in range(count)]
    for start in starts:
        if not start.exception():
            stack.enter_context(start.result())
    return [start.result() for start in starts]


@contextmanager
def frozen(*processes):
    for process in processes:
        process.suspend()
    try:
        yield
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.resume()


class Node:
    over_http2 = False
    """Set by `pytest --http2`."""
    launcher = None
    """Set under pytest. Without it, every start is cold."""

    def __init__(self, origin, env=None, prefix=(), cold=False, **settings):
        settings = ({"http2": True} if self.over_http2 else {}) | settings
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115
        arguments = ["serve", *flags(origin=origin, **settings)]
        self.process = _launch(arguments, self._log, self._log, env, prefix, cold)
        try:
            ports = eventually(self._ports, PATIENCE * 3)
        except BaseException:
            self.kill()
            raise
        self.port, self.admin_port = map(int, ports.groups())
        secure = re.search(r" at https://\S+:(\d+)", self.log)
        self.tls_port = secure and int(secure[1])
        self.url = f"http://127.0.0.1:{self.port}"
        self.admin_url = f"http://127.0.0.1:{self.admin_port}"

    def _ports(self):
        assert self.process.poll() is None, self.log
        return re.search(r" at \S+:(\d+), with status and metrics at \S+:(\d+)", self.log)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            self.stop()
            assert "Traceback" not in self.log, self.log
        finally:
            self._log.close()

    @property
    def log(self):
        return os.pread(self._log.fileno(), 2**24, 0).decode(errors="replace")

    def stop(self):
        self.process.terminate()
        try:
            return self.process.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            self.kill()
            raise

    def kill(self):
        with suppress(psutil.Error):
            for worker in self.workers():  # a frozen one would never see its supervisor go
                worker.send_signal(signal.SIGCONT)
        self.process.kill()
        self.process.wait()

    def workers(self):
        found = []
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.Error):
                found += [child] if re.search(r"hedgecache.*worker", str(child.cmdline())) else []
        return found

    def curator(self):
        """The worker that curates partition 0, if it is on this node. Needs log_level="debug"."""
        if 0 not in self.stats()["health"]["curated_here"]:
            return None
        return psutil.Process(int(re.findall(r"\[(\d+)] DEBUG curating partition 0", self.log)[-1]))

    def connect(self, tls=None):
        return (Http2Client if self.over_http2 else Client)(self.port, tls)

    def get(self, target, headers=None, method="GET", body=b""):
        with self.connect() as client:
            return client.get(target, headers, method, body)

    def admin(self, path, headers=None, method="GET", body=b""):
        with Client(self.admin_port) as client:
            return client.get(path, {"Host": "127.0.0.1"} | (headers or {}), method, body)

    def purge(self, headers=None, **body):
        return self.admin("/purge", headers, "POST", json.dumps(body).encode())

    def stats(self):
        return json.loads(self.admin("/stats").body)

    def metric(self, name, **labels):
        """The sum of the samples of `hedgecache_<name>` that have these labels."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.admin("/metrics").body.decode())
            for sample in family.samples
            if sample.name == f"hedgecache_{name}" and labels.items() <= sample.labels.items()
        ]
        assert values, f"no sample of {name} {labels}"
        return sum(values)
