"""One request on its way through the proxy."""

from dataclasses import dataclass
from typing import Protocol

from hedgecache.metrics import Outcome
from hedgecache.proxy.routing.route import Route
from hedgecache.semantics.fields import Headers
from hedgecache.semantics.keys import CODED, SLICED, Vary, variant_key
from hedgecache.semantics.messages import Request
from hedgecache.semantics.reasons import Reason

UNANSWERED = 499
"""nginx's status for a client that left first."""
_ONLY_CODED = (CODED,)
_CODED_KEY = variant_key(b"", _ONLY_CODED, {}, _ONLY_CODED)


class Closable(Protocol):
    def close(self) -> None: ...


@dataclass(slots=True)
class ClientConnection:
    """What the requests of one connection share, whatever its HTTP version."""

    peer: str
    scheme: bytes
    pinned: Closable | None = None
    """A connection to the origin that serves this client alone, and ends with this one."""

    def close(self) -> None:
        pinned, self.pinned = self.pinned, None
        if pinned is not None:
            pinned.close()


@dataclass(slots=True)
class Exchange(Request):
    peer: str = ""
    version: str = "1.1"
    began: float = 0.0
    """On the monotonic clock."""
    sent_target: bytes = b""
    """The target before any parameter was dropped."""
    has_body: bool = False
    websocket: bool = False
    fault: int = 0
    """The status with which to refuse it."""

    # From the router.
    route: Route = None  # type: ignore[assignment]
    url: bytes = b""
    """Its key, but for any variant."""
    bypass: Reason | None = None
    trusted: bool = False
    sent_headers: Headers | None = None
    """With `esi`, its headers before any cookie was removed: a fragment may need that one."""

    # For the access log.
    status: int = UNANSWERED
    outcome: Outcome = "error"
    detail: str = ""
    sent: int = 0

    def key(self, vary: Vary) -> bytes:
        if not vary:
            return self.url
        rule = self.route.rule
        if vary == _ONLY_CODED and rule.compress:
            return self.url + _CODED_KEY
        marks = (CODED,) * rule.compress + (SLICED,) * bool(rule.slice_size)
        return variant_key(self.url, vary, self.fields, marks)
