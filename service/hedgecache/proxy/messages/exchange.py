"""One request on its way through the proxy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from hedgecache.metrics import Outcome
from hedgecache.semantics.keys import Vary, variant_key
from hedgecache.semantics.messages import Request
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.reuse import Use
from hedgecache.store.entry import Entry

if TYPE_CHECKING:
    from hedgecache.proxy.fill.fetch import Review
    from hedgecache.proxy.fill.order import Source
    from hedgecache.proxy.hooking.links import Visit
    from hedgecache.proxy.routing.route import Route
    from hedgecache.proxy.steps import Answer

UNANSWERED = 499
"""nginx's status for a client that left first."""

Amend = Callable[["Exchange", Entry, Use, float], Use]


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
    """`headers` stay as the client sent them. `fields` are what we go by, after any `edit`."""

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

    # From the request chain.
    route: "Route" = None  # type: ignore[assignment]
    url: bytes = b""
    """Its key, but for any variant."""
    trusted: bool = False
    edits: dict[bytes, bytes | None] | None = None
    rewritten: bytes = b""
    """What the origin is asked for, if not its target."""
    bypass: Reason | None = None
    alone: bool = False
    """It is sent as it is, and waits for no other. Its response may still be stored."""
    answer: "Answer | None" = None
    """What answers it in place of the steps."""
    amend: Amend | None = None
    """Has the last word on what use an entry is to it, at that time."""
    reads_only: Reason | None = None
    """It may have a fresh entry. Otherwise it goes past the cache, for this reason."""
    varies: Vary = ()
    """The headers that are in `url`, as other caches are to be told."""
    private: bool = False
    """`url` holds something that other caches cannot be told of."""
    review: "Review | None" = None
    """Judges what is fetched for it, in place of `judge`."""
    hooked: "Visit | None" = None

    # For a part of another response.
    source: "Source | None" = None
    """What fetches it in place of the fetch chain."""
    hot: bool = True
    """Whether the hot tier may keep it."""

    asked: int = 0
    """The requests that the origin has had for it, and that are yet to be counted."""

    # For the access log.
    status: int = UNANSWERED
    outcome: Outcome = "error"
    detail: str = ""
    sent: int = 0

    def edit(self, name: bytes, value: bytes | None, sent: bytes | None = None) -> None:
        """Sets a header, or removes it. The origin gets `sent`, if that is to differ."""
        if value is None:
            self.fields.pop(name, None)
        else:
            self.fields[name] = value
        if self.edits is None:
            self.edits = {}
        self.edits[name] = sent or value

    def key(self, vary: Vary) -> bytes:
        if not vary:
            return self.url
        if (ending := self.route.endings.get(vary)) is not None:
            return self.url + ending
        return variant_key(self.url, vary, self.fields, self.route.forms)
