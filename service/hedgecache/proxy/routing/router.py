"""Which rule serves a request."""

import re
from functools import lru_cache
from urllib.parse import unquote_to_bytes

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.routing.route import RequestChain, Route
from hedgecache.semantics.fields import tokens
from hedgecache.semantics.globs import chooser
from hedgecache.semantics.purges import METHODS
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.senders import Networks
from hedgecache.semantics.urls import normal_host, normal_path, split_url
from hedgecache.settings.schema import Settings

_PLAIN_CONNECTION = (b"keep-alive", b"close", b"Keep-Alive")
_ODD_PATH = re.compile(rb"[%;\\]|/[/.]")
_PORT = re.compile(rb":\d+$")
_FORWARDED = re.compile(rb'(?:^|;)\s*(host|proto)="?([^;"]*)', re.IGNORECASE)


class Router:
    def __init__(self, settings: Settings, chain: RequestChain = ()) -> None:
        """Without a chain, it can only `match`."""
        self._chain = chain
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self.routes = [Route(rule, settings, self._chain) for rule in settings.resolved_rules()]
        self._only = self.routes[0] if len(self.routes) == 1 else None
        any_host = all(route.rule.host == "*" for route in self.routes)  # as in the presets
        self._by_path = chooser([route.rule.path for route in self.routes]) if any_host else None
        self.proxies, self.purgers = (
            Networks(settings.trusted_proxies),
            Networks(settings.purge_from),
        )
        self._trusts = lru_cache(1024)(self.proxies.hold) if settings.trusted_proxies else None

    def route(self, request: Exchange) -> None:
        """Runs the request chain. The fast path and the slow one both begin here."""
        plain = request.fields.get(b"connection", b"close") in _PLAIN_CONNECTION
        if not plain and not self.answers_itself(request):  # a purge may not hide who sent it
            for name in request.fields.keys() & tokens(request.fields[b"connection"]):
                request.edit(name, None)
        if self._trusts and self._trusts(request.peer):
            _believe_forwarded(request)
        route = self._only
        if route is None:
            route, ambiguous = self.match(request.host, request.target)
            request.bypass = request.bypass or ambiguous
        request.route = route
        for stage in route.stages:
            stage(request)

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
