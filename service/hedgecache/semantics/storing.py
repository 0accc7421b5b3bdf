"""Whether a response may be stored, and for how long it is good (RFC 9111, sections 3 and 4.2)."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from http import HTTPStatus

from hedgecache.semantics.claims import REPEAT_TARGET, spelt_any_way
from hedgecache.semantics.cookies import changes_key
from hedgecache.semantics.directives import Directives, parse_directives, targeted_directives
from hedgecache.semantics.fields import Fields, Headers, parse_date, parse_seconds, render, without
from hedgecache.semantics.messages import Request, Rule, Stored
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.reuse import identity
from hedgecache.semantics.tags import tags_of
from hedgecache.semantics.urls import redirects_to_itself
from hedgecache.semantics.validation import CLIENT_CONDITIONS

MAX_TAGS = 5000
"""Redis's Lua can unpack 8,000 values."""
_DAY = 86400
_FORCED_ERROR = 60
"""A 404 from just before a deployment must not last as long as the file would."""

_HEURISTIC = frozenset((200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501))
_UNDERSTOOD = frozenset(HTTPStatus)
# These answer something in one request that is no part of its key (also RFC 6585).
NEVER_STORED = frozenset((206, 304, 407, 412, 416, 417, 428, 429, 431, 511))
_UNSTORED = frozenset((b"age", b"content-length", b"set-cookie"))
_SHARING = frozenset((b"public", b"s-maxage", b"must-revalidate"))  # section 3.5
_NEVER_STALE = frozenset((b"no-cache", b"must-revalidate", b"proxy-revalidate"))  # section 4.2.4
_OVERRIDES = spelt_any_way(
    b"x-http-method x-http-method-override x-method-override x-original-url x-rewrite-url"
)
_FOR_SURROGATES = re.compile(rb"(?i)(?:^|,)\s*no-store\s*(?:;\s*hedgecache\s*)?(?:,|$)").search
_PRECONDITIONS = frozenset((b"if-match", b"if-unmodified-since"))
SUSPECT = _OVERRIDES | _PRECONDITIONS


class Basis(Enum):
    """Where a lifetime comes from."""

    FORCED = auto()
    STATED = auto()
    BY_STATUS = auto()
    DEFAULT = auto()
    GUESSED = auto()
    """From `Last-Modified`."""
    NONE = auto()


@dataclass(slots=True)
class Storable:
    stored: Stored
    tags: list[bytes]
    useful_until: float
    """When it can no longer answer, stand in, or be worth revalidating."""
    basis: Basis = Basis.STATED


def bypass_reason(request: Request, posts: bool = False) -> Reason | None:
    """Why a request must go to the origin as it is, whatever is stored."""
    method, fields = request.method, request.fields
    posted = posts and method == b"POST" and CLIENT_CONDITIONS.isdisjoint(fields)
    if method != b"GET" and method != b"HEAD" and not posted:
        return Reason.METHOD
    if SUSPECT.isdisjoint(fields):
        return None
    # Azure's Application Gateway repeats the target in every request.
    if any(
        n not in REPEAT_TARGET or fields[n] != request.target for n in fields.keys() & _OVERRIDES
    ):
        return Reason.OVERRIDE
    return None if _PRECONDITIONS.isdisjoint(fields) else Reason.PRECONDITION


def may_reshape(request: Fields) -> bool:
    """Whether we may ask for something else, to fill the cache. A signature may cover any of it."""
    return b"authorization" not in request and not forbids_storing(request)


def forbids_storing(request: Fields) -> bool:
    return b"cache-control" in request and b"no-store" in parse_directives(
        request[b"cache-control"]
    )


