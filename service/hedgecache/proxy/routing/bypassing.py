"""Which requests go past the cache, just as they came."""

from collections.abc import Callable
from urllib.parse import unquote_to_bytes

from hedgecache.memo import Memo
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.origin.logins import logs_in
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.semantics.globs import header_matcher, matcher
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.storing import SUSPECT, bypass_reason
from hedgecache.semantics.urls import QUERY
from hedgecache.settings.presets import preset_values

_MOST_NAMES = 200
_BY_VALUE = SUSPECT | {b"authorization"}
"""Whether these bypass depends on more than their names."""


def screen(route: Route) -> Stage:
    rule, header, param = route.rule, bypasses_header(route), matcher(route.rule.bypass_params)
    posts, headers, params = rule.cache_post, rule.bypass_headers, rule.bypass_params
    harmless: set[bytes] = set()  # names of headers, which spare most requests all that follows

    def stage(request: Exchange) -> None:
        plain = harmless and request.method == b"GET" and harmless.issuperset(request.fields)
        if plain and not (request.has_body or request.websocket or QUERY in request.target):
            return
        if request.websocket:
            request.bypass = Reason.UPGRADE
        elif reason := bypass_reason(request, posts) or route.bypass or request.bypass:
            request.bypass = reason
        elif request.has_body and request.method != b"POST":
            request.bypass = Reason.REQUEST_BODY
        elif headers and any(map(header, request.fields)):
            request.bypass = Reason.BYPASS_HEADER
        elif params and QUERY in request.target and any(map(param, param_names(request))):
            request.bypass = Reason.BYPASS_PARAM
        elif b"authorization" in request.fields and logs_in(request):
            request.bypass = Reason.AUTHORIZATION
        elif not plain and len(harmless) < _MOST_NAMES:
            harmless.update(n for n in request.fields if len(n) < 40 and n not in _BY_VALUE)

    return stage


def bypasses_header(route: Route) -> Callable[[bytes], bool]:
    """The operator's `key_headers` beat a preset's `bypass_headers`."""
    rule, preset = route.rule, preset_values(name) if (name := route.resolved.group.preset) else {}
    named = header_matcher(rule.bypass_headers)
    own, keyed = (
        header_matcher(tuple(set(getattr(rule, name)).difference(preset.get(name, ()))))
        for name in ("bypass_headers", "key_headers")
    )
    return Memo(lambda name: own(name) or (named(name) and not keyed(name)), 512, 100).__getitem__


def param_names(request: Exchange) -> list[bytes]:
    """As sent, and as PHP reads them."""
    names = [part.partition(b"=")[0] for part in request.target.partition(b"?")[2].split(b"&")]
    plain = [unquote_to_bytes(name.replace(b"+", b" ")).partition(b"[")[0] for name in names]
    return names + [name.lstrip().replace(b".", b"_").replace(b" ", b"_") for name in plain]
