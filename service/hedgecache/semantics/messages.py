"""The things that decisions are made about: a request, a stored response, an operator's rule."""

from dataclasses import dataclass
from typing import Protocol

from hedgecache.semantics.fields import Fields, Headers, index, parse_lines


@dataclass(slots=True)
class Request:
    method: bytes
    target: bytes
    """Path and query, as sent."""
    headers: Headers
    fields: Fields
    host: bytes
    """The public host, in lower case and without a default port."""
    scheme: bytes


@dataclass(slots=True)
class Stored:
    """A response's head, and the terms on which it may be reused. Times are in seconds."""

    status: int
    lines: bytes
    """Its header lines, ready to send, without `Age` and framing."""
    born: float
    """When its age was zero."""
    lifetime: float
    cookie_lifetime: float | None
    """Its lifetime for requests with cookies. Only the origin's own word counts for them."""
    public: bool
    """It may answer requests with `Authorization`."""
    may_be_stale: bool
    stale_while_revalidate: float
    stale_if_error: float
    stale_if_unreachable: float

    def fields(self) -> Fields:
        return index(parse_lines(self.lines))

    def expire(self, when: float) -> None:
        self.lifetime = min(self.lifetime, when - self.born)
        if self.cookie_lifetime is not None:
            self.cookie_lifetime = min(self.cookie_lifetime, self.lifetime)


class Rule(Protocol):
    """The operator's settings that bear on these decisions."""

    @property
    def default_ttl(self) -> float: ...
    @property
    def force_ttl(self) -> float | None: ...
    @property
    def stale_while_revalidate(self) -> float: ...
    @property
    def stale_if_error(self) -> float: ...
    @property
    def stale_if_unreachable(self) -> float: ...
    @property
    def store_set_cookie(self) -> bool: ...
    @property
    def key_cookies(self) -> tuple[str, ...]: ...
    @property
    def tag_headers(self) -> tuple[str, ...]: ...
    @property
    def status_ttl(self) -> tuple[tuple[str, float], ...]: ...
    @property
    def max_heuristic_ttl(self) -> float: ...
    @property
    def force_cache(self) -> bool: ...
    @property
    def force_stale(self) -> bool: ...
    @property
    def cache_post(self) -> bool: ...
    @property
    def honor_reload(self) -> bool: ...