def assess(
    request: Request,
    rule: Rule,
    status: int,
    headers: Headers,
    fields: Fields,
    sent: float,
    received: float,
    ttl: float | None = None,
) -> Storable | Reason:
    """Judge the response to a request that went out at `sent`. `ttl` acts as `force_ttl` does."""
    targeted = targeted_directives(fields)
    directives = targeted or parse_directives(fields.get(b"cache-control", b""))
    if reason := _forbidden(request, rule, status, fields, directives):
        return reason
    if b"set-cookie" in fields and changes_key(request.headers, headers, rule.key_cookies):
        return Reason.SET_COOKIE

    date = parse_date(fields.get(b"date"))
    date = int(received) if date is None else date
    stated = _stated_lifetime(directives, None if targeted else fields.get(b"expires"), date)
    posted = request.method == b"POST"
    if posted and not stated:
        return Reason.METHOD
    lifetime, basis = _lifetime(stated, rule, status, fields, date)
    if posted and stated:
        lifetime, basis = stated, Basis.STATED
    if ttl == 0:
        return Reason.NO_FRESHNESS
    if ttl is not None:
        fixed = posted or status not in _HEURISTIC or (status >= 400 and basis is Basis.BY_STATUS)
        lifetime, basis = (min(ttl, lifetime), basis) if fixed else _forced(ttl, status, stated)
    allowed = stated is not None or status in _HEURISTIC or b"public" in directives
    if not allowed and basis is not Basis.BY_STATUS:
        return Reason.STATUS
    # Section 4.2.3. `Date` has whole seconds, so the fraction of ours would only be noise.
    age = parse_seconds(fields.get(b"age", b"").partition(b",")[0].strip()) or 0
    born = received - max(int(received) - date, age + received - sent)
    forced = basis is Basis.FORCED or (basis is Basis.BY_STATUS and rule.force_ttl is not None)
    if forced and (status < 400 or stated is None):  # it counts from the fetch
        stated = stated and max(0, stated - int(received - born))
        age, born = 0, received
    cookie_lifetime = _cookie_lifetime(stated, lifetime, fields)
    if cookie_lifetime is None and b"cookie" in request.fields:
        return Reason.COOKIE

    tags = tags_of(fields, rule.tag_headers)
    if len(tags) > MAX_TAGS:
        return Reason.TOO_MANY_TAGS

    may_be_stale = _NEVER_STALE.isdisjoint(directives)
    # The operator's windows yield to `s-maxage`, and to an origin that wants every request.
    lenient = may_be_stale and b"s-maxage" not in directives and lifetime > 0

    insists = rule.force_stale and not identity(request.fields)

    def window(name: bytes, default: float) -> float:
        seconds = parse_seconds(directives.get(name)) if may_be_stale else 0
        if posted or (status >= 500 and basis is Basis.BY_STATUS):
            return 0
        if insists:
            return max(default, seconds or 0)
        return default * lenient if seconds is None else seconds

    while_revalidating = window(b"stale-while-revalidate", rule.stale_while_revalidate)
    if_error = window(b"stale-if-error", rule.stale_if_error)
    if_unreachable = window(b"stale-if-error", max(rule.stale_if_unreachable, if_error))
    validated = status == 200 and not posted and (b"etag" in fields or b"last-modified" in fields)
    useful_until = born + lifetime + max(while_revalidating, if_unreachable)
    # If only the origin's slowness made it stale, those who waited for it may still share it.
    if (
        useful_until <= received
        and not validated
        and not (lifetime > age and born > sent - age - 2)
    ):
        return Reason.NO_FRESHNESS
    stored = Stored(
        status,
        stored_lines(headers),
        born,
        lifetime,
        cookie_lifetime,
        not _SHARING.isdisjoint(directives),
        may_be_stale and b"s-maxage" not in directives,
        while_revalidating,
        if_error,
        if_unreachable,
    )
    return Storable(stored, tags, max(useful_until, received) + _DAY * validated, basis)


def stored_lines(headers: Headers) -> bytes:
    return render(without(headers, _UNSTORED))


