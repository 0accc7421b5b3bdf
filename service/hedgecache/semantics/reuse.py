"""Whether a stored response may answer a request (RFC 9111, section 4; RFC 5861)."""

import re
from enum import Enum, auto

from hedgecache.semantics.directives import Directives, parse_directives
from hedgecache.semantics.fields import MAX_SECONDS, Fields, parse_seconds
from hedgecache.semantics.messages import Rule, Stored

_SECRET = re.compile(
    rb"auth|cookie|key|token|session|secret|jwt|oidc|cert|email|(?<!fetch-)user(?!-agent)"
).search


class Use(Enum):
    FRESH = auto()
    """Answer with it."""
    STALE = auto()
    """Answer with it, and refresh it in the background."""
    EXPIRED = auto()
    """Ask the origin whether it still holds."""
    RELOAD = auto()
    """Ask the origin, because the client insists."""
    NONE = auto()
    """It is not for this client."""


_FRESH = Use.FRESH  # before Python 3.12, a member is slow to look up


def decide(stored: Stored, request: Fields, rule: Rule, now: float) -> Use:
    anonymous = b"cookie" not in request and b"authorization" not in request
    lifetime = stored.lifetime if anonymous else _lifetime_for(stored, request)
    if lifetime is None:
        return Use.NONE
    age = now - stored.born if now > stored.born else 0
    left = lifetime - age
    if b"cache-control" in request or b"pragma" in request:
        wishes = _wishes(request)
        if rule.honor_reload and _wants_newer(wishes, age, left):
            return Use.RELOAD
        if left <= 0 < lifetime and stored.may_be_stale and -left < _max_stale(wishes):
            return Use.STALE
    if left > 0:
        return _FRESH
    return Use.STALE if -left < stored.stale_while_revalidate else Use.EXPIRED


def may_stand_in(stored: Stored, request: Fields, status: int | None, now: float) -> bool:
    """Whether it may replace a response with this status, or the lack of any."""
    lifetime = _lifetime_for(stored, request)
    if lifetime is None or status not in (None, 500, 502, 503, 504):
        return False
    window = stored.stale_if_unreachable if status is None else stored.stale_if_error
    return max(0, now - stored.born) - lifetime < window


def is_trouble(status: int) -> bool:
    """Whether it speaks of the origin's state, and not of the URL."""
    return status >= 500 or status == 429


def may_yet_serve(stored: Stored, now: float) -> bool:
    """Whether any of its stale windows is still open."""
    windows = stored.stale_while_revalidate, stored.stale_if_error, stored.stale_if_unreachable
    return now - stored.born - stored.lifetime < max(windows)


def may_share(stored: Stored, request: Fields) -> bool:
    """Whether it ever was fresh for such a request."""
    return bool(_lifetime_for(stored, request))


def identity(request: Fields) -> bytes:
    """What may tell one user's requests from another's, or nothing."""
    return b"".join([b"\r" + request[name] for name in filter(_SECRET, request)])


def only_if_cached(request: Fields) -> bool:
    return b"cache-control" in request and b"only-if-cached" in _wishes(request)


def has_credentials(request: Fields) -> bool:
    return b"cookie" in request or b"authorization" in request


def _lifetime_for(stored: Stored, request: Fields) -> float | None:
    if b"authorization" in request and not stored.public:
        return None
    return stored.cookie_lifetime if b"cookie" in request else stored.lifetime


def _wishes(request: Fields) -> Directives:
    return parse_directives(request.get(b"cache-control") or request.get(b"pragma", b""))


def _wants_newer(wishes: Directives, age: float, left: float) -> bool:
    max_age = parse_seconds(wishes.get(b"max-age"))
    min_fresh = parse_seconds(wishes.get(b"min-fresh"))
    return (
        b"no-cache" in wishes
        or (max_age is not None and age >= max_age)
        or (min_fresh is not None and left < min_fresh)
    )


def _max_stale(wishes: Directives) -> int:
    argument = wishes.get(b"max-stale")
    return MAX_SECONDS if argument == b"" else parse_seconds(argument) or 0
