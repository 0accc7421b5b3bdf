"""The admin listener's routes."""

import json
from dataclasses import asdict
from importlib.resources import files
from typing import Any, Protocol, TypeVar

from fastapi import FastAPI, HTTPException, Request
from fastapi.responses import JSONResponse, Response
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel, ValidationError

from hedgecache.admin.advice import advise
from hedgecache.admin.advice_file import settings_file
from hedgecache.admin.explaining import ExplainRequest, explain
from hedgecache.admin.exposition import exposition
from hedgecache.admin.guard import admit, read_body
from hedgecache.admin.history import History
from hedgecache.admin.paths import costliest
from hedgecache.admin.purging import PurgeRequest
from hedgecache.admin.reach import Reach
from hedgecache.admin.stats import Figures
from hedgecache.metrics import REFETCHES, Report, Totals
from hedgecache.proxy.purging.purger import Purger
from hedgecache.proxy.routing.router import Router
from hedgecache.semantics.ledger import Ledger
from hedgecache.settings.schema import Settings
from hedgecache.store.link import StoreError

_PAGE = files(__package__) / "page"
_PAGE_HEADERS = {"Content-Security-Policy": "default-src 'self'; img-src 'self' data:"}

M = TypeVar("M", bound=BaseModel)


class Node(Protocol):
    settings: Settings

    @property
    def ready(self) -> int: ...
    async def collect(self) -> tuple[Totals, list[Report]]: ...


def create_app(node: Node, purger: Purger, history: History) -> FastAPI:
    # The interactive pages are off because they load their scripts from other sites.
    app = FastAPI(title="hedgecache", docs_url=None, redoc_url=None)
    app.mount("/page", StaticFiles(directory=str(_PAGE)))

    routers: list[Router] = []
    reach = Reach()

    def router() -> Router:
        """Compiling hundreds of rules takes longer than a purge does."""
        if not routers or routers[0].settings is not node.settings:
            routers[:] = [Router(node.settings)]
        return routers[0]

    async def figures() -> Figures:
        return Figures(node.settings, *await node.collect())

    @app.get("/", include_in_schema=False)
    async def status_page() -> Response:
        return Response((_PAGE / "index.html").read_bytes(), 200, _PAGE_HEADERS, "text/html")

    @app.get("/metrics")
    async def metrics() -> Response:
        """The totals of all of this node's workers, for Prometheus."""
        return Response(exposition(await figures()), media_type=CONTENT_TYPE_LATEST)

    @app.get("/stats")
    async def stats() -> dict[str, Any]:
        return (await figures()).as_json()

    @app.get("/reachable")
    async def reachable() -> dict[str, bool]:
        """Connects to each origin address, at most every two seconds, and sends nothing."""
        return await reach.check(node.settings)

    @app.get("/history")
    async def last_hour() -> Response:
        """Earlier readings of /stats, oldest first, each with its age in seconds."""
        return Response(history.as_json(), media_type="application/json")

    @app.get("/paths")
    async def paths(request: Request) -> list[dict[str, Any]]:
        """The paths that cost most requests to the origin, each with its reason and cure."""
        admit(request, node.settings, "listing paths")
        return costliest((await node.collect())[1], bool(node.settings.max_objects))

    @app.get("/advice")
    async def advice(request: Request) -> dict[str, Any]:
        """Settings that would spare the origin, by the traffic so far. It applies nothing."""
        admit(request, node.settings, "advising")
        now = await figures()
        if len(now.reports) < now.settings.workers:  # it may know of an exception
            raise HTTPException(503, "a worker did not answer, so its evidence is missing")
        ledger = Ledger.total(report.ledger for report in now.reports)
        found = advise(router(), ledger, {r: now.count("refetches", r) for r in REFETCHES})
        return asdict(found) | {"file": settings_file(found, router())}

    @app.post("/explain", openapi_extra=_takes(ExplainRequest))
    async def explain_url(request: Request) -> dict[str, Any]:
        """Asks the origin once, and says what the cache makes of its answer. Stores nothing."""
        admit(request, node.settings, "explaining")
        asked = _parse(ExplainRequest, await read_body(request))
        return await explain(asked, node.settings, purger.partitions)

    @app.get("/healthz")
    async def alive() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/readyz")
    async def ready() -> Response:
        """Ready while it can answer requests, which it can without Redis."""
        body = {"ready": node.ready > 0, "redis": (await figures()).redis_up()}
        return JSONResponse(body, 200 if body["ready"] else 503)

    @app.post("/purge", openapi_extra=_takes(PurgeRequest))
    async def purge(request: Request) -> dict[str, int]:
        """Returns once no worker that can reach Redis serves the old copies."""
        admit(request, node.settings)
        asked = _parse(PurgeRequest, await read_body(request))
        try:
            count = await purger.purge([asked.scope()], asked.soft, router())
        except StoreError as error:
            raise HTTPException(503, f"the purge was not carried out: Redis: {error}") from None
        return {"purged": count}

    return app


def _takes(model: type[BaseModel]) -> dict[str, Any]:
    content = {"application/json": {"schema": model.model_json_schema()}}
    return {"requestBody": {"content": content, "required": True}}


def _parse(model: type[M], body: bytes) -> M:
    try:
        return model.model_validate(json.loads(body))
    except ValidationError as error:
        first = error.errors()[0]
        where = "".join(f"{name}: " for name in first["loc"])
        raise HTTPException(422, where + first["msg"].removeprefix("Value error, ")) from None
    except (ValueError, RecursionError):
        raise HTTPException(422, 'the body is not JSON such as {"url": "/page"}') from None