def _forbidden(
    request: Request, rule: Rule, status: int, fields: Fields, directives: Directives
) -> Reason | None:
    if request.method != b"GET" and not (rule.cache_post and request.method == b"POST"):
        return Reason.METHOD
    if b"location" in fields and redirects_to_itself(request, status, fields):
        # With a cookie it is a check that the client keeps cookies, and no loop.
        return Reason.SET_COOKIE if b"set-cookie" in fields else Reason.SELF_REDIRECT
    if b"must-understand" in directives and status not in _UNDERSTOOD:  # section 5.2.2.3
        return Reason.STATUS
    if not rule.force_cache or identity(request.fields):
        if b"no-store" in directives and b"must-understand" not in directives:
            return Reason.NO_STORE
        if b"surrogate-control" in fields and _FOR_SURROGATES(fields[b"surrogate-control"]):
            return Reason.NO_STORE
        if b"private" in directives:
            return Reason.PRIVATE
    if b"set-cookie" in fields and not rule.store_set_cookie:
        return Reason.SET_COOKIE
    if b"authorization" in request.fields and _SHARING.isdisjoint(directives):
        return Reason.AUTHORIZATION
    if forbids_storing(request.fields):
        return Reason.REQUEST_NO_STORE
    if status in NEVER_STORED:
        return Reason.STATUS
    if fields.get(b"content-type", b"")[:17].lower() == b"text/event-stream":
        return Reason.EVENT_STREAM
    return None


def _stated_lifetime(directives: Directives, expires: bytes | None, date: int) -> int | None:
    """Section 4.2.1. What cannot be read counts as already stale."""
    if b"no-cache" in directives:
        return 0
    for name in (b"s-maxage", b"max-age"):
        if name in directives:
            return parse_seconds(directives[name]) or 0
    return None if expires is None else max(0, (parse_date(expires) or 0) - date)


def basis_of(stored: Stored, rule: Rule) -> Basis:
    fields = stored.fields()
    targeted, date = targeted_directives(fields), parse_date(fields.get(b"date")) or 0
    directives = targeted or parse_directives(fields.get(b"cache-control", b""))
    stated = _stated_lifetime(directives, None if targeted else fields.get(b"expires"), date)
    return _lifetime(stated, rule, stored.status, fields, date)[1]


def _lifetime(
    stated: int | None, rule: Rule, status: int, fields: Fields, date: int
) -> tuple[float, Basis]:
    table = dict(rule.status_ttl)
    own = table.get(str(status), table.get(f"{status // 100}xx")) if table else None
    if own is not None and rule.force_ttl is not None:
        return own if status < 400 or stated is None else min(own, stated), Basis.BY_STATUS
    if rule.force_ttl is not None and status in _HEURISTIC:
        return _forced(rule.force_ttl, status, stated)
    if stated is not None:
        return stated, Basis.STATED
    if b"cache-control" not in fields and b"no-cache" in fields.get(b"pragma", b"").lower():
        return 0, Basis.STATED
    if own is not None:
        return own, Basis.BY_STATUS
    if rule.default_ttl:
        return rule.default_ttl, Basis.DEFAULT
    modified = parse_date(fields.get(b"last-modified"))  # section 4.2.2
    if modified is None or not rule.max_heuristic_ttl:
        return 0, Basis.NONE
    return min(max(0, date - modified) // 10, rule.max_heuristic_ttl), Basis.GUESSED


def _forced(ttl: float, status: int, stated: int | None) -> tuple[float, Basis]:
    most = ttl if status < 400 else _FORCED_ERROR if stated is None else stated
    return min(ttl, most), Basis.FORCED


def _cookie_lifetime(stated: int | None, lifetime: float, fields: Fields) -> float | None:
    """Only the origin can vouch that a page suits every user: by its freshness, or by an ETag.

    A date cannot, since two users' pages may well have the same `Last-Modified`.
    """
    if stated:
        return min(stated, lifetime)
    return 0 if stated == 0 == lifetime and b"etag" in fields else None
