"""A response on its way to a client: a head, a body, and where they came from."""

import time
from collections.abc import Container
from dataclasses import dataclass
from enum import StrEnum
from http import HTTPStatus

from hedgecache.metrics import Outcome
from hedgecache.proxy.messages.body import Body
from hedgecache.proxy.messages.head import Head
from hedgecache.semantics.fields import Headers, format_date
from hedgecache.store.entry import Entry


class Forward(StrEnum):
    """Why a request was not a hit: the `fwd` of `Cache-Status` (RFC 9211, section 2.2)."""

    BYPASS = "bypass"
    METHOD = "method"
    MISS = "miss"
    URI_MISS = "uri-miss"
    VARY_MISS = "vary-miss"
    REQUEST = "request"
    STALE = "stale"
    PARTIAL = "partial"


@dataclass(slots=True)
class Response:
    head: Head
    body: Body
    outcome: Outcome
    forward: Forward | None = None
    origin_status: int = 0
    detail: str = ""
    entry: Entry | None = None
    """The entry that it stands for, which gives its `Age`."""
    unconditional: bool = False
    """The client's conditions and ranges are yet to be applied."""
    coding: bytes = b""
    """Set if the body has a content coding that is ours to change."""
    repeatable: bool = False
    """It is a fresh hit, which the fast path may send again."""

    def changed(self, head: Head, body: Body | None = None) -> "Response":
        return Response(
            head,
            body or self.body,
            self.outcome,
            self.forward,
            self.origin_status,
            self.detail,
            self.entry,
            self.unconditional,
            self.coding,
            self.repeatable,
        )

    def edited(self, drop: Container[bytes] = (), add: Headers | None = None) -> "Response":
        """With the same status and body."""
        return self.changed(self.head.edited(drop, add or [], self.head.length))


def from_entry(
    entry: Entry,
    body: Body,
    outcome: Outcome,
    forward: Forward | None = None,
    origin_status: int = 0,
    detail: str = "",
    cookies: bytes = b"",
) -> Response:
    head = Head(entry.stored.status, entry.stored.lines + cookies, entry.length, entry.phrase)
    return Response(head, body, outcome, forward, origin_status, detail, entry, True, entry.coding)


def own(status: int, forward: Forward | None, detail: str, text: str = "") -> Response:
    """A response that we make."""
    body = f"{status} {HTTPStatus(status).phrase}\n{text}".encode()
    headers = [
        (b"Date", format_date(int(time.time()))),
        (b"Content-Type", b"text/plain; charset=utf-8"),
        (b"Cache-Control", b"no-store"),
        *([(b"Retry-After", b"1")] if status == 503 else []),
    ]
    outcome: Outcome = "error" if status >= 400 else "bypass"
    return Response(Head(status, headers, len(body)), Body(body), outcome, forward, 0, detail)
