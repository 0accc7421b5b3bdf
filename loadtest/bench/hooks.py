"""The least that hooks can usefully do, to measure what calling them costs."""

from hedgecache.hooks import Request, Response


def on_request(request: Request) -> Response | None:
    return Response(403, "no") if request.headers.get("x-role") == "banned" else None


def on_deliver(request: Request, response: Response) -> None:
    response.headers["x-frame-options"] = "DENY"
