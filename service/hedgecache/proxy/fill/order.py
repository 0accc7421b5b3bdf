"""What a fill is asked for, and the results that it can give."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import NamedTuple

from hedgecache.curator.member import Member
from hedgecache.proxy.messages.body import Body
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.failure import Fault
from hedgecache.proxy.messages.response import Forward, Response
from hedgecache.proxy.origin.origins import Caller
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.semantics.keys import LF, Vary, vary_of
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.storing import Storable
from hedgecache.store.entry import Entry
from hedgecache.store.partition import Ticket


class Order(NamedTuple):
    request: Exchange
    member: Member
    key: bytes
    caller: Caller | None = None
    seen: bytes = b""
    """The stamp of what was under the key, even if it was of no use to this request."""
    stale: Entry | None = None
    """The entry to revalidate."""
    reload: bool = False
    alone: bool = False
    """It shares no fill, and takes no lock."""
    background: bool = False
    """No request waits for it, and the policy counts none."""
    begun: tuple[OriginResponse, Ticket | None] | None = None
    """A response that came for a pass, and the ticket from before it was asked for."""
    terms: Storable | None = None
    """On which that response may be stored."""

    @property
    def forward(self) -> Forward:
        if self.stale is not None:
            return Forward.REQUEST if self.reload else Forward.STALE
        varies = LF in self.key and any(name[:1] != b":" for name in vary_of(self.key))
        return Forward.VARY_MISS if varies else Forward.URI_MISS


Seal = Callable[[Entry, list[bytes]], Awaitable[tuple[Entry, list[bytes]]]]
"""From an entry and its whole body as they were shared, to what is stored."""


@dataclass(slots=True)
class Shared:
    """An entry, which any request that it suits may have. Its body is still to be read."""

    entry: Entry
    terms: Storable | Reason
    """A 304 may forbid storing, and then all of it is for the leader alone."""
    body: Body
    status: int
    """The origin's."""
    cookies: bytes = b""
    """`Set-Cookie` lines, for the leader alone."""
    seal: Seal | None = None


@dataclass(slots=True)
class Private:
    """What came is for the leader alone."""

    reason: Reason
    response: Response | None
    """None if it cannot serve even the leader, who must ask as its client did."""
    status: int = 206
    """The origin's."""


@dataclass(slots=True)
class Failed:
    """Not the exception itself, whose traceback would keep the fill alive."""

    status: int
    fault: Fault
    answered: int | None = None
    """The origin's 5xx, when the leader's stale entry stands in for it."""


@dataclass(slots=True)
class Moved:
    """Redis has something other than the leader saw, perhaps under another key."""

    vary: Vary
    waited: bool
    """Another worker's fill put it there."""


Result = Shared | Private | Failed | Moved
Source = Callable[[Order, Ticket | None], Awaitable[Shared | Private]]
