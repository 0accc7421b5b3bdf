"""Calling a node's admin listener, for `hedgecache purge`, `explain` and `advise`."""

from collections.abc import Mapping
from typing import Any

import httpx

from hedgecache.errors import UserError
from hedgecache.settings.schema import AdminSettings
from hedgecache.settings.units import Address

_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_ALWAYS_ANSWERED = {"/purge": "purged", "/explain": "decision", "/advice": "file"}


class Unreachable(UserError):
    """Its message is the address, and what went wrong."""


def request_purge(settings: AdminSettings, admin: str | None, body: Mapping[str, object]) -> int:
    try:
        return int(call(settings, admin, "/purge", body)["purged"])
    except Unreachable as error:
        raise UserError(f"nothing was purged through {error}") from None


def request_advice(settings: AdminSettings, admin: str | None) -> str:
    try:
        return str(call(settings, admin, "/advice")["file"])
    except Unreachable as error:
        raise UserError(f"no node answers at {error}: advice comes from a running one") from None


def call(
    settings: AdminSettings, admin: str | None, path: str, body: Mapping[str, object] | None = None
) -> dict[str, Any]:
    host, port = settings.admin_listen
    admin = admin or str(Address(_LOOPBACK_OF.get(host, host), port))
    base = (admin if "://" in admin else f"http://{admin}").rstrip("/")
    token = {"Authorization": f"Bearer {settings.admin_token}"} if settings.admin_token else {}
    timeout = httpx.Timeout(None, connect=5)  # a large purge takes as long as it takes
    try:
        response = httpx.request(
            "GET" if body is None else "POST",
            base + path,
            json=body,
            headers=token,
            timeout=timeout,
            trust_env=False,
        )
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        raise Unreachable(f"{base}: {error}") from None
    try:
        answer = dict(response.json())
    except (ValueError, TypeError):
        answer = {}
    if response.is_success and _ALWAYS_ANSWERED[path] in answer:
        return answer
    if response.is_error and "detail" in answer:
        raise UserError(answer["detail"])
    raise UserError(f"{base} is no admin listener: it said {response.status_code}")
