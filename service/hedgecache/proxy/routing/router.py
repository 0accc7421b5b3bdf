"""Which rule and origin serve a request, and what its key is."""

import re
from functools import lru_cache
from urllib.parse import unquote_to_bytes

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.routing.route import Route
from hedgecache.semantics import esi
from hedgecache.semantics.claims import is_claim, news
from hedgecache.semantics.fields import index, render, tokens, without
from hedgecache.semantics.globs import chooser
from hedgecache.semantics.keys import digest, url_key
from hedgecache.semantics.purges import METHODS
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.senders import Networks
from hedgecache.semantics.storing import bypass_reason
from hedgecache.semantics.urls import normal_host, normal_path, split_url
from hedgecache.settings.schema import Settings

_PLAIN_CONNECTION = (b"keep-alive", b"close", b"Keep-Alive")
_ODD_PATH = re.compile(rb"[%;\\]|/[/.]")
_PORT = re.compile(rb":\d+$")
_FORWARDED = re.compile(rb'(?:^|;)\s*(host|proto)="?([^;"]*)', re.IGNORECASE)


class Router:
    def __init__(self, settings: Settings) -> None:
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self.routes = [
            Route(rule, settings.esi, settings.preset) for rule in settings.resolved_rules()
        ]
        self._only = self.routes[0] if len(self.routes) == 1 else None
        any_host = all(route.rule.host == "*" for route in self.routes)  # as in the presets
        self._by_path = chooser([route.rule.path for route in self.routes]) if any_host else None
        self.proxies, self.purgers = (
            Networks(settings.trusted_proxies),
            Networks(settings.purge_from),
        )
        self._trusts = lru_cache(1024)(self.proxies.hold) if settings.trusted_proxies else None

    def route(self, request: Exchange) -> None:
        """Afterwards the request holds just what the origin will see, and its key reflects it."""
        plain = request.fields.get(b"connection", b"close") in _PLAIN_CONNECTION
        if not plain and not self.answers_itself(request):  # a purge may not hide who sent it
            request.headers = without(request.headers, tokens(request.fields[b"connection"]))
            request.fields = index(request.headers)
        if self._trusts and self._trusts(request.peer):
            _believe_forwarded(request)
        route = self._only
        if route is None:
            route, request.bypass = self.match(request.host, request.target)
        request.route = route
        if request.websocket:
            request.bypass = Reason.UPGRADE
        else:
            request.bypass = bypass_reason(request) or route.bypass or request.bypass
            if request.has_body and not request.bypass:
                request.bypass = Reason.REQUEST_BODY
        if route.screens and not request.bypass:
            request.bypass = route.screen(request)
        if route.esi:
            request.sent_headers = request.headers
            esi.offer(request)
        cookies = b""
        if route.reads_cookies and not request.bypass and b"cookie" in request.fields:
            request.bypass, cookies = route.edit_cookies(request)
        if route.drops_params and not request.bypass:
            request.target = route.clean_target(request.target)
        request.url = url_key(request)
        if route.marks:
            request.url += route.mark(request, cookies)
        if route.esi:
            request.url += esi.MARK
        names = [name for name in request.fields if is_claim(name, request.trusted)]
        if route.esi:
            names.remove(b"surrogate-capability")  # which is our own
        if names and (said := news(request, names)):
            request.url += digest(render(said))

    def answers_itself(self, request: Exchange) -> bool:
        return request.method in METHODS and bool(self.purgers)

    def match(self, host: bytes, target: bytes) -> tuple[Route, Reason | None]:
        path = target.partition(b"?")[0]
        if not _ODD_PATH.search(path):
            return self._first(host, path), None
        # `/static/../account` is under one rule or another, depending on the origin's reading.
        route = self._first(host, normal_path(path))
        plain = route is self._first(host, unquote_to_bytes(path))
        return route, None if plain else Reason.AMBIGUOUS_PATH

    def site_of(self, host: bytes, page: Exchange) -> bytes | None:
        """The public host for one that a page names, if it is ours."""
        if host == page.host or (host, b"/") in [
            split_url(o.encode()) for o in page.route.rule.origin
        ]:
            return page.host
        name = _host_name(host)
        return host if any(r.rule.host != "*" and r.host(name) for r in self.routes) else None

    def _first(self, host: bytes, path: bytes) -> Route:
        if self._by_path and (found := self._by_path(path)) and found.lastindex:
            return self.routes[found.lastindex - 1]
        host = _host_name(host)
        for route in self.routes:
            if route.host(host) and route.path(path):
                break
        return route


def _host_name(host: bytes) -> bytes:
    return _PORT.sub(b"", host).rstrip(b".")


def _believe_forwarded(request: Exchange) -> None:
    """The last value is the one that the trusted peer wrote itself."""

    def last(name: bytes) -> bytes:
        return request.fields.get(name, b"").rpartition(b",")[2].strip()

    request.trusted = True
    said = {name.lower(): value for name, value in _FORWARDED.findall(last(b"forwarded"))}
    scheme = (last(b"x-forwarded-proto") or said.get(b"proto", b"")).lower()
    if scheme in (b"http", b"https"):
        request.scheme = scheme
    host = last(b"x-forwarded-host") or said.get(b"host") or request.host
    request.host = normal_host(host, request.scheme) or request.host
