"""What the origin sees is in the key, and other caches are told what is in the key.

These stages come after all edits, and each adds its mark to the request's `url`.
"""

from operator import attrgetter

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.head import Head
from hedgecache.proxy.messages.response import Response
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.semantics.claims import claims
from hedgecache.semantics.cookies import key_part, split_cookies
from hedgecache.semantics.directives import made_private
from hedgecache.semantics.fields import render, tokens
from hedgecache.semantics.globs import header_matcher
from hedgecache.semantics.keys import digest, url_key
from hedgecache.semantics.reuse import identity
from hedgecache.settings.resolving import conditions_of

_NO_VALUES = digest(b"")
_ASKS = attrgetter(
    *("origin", "origin_server_name", "preserve_host", "try_public_origin", "rewrite"),
    *("set_request_headers", "remove_request_headers"),
)
_VARY = frozenset((b"vary",))
_FOR_SHARED_CACHES = (b"cache-control", b"cdn-cache-control", b"surrogate-control")


def by_url(_: Route) -> Stage:
    def stage(request: Exchange) -> None:
        request.url = url_key(request)
        if said := claims(request, request.trusted):
            request.url += digest(render(said))
            request.varies = tuple(name for name, _ in said)

    return stage


def by_settings(route: Route) -> Stage | None:
    """Also for a request with none of those values, since an unmarked entry may be anyone's."""
    rule, keyed = route.rule, header_matcher(route.rule.key_headers)
    named = [name.encode() for name in rule.key_headers if "*" not in name]
    varies = (*named, *[b"cookie"] * bool(rule.key_cookies))

    def stage(request: Exchange) -> None:
        names = sorted(filter(keyed, request.fields))
        values = render([(name, request.fields[name]) for name in names]) if names else b""
        if rule.key_cookies and request.edits and (sent := request.edits.get(b"cookie")):
            values += key_part(split_cookies(sent), rule.key_cookies)
        request.url += digest(values) if values else _NO_VALUES
        request.varies += varies
        request.private = any(name not in named for name in names)

    return stage if rule.key_cookies or rule.key_headers else None


def by_rule(route: Route) -> Stage | None:
    """The method or a dropped parameter may have chosen a rule that asks something else."""
    rule, mark = route.rule, b""
    if not conditions_of(rule).by_path_alone:
        stars = rule.rewrite and route.resolved.stars["rewrite"]
        mark = digest(repr((_ASKS(rule), stars)).encode())

    def stage(request: Exchange) -> None:
        request.url += mark
        # What the origin called private is for those alone who are as anonymous as its fetch was.
        if rule.force_cache and not request.reads_only and not identity(request.fields):
            request.url += b"#anonymous"

    return stage if mark or rule.force_cache else None


def declare(request: Exchange, response: Response, _: object) -> Response:
    """A cache in front of us must keep apart all that we do."""
    if request.private:
        control = made_private(response.head.fields.get(b"cache-control", b""))
        response = response.edited(_FOR_SHARED_CACHES, [(b"Cache-Control", control)])
    if not request.varies:
        return response
    head, names = response.head, [name.title() for name in request.varies]
    if not head.has_any(_VARY):  # which spares a parse
        lines = b"%bVary: %b\r\n" % (head.lines, b", ".join(names))
        return response.changed(Head(head.status, lines, head.length, head.phrase))
    said = set(tokens(vary := head.fields[b"vary"]))
    names = [name for name in names if name.lower() not in said and b"*" not in said]
    return response.edited(_VARY, [(b"Vary", b", ".join([vary, *names] if vary else names))])
