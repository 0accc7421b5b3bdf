"""What a fill is asked for, and the results that it can give."""

from dataclasses import dataclass

from hedgecache.curator.member import Member
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.origin.origins import Caller
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.semantics.keys import LF, Vary, vary_of
from hedgecache.semantics.reasons import Reason
from hedgecache.store.entry import Entry
from hedgecache.store.partition import Ticket

CHANGED = "changed"
"""The kind of failure when the origin no longer has a sliced file's edition to share."""


@dataclass(slots=True)
class Part:
    """One slice of a file."""

    manifest: Entry
    number: int
    last: int
    """The last slice that its reader wants."""


@dataclass(slots=True)
class Order:
    """One round of a request's steps: what it looks for, and what it has found so far."""

    request: Exchange
    member: Member
    key: bytes
    caller: Caller | None = None
    background: bool = False
    """No request waits for it, and the policy counts none."""
    alone: bool = False
    """It shares no fill, and takes no lock."""
    waited: bool = False
    """In its last round, another worker's fill stored the entry."""
    seen: bytes = b""
    """The stamp of what was under the key, even if it was of no use to this request."""
    stale: Entry | None = None
    """The entry to revalidate."""
    reload: bool = False
    passed: Reason | None = None
    """Why the key lately proved uncacheable."""
    begun: tuple[OriginResponse, Ticket | None] | None = None
    """A response that came for a pass, and the ticket from before it was asked for."""
    part: Part | None = None

    def may_warm(self, largest: int) -> bool:
        """A film that passes through would push all else out of the hot tier."""
        return not self.part or (self.part.manifest.plain_length or 0) <= largest

    @property
    def why(self) -> str:
        """Why it goes to the origin, for `Cache-Status`."""
        if self.stale is not None:
            return "fwd=request" if self.reload else "fwd=stale"
        varies = LF in self.key and any(name[:1] != b":" for name in vary_of(self.key))
        return "fwd=vary-miss" if varies else "fwd=uri-miss"


@dataclass(slots=True)
class Shared:
    """An entry, which any request that it suits may have."""

    entry: Entry
    status: int
    """The origin's."""
    cookies: bytes = b""
    """`Set-Cookie` lines, for the leader alone."""
    private: bool = False
    """A 304 forbade storing, so all of it is for the leader alone."""


@dataclass(slots=True)
class Private:
    """The response is for the leader alone."""

    reason: Reason
    span: tuple[int, int] | None = None
    """The part of the body that the origin is sending, unless it is all."""


@dataclass(slots=True)
class Failed:
    """Not the exception itself, whose traceback would keep the fill alive."""

    status: int
    kind: str
    answered: int | None = None
    """The origin's 5xx, when the leader's stale entry stands in for it."""


@dataclass(slots=True)
class Moved:
    """Redis has something other than the leader saw, perhaps under another key."""

    vary: Vary
    waited: bool
    """Another worker's fill put it there."""


Result = Shared | Private | Failed | Moved
