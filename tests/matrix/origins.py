"""The origins. Each can `publish` an edition, say what a client would get from it `direct`, and
list what it has `heard` from the nodes."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections import defaultdict
from dataclasses import dataclass
from email.utils import formatdate
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path

from tests.matrix.dimensions import TERMS
from tests.matrix.formats import CONDITIONS, EDITED
from tests.matrix.pages import answer, content, response, signature
from tests.support.origin import Origin
from tests.support.redis_server import free_port
from tests.support.waiting import eventually
from tests.support.wire import Client, Message, chunk, head

_SERVERS = Path(__file__).with_name("servers")
_LOGGED = ["X-Visit", "Host", "Cookie", "Authorization", "Accept-Encoding", *CONDITIONS]
_LOGGED += EDITED
_NODE_PATH = {"NODE_PATH": os.environ.get("NODE_PATH", "/usr/share/nodejs")}  # Debian's


@dataclass
class Heard:
    request: Message
    status: int
    sent: int = 0

    @cached_property
    def visit(self):
        return int(self.request.get("x-visit") or 0)


def _folder(target):
    return target.partition("?")[0].rpartition("/")[0] + "/"


class Scripted(Origin):
    def __init__(self):
        self._published, self._heard, self._lock = {}, defaultdict(list), threading.Lock()
        super().__init__()

    def publish(self, page, edition):
        self._published[page.folder] = page, edition

    def direct(self, page, edition, request):
        return answer(page, edition, request)

    def heard(self, page):
        return list(self._heard[page.folder])

    def converse(self, wire):
        wire.socket.settimeout(None)  # to close an idle connection would race with its reuse
        while True:
            request = wire.read_body(wire.read_head())
            page, edition = self._published[_folder(request.target)]
            with self._lock:
                said = self._refusal(page, request) or answer(page, edition, request)
                self._heard[page.folder].append(heard := Heard(request, said.status))
            self._send(wire, said, heard, page.chunked and said.status == 200)

    def _refusal(self, page, request):
        if page.gate == "signature" and request.get("authorization") != signature(request):
            return response(403, TERMS["no-store"], b"not what was signed")
        if isinstance(page.gate, int) and len(self._heard[page.folder]) >= page.gate:
            return response(410, TERMS["no-store"], b"the link is used up")
        return None

    def _send(self, wire, said, heard, chunked):
        framing = (
            ("Transfer-Encoding", "chunked") if chunked else ("Content-Length", len(said.body))
        )
        headers = [*said.headers, ("Date", formatdate(usegmt=True))]
        wire.send(head(said.line, headers + [framing] * (said.status != 304)))
        if heard.request.method != "HEAD":
            for start in range(0, len(said.body), 50_000):
                piece = said.body[start : start + 50_000]
                heard.sent += len(piece)
                wire.send(chunk(piece) if chunked else piece)
            wire.send(chunk(b"") if chunked else b"")


class Real:
    """A server of files. A page is a link to its edition, which the oracle asks for by name."""

    def __init__(self, name):
        self.port, self._root = free_port(), Path(tempfile.mkdtemp(prefix=f"{name}-"))
        self.url = f"http://127.0.0.1:{self.port}"
        self._heard, self._lock = defaultdict(list), threading.Lock()
        (self._root / "log").touch()
        self._log = (self._root / "log").open("rb")
        settings = json.dumps({"port": self.port, "terms": TERMS, "logged": _LOGGED})
        command = {
            "nginx": ["nginx", "-p", self._root, "-c", "nginx.conf", "-e", "stderr"],
            "flask": [sys.executable, _SERVERS / "flask_files.py", settings],
            "express": ["node", _SERVERS / "express_files.js", settings],
        }[name]
        (self._root / "nginx.conf").write_text(_nginx_conf(self.port))
        self._process = subprocess.Popen(
            command, cwd=self._root, env=os.environ | _NODE_PATH, stdout=subprocess.DEVNULL
        )

    def __enter__(self):
        try:
            eventually((self._root / "ready").exists)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()
        self._log.close()
        shutil.rmtree(self._root)

    def publish(self, page, edition):
        if edition.status == 200:
            file, link = self._root / self._name(page, edition)[1:], self._root / page.path[1:]
            file.parent.mkdir(parents=True)
            file.write_bytes(content(repr(edition), page.size_of(edition), page.type == "bin"))
            os.utime(file, (edition.modified, edition.modified))
            link.with_name("next").symlink_to(file)
            link.with_name("next").replace(link)

    def direct(self, page, edition, request):
        with Client(self.port) as client:
            return client.get(self._name(page, edition), request.headers, request.method)

    def heard(self, page):
        with self._lock:
            while (line := self._log.readline()).endswith(b"\n"):
                method, target, status, sent, *values = json.loads(line)
                headers = [pair for pair in zip(_LOGGED, values, strict=True) if pair[1]]
                request = Message(f"{method} {target} HTTP/1.1", headers)
                self._heard[_folder(target)].append(Heard(request, int(status), int(sent)))
            self._log.seek(-len(line), os.SEEK_CUR)
            return list(self._heard[page.folder])

    def _name(self, page, edition):
        return page.path.replace(page.folder, f"{page.folder}{edition.number}/")


def _nginx_conf(port):
    variables = ["request_method", "request_uri", "status", "body_bytes_sent"]
    variables += ["http_" + name.lower().replace("-", "_") for name in _LOGGED]
    locations = [
        f"location ~ /{name}[.] {{ {''.join(f'add_header {n} {v!r};' for n, v in said.items())} }}"
        for name, said in TERMS.items()
    ]
    line = json.dumps(["$" + name for name in variables])
    return (_SERVERS / "nginx.conf").read_text() % (line, port, "\n".join(locations))


@cache
def absent(name):
    """Why this origin cannot run here, if it cannot."""
    if name == "express":
        probe = ["node", "-e", "require.resolve('express')"]
        quiet = {"env": os.environ | _NODE_PATH, "capture_output": True}
        found = shutil.which("node") and subprocess.run(probe, **quiet).returncode == 0
    else:
        found = {"scripted": True, "nginx": shutil.which("nginx"), "flask": find_spec("flask")}[
            name
        ]
    return None if found else f"{name} is not installed"


def start_origins(stack, names):
    present = [name for name in dict.fromkeys(names) if not absent(name)]
    return {n: stack.enter_context(Scripted() if n == "scripted" else Real(n)) for n in present}
