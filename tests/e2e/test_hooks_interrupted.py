"""Hooks whose work is interrupted: by a failing task, a timeout or a reload."""

import signal

import pytest

from tests.support.hooks import serving
from tests.support.origin import FRESH, Gate, echo
from tests.support.waiting import eventually

AWAITED = """
import asyncio

free = [1, 2]

async def fail():
    await asyncio.sleep(0.01)
    raise ValueError

async def run(name, request):
    if request.headers.get("group") == name:
        async with asyncio.TaskGroup() as group:
            group.create_task(fail())
    if request.headers.get("slow") == name:
        taken = free.pop()
        try:
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0)
            free.append(taken)

async def on_request(request):
    await run("request", request)

async def on_fetch(request, response):
    await run("fetch", request)

async def on_deliver(request, response):
    await run("deliver", request)
    response.headers["Free"] = str(len(free))
"""
KEYING = """
def on_request(request):
    if user := request.headers.get("user"):
        request.headers["X-Who"] = user
        request.key_parts.append(user)
"""
MARKING = "def on_deliver(request, response):\n    response.headers['New'] = '1'\n"
TEMPLATE = FRESH | {"Surrogate-Control": 'content="ESI/1.0"', "Content-Type": "text/html"}


@pytest.mark.parametrize("trouble", ["Group", "Slow"])
def test_a_hook_that_fails_gives_a_500_and_cleans_up(stack, origin, tmp_path, trouble):
    hooked = serving(origin, tmp_path / "hooks.py", AWAITED, workers=1, hook_timeout=0.5)
    node = stack.enter_context(hooked)
    for name in ("request", "fetch", "deliver"):
        page = origin.page()
        assert node.get(page, {trouble: name}).status == 500
        assert len(page.requests) == (name != "request")
        assert node.get(page).get("free") == "2"


def test_a_page_that_is_asked_for_again_after_a_reload_keeps_its_key(start, origin, tmp_path):
    (path := tmp_path / "hooks.py").write_text(KEYING)
    node, gate = start(hooks=path, workers=1, esi=True), Gate(echo("x-who", TEMPLATE))
    page, other = origin.page(gate, echo("x-who", TEMPLATE)), origin.page()
    with node.connect() as client:
        client.ask(page, {"User": "alice"}, "HEAD")
        gate.wait_for()
        path.write_text(MARKING)
        node.process.send_signal(signal.SIGHUP)
        eventually(lambda: node.get(other).get("new"))
        gate.open()
        assert client.response("HEAD").status == 200
    assert node.get(page).body == b"None"
