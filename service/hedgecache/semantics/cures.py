"""Why a request went to the origin, and what would change that.

`hedgecache explain`, the status page and the table in docs/caching.md all say these words.
"""

from typing import NamedTuple, Protocol

from hedgecache.semantics import messages
from hedgecache.semantics.messages import Request, Stored
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.storing import Basis, basis_of


class Rule(messages.Rule, Protocol):
    @property
    def learns(self) -> bool: ...


class Advice(NamedTuple):
    cause: str
    cure: str


ADVICE: dict[str, Advice] = {
    Reason.METHOD: Advice("Not a GET, or a HEAD with no entry", "None needed"),
    Reason.RULE: Advice(
        "A rule says `bypass`",
        "None needed for a personal page. Otherwise put a narrower rule before it",
    ),
    Reason.BYPASS_COOKIE: Advice(
        "The request has one of `bypass_cookies`, or an unknown one with `bypass_other_cookies`",
        "None needed for a session. Name an unknown cookie that changes no page in"
        " `ignore_cookies`, or one with few values in `key_cookies`",
    ),
    Reason.BYPASS_HEADER: Advice(
        "The request has one of `bypass_headers`", "None needed, if the header is a credential"
    ),
    Reason.BYPASS_PARAM: Advice(
        "The query has one of `bypass_params`", "None needed, if the page is personal"
    ),
    Reason.AMBIGUOUS_PATH: Advice(
        r"`..`, `//`, `;` or `\` puts the path under two rules", "Link to the plain path"
    ),
    Reason.UPGRADE: Advice("A WebSocket", "None needed"),
    Reason.REQUEST_BODY: Advice("A GET with a body", "Move the body into the query"),
    Reason.OVERRIDE: Advice(
        "`X-HTTP-Method-Override`, `X-Original-URL` or the like", "Use the real method and URL"
    ),
    Reason.PRECONDITION: Advice("`If-Match` or `If-Unmodified-Since`", "Use `If-Range` for ranges"),
    Reason.REQUEST_NO_STORE: Advice("The request says `no-store`", "Change the client"),
    Reason.AUTHORIZATION: Advice(
        "The request has `Authorization`, and the response is not marked `public`",
        "Send `public` or `s-maxage`, but only if anyone may see it: strangers then get it too",
    ),
    Reason.COOKIE: Advice(
        "The request has `Cookie`, and the origin gave no lifetime",
        "Name the cookie in `ignore_cookies` or `key_cookies`. Or send `max-age`, but only if"
        " anyone may see the page: it is then shared",
    ),
    Reason.NO_STORE: Advice(
        "The response says `no-store`, or its cache directives exceed 1 KiB",
        "Only if the page is not personal: have the origin drop it or send `CDN-Cache-Control`,"
        " or give a rule `force_cache` and `force_ttl`",
    ),
    Reason.PRIVATE: Advice(
        "The response says `private`",
        "Only if the page is not personal: have the origin drop it or send `CDN-Cache-Control`,"
        " or give a rule `force_cache` and `force_ttl`",
    ),
    Reason.SET_COOKIE: Advice(
        "The response sets a cookie",
        "Set it on another URL. Or set `store_set_cookie`, but only if anyone may see the page",
    ),
    Reason.SELF_REDIRECT: Advice(
        "A redirect to the very URL that was asked for",
        "Set `preserve_host`. Behind a TLS terminator, set `trusted_proxies`, and have the"
        " application read `X-Forwarded-Proto`",
    ),
    Reason.STATUS: Advice(
        "The status is 206, 304, 407, 412, 416, 417, 428, 429, 431 or 511, or another that"
        " needs a stated lifetime",
        "For the latter, send `max-age`",
    ),
    Reason.NO_FRESHNESS: Advice(
        "The response is never fresh, and has no validator",
        "Send `max-age`, or set `default_ttl`. Against `no-cache` or `max-age=0`, set"
        " a rule's `force_ttl`. The page is then shared, so first name any header that it"
        " depends on, such as an API key, in `bypass_headers`",
    ),
    Reason.VARY: Advice(
        "`Vary` has `*`, the client's address or over 32 names; or the key cannot hold the"
        " coding, or a header spelt with `_`",
        "Vary on less",
    ),
    Reason.EVENT_STREAM: Advice("Server-sent events", "None needed"),
    Reason.TOO_MANY_TAGS: Advice("Over 5,000 tags", "Send fewer"),
    Reason.TOO_LARGE: Advice(
        "The body is beyond `max_object_size` or a partition's budget",
        "Set `slice_size` if the file has a strong `ETag`, or raise `max_object_size`"
        " or `max_size`",
    ),
    Reason.PARTIAL: Advice(
        "A far range of a file with no strong validator, or of text under `compress`",
        "Send a strong `ETag`. For text, turn `compress` off",
    ),
    Reason.CUT: Advice("The body did not arrive whole", "See the log for the origin's fault"),
    Reason.BUFFER_FULL: Advice(
        "The worker holds over 256 MiB, and over twice `max_object_size`, in fetches",
        "Add workers, or set `slice_size`",
    ),
    Reason.DECLINED: Advice(
        "The policy would rather keep what it has", "None needed, or raise `max_size`"
    ),
    Reason.PURGED: Advice("A purge or an unsafe request overtook the fetch", "None needed"),
    Reason.OVER_BUDGET: Advice(
        "The curator has yet to make room", "If it lasts, check the curator's lag"
    ),
    Reason.STORE_UNAVAILABLE: Advice(
        "Redis is down or full", "Restore Redis; caching resumes by itself"
    ),
    # These responses were stored.
    "miss": Advice(
        "It was new, purged or evicted, or its query or `Vary` made another key",
        "If it keeps coming, name idle parameters in `drop_params`, or raise `max_size`",
    ),
    "expired": Advice(
        "The lifetime that the origin stated had ended",
        "Send a longer `max-age`, or set a rule's `force_ttl`",
    ),
    "expired-default": Advice(
        "The origin states no lifetime, and `default_ttl` had ended",
        "Set `learn_ttl`, or raise `default_ttl`",
    ),
    "expired-learnt": Advice(
        "The origin states no lifetime, and the one that was learnt had ended",
        "None needed if the page changes often. Otherwise raise `learn_ttl` or `max_outdated`",
    ),
    "expired-cookie": Advice(
        "The request has `Cookie`, so only the origin's own lifetime counts, and that had ended",
        "Send a longer `max-age`, but only if anyone may see the page. Or name the cookie in"
        " `ignore_cookies`, and set a rule's `force_ttl`",
    ),
    "expired-status": Advice(
        "Its lifetime had ended, and its status is not 200 or has a `status_ttl`",
        "Send a longer `max-age`, or set `status_ttl`",
    ),
    "expired-forced": Advice("A rule's `force_ttl` had ended", "Raise that `force_ttl`"),
    "expired-guess": Advice(
        "The origin states no lifetime, and the one guessed from `Last-Modified` had ended",
        "Send `max-age`, or set `default_ttl`",
    ),
    "never-fresh": Advice(
        "The response says `no-cache` or `max-age=0`, so each request revalidates it",
        "Send a `max-age` above 0, or set a rule's `force_ttl`",
    ),
    "no-lifetime": Advice(
        "The origin states no lifetime, so each request revalidates the response",
        "Send `max-age`, or set `default_ttl`",
    ),
    "reload": Advice("The client asked for a reload", "Turn `honor_reload` off"),
    "soft-purge": Advice("A soft purge had expired it", "None needed"),
    # This one was not.
    "origin-error": Advice("The origin answered with a 5xx, or not at all", "See the origin's log"),
}
_EXPIRED = {
    Basis.FORCED: "expired-forced",
    Basis.BY_STATUS: "expired-status",
    Basis.STATED: "expired",
    Basis.DEFAULT: "expired-default",
    Basis.GUESSED: "expired-guess",
    Basis.NONE: "no-lifetime",
}


def advice_for(why: str, in_objects: bool) -> Advice:
    """`in_objects`: the budget is `max_objects`, which no one body can exceed."""
    cause, cure = ADVICE[why]
    if in_objects:
        cure = cure.replace(" or `max_size`", "").replace("`max_size`", "`max_objects`")
    return Advice(cause, cure)


def why_expired(stored: Stored, request: Request, rule: Rule, reload: bool, purged: bool) -> str:
    if reload or purged:
        return "reload" if reload else "soft-purge"
    if b"cookie" in request.fields:
        return "expired-cookie"
    basis = basis_of(stored, rule)
    if stored.status != 200 and not (basis is Basis.FORCED and stored.lifetime == rule.force_ttl):
        return "expired-status"  # nothing is learnt for it, and `force_ttl` may not lengthen it
    if basis is Basis.DEFAULT and rule.learns:
        return "expired-learnt"
    return "never-fresh" if basis is Basis.STATED and not stored.lifetime else _EXPIRED[basis]


def why_unstored(reason: Reason, status: int) -> str:
    return "origin-error" if status >= 500 else reason
