"""Which rule serves a request."""

import re
from functools import lru_cache
from itertools import groupby
from urllib.parse import unquote_to_bytes

from hedgecache.memo import Memo
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.routing.route import RequestChain, Route
from hedgecache.semantics.fields import tokens
from hedgecache.semantics.globs import chooser, matcher
from hedgecache.semantics.matching import Table, host_name
from hedgecache.semantics.purges import METHODS
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.senders import Networks
from hedgecache.semantics.urls import normal_host, normal_path, split_url
from hedgecache.settings.resolving import Resolved, conditions_of
from hedgecache.settings.schema import Settings
from hedgecache.settings.values import listed

_PLAIN_CONNECTION = (b"keep-alive", b"close", b"Keep-Alive")
_ODD_PATH = re.compile(rb"[%;\\]|/[/.]")
_FORWARDED = re.compile(rb'(?:^|;)\s*(host|proto)="?([^;"]*)', re.IGNORECASE)


class Router:
    def __init__(self, settings: Settings, chain: RequestChain = ()) -> None:
        """Without a chain, it can only `match`."""
        self._chain = chain
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self.settings, self.resolved = settings, settings.resolved()
        self._sites: list[list[Resolved]] = [
            [*g] for _, g in groupby(self.resolved, lambda r: r.site)
        ]
        hosts = [listed(site[-1].rule.host) for site in self._sites]
        self._site_numbers = [0, *[number for number, each in enumerate(hosts) for _ in each]]
        self._by_host = chooser([host for each in hosts for host in each])
        # Rules are compiled when a host first needs them, so many sites cost no request anything.
        self._routes: dict[int, Route] = {}
        self._tables: dict[tuple[int, ...], tuple[Table, list[Route]]] = {}
        self._of_host = Memo(self._compile, 8192, 300)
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
        route, ambiguous = self.match(request.host, request.target, request.method)
        request.route, request.bypass = route, request.bypass or ambiguous
        for stage in route.get_stages if request.method == b"GET" else route.stages:
            if stage(request):
                break

    def answers_itself(self, request: Exchange) -> bool:
        return request.method in METHODS and bool(self.purgers)

    def match(
        self, host: bytes, target: bytes, method: bytes = b"GET"
    ) -> tuple[Route, Reason | None]:
        table, routes = self._of_host[host]
        if len(routes) == 1:
            return routes[0], None
        path, _, query = target.partition(b"?")
        if not _ODD_PATH.search(path):
            return routes[table.first(method, path, query)], None
        # `/static/../account` is under one rule or another, depending on the origin's reading.
        number = table.first(method, normal_path(path), query)
        plain = number == table.first(method, unquote_to_bytes(path), query)
        return routes[number], None if plain else Reason.AMBIGUOUS_PATH

    def possible(self, host: bytes, target: bytes | None) -> list[Route]:
        """The routes that may have stored that path, or any. With no host, those of all sites."""
        if not host:
            return [*map(self._route, self.resolved)]
        table, routes = self._of_host[host]
        if target is None:
            return routes
        return [routes[number] for number in table.possible(normal_path(target.partition(b"?")[0]))]

    def site_of(self, host: bytes, page: Exchange) -> bytes | None:
        """The public host for one that a page names, if it is ours."""
        if host == page.host or (host, b"/") in [
            split_url(o.encode()) for o in page.route.rule.origin
        ]:
            return page.host
        return host if any(route.rule.host != "*" for route in self._of_host[host][1]) else None

    def _compile(self, host: bytes) -> tuple[Table, list[Route]]:
        found = self._by_host(name := host_name(host))
        site = self._sites[self._site_numbers[found.lastindex or 0] if found else -1]
        chosen = [each for each in site if matcher(listed(each.rule.host))(name)]
        if (names := tuple(map(id, chosen))) not in self._tables:
            table = Table([conditions_of(each.rule) for each in chosen])
            self._tables[names] = table, [*map(self._route, chosen)]
        return self._tables[names]

    def _route(self, resolved: Resolved) -> Route:
        if id(resolved) not in self._routes:
            self._routes[id(resolved)] = Route(resolved, self.settings, self._chain)
        return self._routes[id(resolved)]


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
