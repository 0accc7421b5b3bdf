"""Running hooks with no server."""

import inspect
import os
from types import ModuleType

from hedgecache.hooks._loading import Hook, hooks_of, load
from hedgecache.hooks._messages import (
    Request,
    Response,
    end_request,
    end_response,
    own_lines,
    view_response,
)


def run_hooks(
    hooks: str | os.PathLike[str] | ModuleType,
    request: Request,
    origin: Response | None = None,
    *,
    ttl: float = 0,
) -> Response:
    """Takes a new request through a file or module of hooks, as if it missed, for a unit test.

    `origin` is what the origin would answer, an empty 200 by default, and `ttl` is the lifetime
    that `on_fetch` finds on it. The result is what the client gets, with the `ttl` that `on_fetch`
    left. What would be a 500 in the proxy raises here. There is no cache, rule or timeout.
    """
    if isinstance(hooks, ModuleType):
        on_request, on_fetch, on_deliver = hooks_of(hooks)
    else:
        with open(hooks, "rb") as file:
            on_request, on_fetch, on_deliver = load(file.read(), os.fspath(hooks))
    if request._edits is None:
        raise ValueError("this request has been through the hooks already: make a new one")
    end_request(request, own := _call(on_request, request))
    if isinstance(own, Response):
        origin, lines, ttl = own, own_lines(own), 0
    else:
        origin = origin or Response(200)
        lines = origin.headers._lines
        if not request.bypass and request.method == "GET":
            fetched = view_response(origin.status, lines, ttl)
            lines, _ = end_response(fetched, _call(on_fetch, request, fetched))
            ttl = fetched.ttl
    response = view_response(origin.status, lines)
    end_response(response, _call(on_deliver, request, response))
    response._body, response._ttl = origin.body, ttl
    return response


def _call(hook: Hook | None, *arguments: object) -> object:
    result = None if hook is None else hook.function(*arguments)
    if hook is not None and hook.awaited and inspect.iscoroutine(result):
        import asyncio  # which takes longer to import than all the rest

        return asyncio.run(result)
    return result
