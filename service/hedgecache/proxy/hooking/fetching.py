"""`on_fetch`: a response is judged on its headers as they came, and stored with them as edited."""

from hedgecache.hooks._loading import Hook
from hedgecache.hooks._messages import Request, end_response, view_response
from hedgecache.proxy.fill.fetch import Renewal
from hedgecache.proxy.hooking.calling import Caller
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.semantics.fields import Fields, index, parse_lines, render, tokens
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.storing import MAX_TAGS, Storable, assess, stored_lines
from hedgecache.semantics.tags import tags_of

_FRESHNESS = frozenset((b"cache-control", b"cdn-cache-control", b"surrogate-control", b"expires"))
_VALIDATORS = (b"etag", b"last-modified")


async def review(
    caller: Caller,
    hook: Hook,
    seen: Request,
    request: Exchange,
    response: OriginResponse,
    renewal: Renewal | None,
) -> Storable | Reason:
    rule, status, came = request.route.rule, response.status, response.headers

    def judge(fields: Fields, ttl: float | None = None) -> Storable | Reason:
        return assess(request, rule, status, came, fields, response.sent, response.received, ttl)

    terms = judge(fields := response.fields)
    if status in (206, 304):  # for this client alone, and never stored
        return terms
    if renewal is not None and _is_our_own_word(terms, renewal):
        fields = {name: fields[name] for name in fields.keys() - _FRESHNESS}
        if renewal.stored.cookie_lifetime is not None:
            fields[b"cache-control"] = b"no-cache"
        terms = judge(fields)
    lifetime = 0 if isinstance(terms, Reason) else terms.stored.lifetime
    shown = view_response(status, before := render(came), lifetime)
    try:
        lines, ttl = await caller.wait(hook, end_response, (seen, shown))
    except BaseException:
        response.close()
        raise
    if ttl is not None:
        terms = judge(fields, ttl)
    if lines == before:
        return terms
    _edit(response, lines)
    if isinstance(terms, Reason):
        return terms
    terms.stored.lines = stored_lines(response.headers)
    terms.tags = tags_of(response.fields, rule.tag_headers)
    return Reason.TOO_MANY_TAGS if len(terms.tags) > MAX_TAGS else terms


def _is_our_own_word(terms: Storable | Reason, renewal: Renewal) -> bool:
    """A lifetime that the origin stated neither before nor now is one that the hook wrote."""
    stated = not isinstance(terms, Reason) and bool(terms.stored.cookie_lifetime)
    return stated and not renewal.stored.cookie_lifetime and _FRESHNESS.isdisjoint(renewal.said)


def _edit(response: OriginResponse, lines: bytes) -> None:
    """What tells variants apart stays, and so does what tells the editions of a sliced file."""
    came, headers = response.fields, parse_lines(lines)
    kept = tokens(index(headers).get(b"vary", b""))
    if lost := [name for name in tokens(came.get(b"vary", b"")) if name not in kept]:
        headers.append((b"Vary", b", ".join(lost)))
    edited = {name: value for name, value in index(headers).items() if name not in _VALIDATORS}
    response.headers, response.fields = headers, came | edited
