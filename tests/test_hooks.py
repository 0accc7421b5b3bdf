"""`hedgecache.hooks` with no server."""

import re
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import pytest

from hedgecache import hooks
from hedgecache.errors import UserError
from hedgecache.hooks import Headers, Request, Response, run_hooks

PAGE = (Path(__file__).parents[1] / "docs/hooks.md").read_text()


def module(**functions):
    made = ModuleType("made")
    vars(made).update(functions)
    return made


def test_the_public_names_are_these():
    def public(thing):
        return " ".join(sorted(name for name in vars(thing) if name[0] != "_"))

    assert public(hooks) == " ".join(hooks.__all__) == "Headers Request Response run_hooks"
    assert public(Headers) == "add get get_all"
    assert public(Response) == "body headers status ttl"
    assert public(Request) == (
        "bypass client_address cookies headers host key_parts method path query scheme target"
    )


def test_it_imports_nothing_heavy():
    code = "import sys, hedgecache.hooks; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "hedgecache.hooks" in loaded
    assert loaded.isdisjoint({"asyncio", "pydantic", "httpx", "redis", "hedgecache.proxy"})


def test_the_tests_in_the_guide_pass(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file, tests = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    Path("hooks.py").write_text(file)
    exec(tests, names := {})
    assert [test() for name, test in names.items() if name.startswith("test_")] == [None, None]


def test_a_request_reads_as_text():
    headers = [("Cookie", "a=1; b=é"), ("cookie", "a=2"), ("X", "1"), ("x", "2")]
    request = Request("https://Site.test:8443/a/../%62?q=%20", headers=headers)
    assert (request.scheme, request.host, request.path) == ("https", "site.test", "/b")
    assert (request.query, request.target) == ("q=%20", "/a/../%62?q=%20")
    assert request.cookies == {"a": "1", "b": "é"}
    assert request.headers["X"] == "1, 2"


def test_headers_keep_repeated_lines_through_other_edits():
    headers = Headers([("Set-Cookie", "a=1"), ("X-A", "set-cookie: x"), ("set-cookie", "b=2")])
    headers["x-a"], headers["A"] = " new ", "\udcff"
    headers.add("SET-COOKIE", "c=3")
    del headers["absent"]
    assert Headers(headers).get_all("Set-Cookie") == ["a=1", "b=2", "c=3"]
    del headers["set-Cookie"]
    assert dict(headers) == {"x-a": "new", "a": "\udcff"}


@pytest.mark.parametrize("make", [Headers, lambda: Request().headers])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("X", bad) for bad in ("a\r\nB: c", "a\n", "\r", "\0", 1, None, b"a")],
        *[(bad, "a") for bad in ("", "a b", "a:", "a\n", "é", ":path", b"a")],
        *[(framing, "1") for framing in ("Content-Length", "transfer-encoding", "CONNECTION")],
    ],
)
def test_a_header_that_would_break_the_message_raises(make, name, value):
    before = dict(headers := make())
    for edit in (headers.__setitem__, headers.add):
        with pytest.raises((TypeError, ValueError)):
            edit(name, value)
    assert dict(headers) == before


@pytest.mark.parametrize(
    ("hook", "line", "words"),
    [
        ("on_request", "request.path = '/'", "path"),
        ("on_request", "request.keyparts = []", "keyparts"),
        ("on_request", "request.key_parts = 'ab'", "must be a list"),
        ("on_request", "request.key_parts.append(1)", "must be a str"),
        ("on_request", "request.cookies['a'] = '1'", "assignment"),
        ("on_request", "request.headers['Host'] = 'a'", "Host cannot be edited"),
        ("on_request", "return 403", "must return a Response"),
        ("on_request", "return Response(101)", "200 to 599"),
        ("on_request", "return Response(204, 'a')", "has no body"),
        ("on_request", "return Response(200, {})", "str or bytes"),
        ("on_fetch", "response.status = 200", "status"),
        ("on_fetch", "response.ttl = '1m'", "number of seconds"),
        ("on_fetch", "response.ttl = float('nan')", "0 or more"),
        ("on_fetch", "del response.headers['content-encoding']", "cannot be edited"),
        ("on_fetch", "request.bypass = True", "only in on_request"),
        ("on_fetch", "response.body", "cannot read the body"),
        ("on_deliver", "response.ttl = 1", "only in on_fetch"),
        ("on_deliver", "request.headers['a'] = 'b'", "only in on_request"),
        ("on_deliver", "return Response(200)", "cannot return a Response"),
    ],
)
def test_a_mistake_is_named(hook, line, words):
    exec(f"def {hook}(request, response=None): {line}", names := {"Response": Response})
    with pytest.raises((AttributeError, TypeError, ValueError), match=words):
        run_hooks(module(**{hook: names[hook]}), Request())


def test_async_hooks_run_and_a_bypass_is_not_fetched():
    async def on_request(request):
        request.bypass = request.path == "/live"

    async def on_fetch(request, response):
        response.ttl *= 2

    both = module(on_request=on_request, on_fetch=on_fetch)
    assert [run_hooks(both, Request(path), ttl=5).ttl for path in ("/", "/live")] == [10, 5]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("\ndef on_request(request)\n", ", line 2: SyntaxError"),
        ("\nimport no_such_module", ", line 2: ModuleNotFoundError"),
        ("raise SystemExit(3)", ", line 1: SystemExit"),
        ("\ndef on_response(request, response): pass", ", line 2: on_response is not one of"),
        ("def onRequest(request): pass", ", line 1: onRequest is not one of"),
        (
            "\n\ndef on_fetch(response): pass",
            ", line 3: on_fetch must be a function of (request, r",
        ),
        (
            "def on_request(request): yield",
            ", line 1: on_request must be a function of (request) t",
        ),
        ("on_request = 1", ": on_request must be a function"),
        ("", ": it defines none of"),
    ],
)
def test_a_broken_file_is_named_with_its_line(tmp_path, source, words):
    (file := tmp_path / "hooks.py").write_text(source)
    with pytest.raises(UserError, match=re.escape(f"{file}{words}")):
        run_hooks(file, Request())


def test_a_file_from_windows_with_helpers_and_a_dataclass_loads(tmp_path):
    source = (
        "from __future__ import annotations\nimport dataclasses\n"
        "@dataclasses.dataclass\nclass Role:\n    name: str\n"
        "def log_request(request): return Role('é')\n"
        "def on_request(request): request.key_parts += [log_request(request).name]\n"
    )
    (file := tmp_path / "hooks.py").write_text(source, "utf-8-sig", newline="\r\n")
    run_hooks(file, request := Request())
    assert request.key_parts == ["é"]
