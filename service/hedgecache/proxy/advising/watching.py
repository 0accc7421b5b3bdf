"""Watches what the origin answers to requests with unknown cookies and parameters.

It changes no response, holds none back, and sends no request.
"""

import re
from collections.abc import Callable, Iterator
from functools import partial
from time import time

from hedgecache.proxy.advising.budget import Budget
from hedgecache.proxy.advising.comparing import Comparer, Sample, Sighting, Trial
from hedgecache.proxy.advising.digests import Digest, Tap
from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.delivery import Delivery
from hedgecache.proxy.messages.body import Stream
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Response
from hedgecache.proxy.routing.cookies import role_of
from hedgecache.proxy.routing.router import Router
from hedgecache.semantics.claims import REPEAT_TARGET
from hedgecache.semantics.codings import is_page
from hedgecache.semantics.cookies import name_of, split_cookies
from hedgecache.semantics.fields import index, tokens
from hedgecache.semantics.keys import Vary
from hedgecache.semantics.ledger import ELSEWHERE, Group, Ledger, Place
from hedgecache.semantics.names import ODD, Name, is_sensitive, name_in
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.reuse import is_trouble
from hedgecache.semantics.storing import assess
from hedgecache.semantics.urls import QUERY
from hedgecache.settings.rules import Site
from hedgecache.settings.values import listed

_MOST_COOKIES, _MOST_PARAMETERS, _LONGEST = 32, 8, 2048
_SET_COOKIE = re.compile(rb"(?im)^set-cookie:\s*([^=;\s]*)").findall
_PLAIN_PLACE = re.compile(rb"([a-z\d.-]{1,100})(?::\d+)? (?!.*/[/.])(/[\w/.~-]{0,100})").fullmatch
_DROPPED: Group = frozenset([("parameter", ODD, "")])
_NOT_COMPARED = (b"cookie", b"accept-encoding")


class Watcher:
    def __init__(self, cache: Cache | None) -> None:
        self._ledger, self._budget = Ledger(), Budget()
        self._in_use = False
        """Until an unknown name has come, no answer is wanted as a twin's."""
        if cache is not None:
            self._comparer = Comparer(cache, self._ledger, self._budget)

    def report(self) -> Ledger:
        return Ledger.total((self._ledger, self._comparer.pending()))

    def watch(self, request: Exchange, response: Response, delivery: Delivery) -> Response:
        if not response.origin_status:
            return response
        if sets := response.head.lines.lower().find(b"set-cookie:") >= 0:
            site = site_name(request.route.resolved.group)
            for name in _SET_COOKIE(response.head.lines):
                self._ledger.record(name_in("cookie", name + b"=", site)).set_by_origin = True
        if not (self._in_use or b"cookie" in request.fields or QUERY in request.target):
            return response
        if not _is_comparable(request, response) or not self._budget.left:
            return response
        with self._budget:
            if (done := self._plan(request, response, delivery.steps.router)) is None:
                return response
            sets = sets and not request.route.rule.store_set_cookie
            digest = Digest(response.head, request.target.partition(b"?")[2], sets)
            whole = response.body.whole
            if whole is None and digest.wants_body and not digest.failed:
                tap = Tap(response, digest, self._budget, done)
                return response.changed(response.head, tap)
            digest.feed(whole or b"")
            done(digest.result())
        return response

    def _plan(
        self, request: Exchange, response: Response, router: Router
    ) -> Callable[[bytes | None], None] | None:
        """What to do with the response's digest, if that is of any use."""
        rule, vary = request.route.rule, tokens(response.head.fields.get(b"vary", b""))
        sent = list(filter(None, split_cookies(request.fields.get(b"cookie", b""))))
        if len(sent) > _MOST_COOKIES * 4:
            return None
        roles = {cookie: role_of(rule, name_of(cookie)) for cookie in sent}
        unknown = [cookie for cookie in sent if roles[cookie] in ("other", "credential")]
        if "bypass" in roles.values() or len(unknown) > _MOST_COOKIES:
            return None
        if response.entry is not None and b"cookie" not in vary:
            unknown = []  # it is stored for all, so they cost nothing, and it has no twin
        query = request.route.clean_target(request.target).partition(b"?")[2]
        site = site_name(request.route.resolved.group)
        parameters = {name_in("parameter", part, site) for part in query.split(b"&") if part}
        cookies = frozenset(name_in("cookie", cookie, site) for cookie in unknown)
        if len(parameters) > _MOST_PARAMETERS:
            return None
        for name in cookies | parameters:
            self._ledger.record(name).requests += 1
            self._in_use = self._in_use or not is_sensitive(name[1])
        named = tuple(sorted({name for name in vary if name not in _NOT_COMPARED}))
        twins = [
            (names, twin)
            for names in self._removals(cookies, parameters)
            if (twin := _twin(request, names, named, router))
        ]
        if cookies and not twins:
            return None
        return partial(self._seen, request, response, named, twins, bool(cookies))

    def _removals(self, cookies: Group, parameters: set[Name]) -> Iterator[Group]:
        """All cookies go, since any would keep the twin from the cache. A parameter may stay."""
        open_ = frozenset(name for name in parameters if not self._ledger.rules_out(name))
        for some in {frozenset(), open_, *(frozenset((name,)) for name in open_)}:
            if not all(map(self._ledger.rules_out, cookies | some)):
                yield cookies | some

    def _seen(
        self,
        request: Exchange,
        response: Response,
        vary: Vary,
        twins: list[tuple[Group, Exchange]],
        has_cookies: bool,
        digest: bytes | None,
    ) -> None:
        head, route, now = response.head, request.route, time()
        if digest and not has_cookies:
            stored = response.entry.stored if response.entry else None
            born, lifetime = (stored.born, stored.lifetime) if stored else (now, 0)
            sample = Sample(digest, born, born + lifetime, lifetime > 0)
            self._comparer.remember(self._comparer.name_of(request, vary), sample)
        if not twins:
            return
        terms = assess(twins[0][1], route.rule, head.status, head.headers, head.fields, now, now)
        shared = not isinstance(terms, Reason) and terms.stored.lifetime > 0
        is_file = head.status == 200 and not is_page(head.fields.get(b"content-type", b""))
        # Under a rule with lists of its own, a name added at the top would change nothing.
        given = [route.resolved.group.rules[i].model_fields_set for i in route.resolved.stack]
        inherits = {"ignore_cookies", "drop_params"}.isdisjoint(set().union(*given))
        proves = shared and inherits and head.status == 200 and not is_file
        names = frozenset[Name]().union(*(names for names, _ in twins))
        cookies = frozenset(name for name in names if name[0] == "cookie")
        doubts: dict[Name, Group] = {}
        if head.status < 400:
            doubts = dict.fromkeys(names - cookies, frozenset())
            if not is_file and not (shared and digest):
                doubts |= {name: cookies - {name} for name in cookies}
        sighting = Sighting(_place(request), digest, now, proves, is_file, doubts)
        if digest is None:
            self._comparer.give_up(sighting)
            return
        # A bypass kept the parameters that are dropped from its twin, and they may be to blame.
        kept = route.clean_target(request.target) != request.target
        for names, twin in twins:
            self._comparer.begin(Trial(sighting, names | _DROPPED if kept else names), twin, vary)


def site_name(group: object) -> str:
    """By its hosts, since a reload may change its number."""
    return ", ".join(listed(group.hosts)) if isinstance(group, Site) else ""


def _is_comparable(request: Exchange, response: Response) -> bool:
    status = response.head.status
    return (
        request.method == b"GET"
        and request.bypass in (None, Reason.BYPASS_COOKIE)
        and response.outcome in ("miss", "bypass")
        and not (status in (206, 304) or is_trouble(status) or request.source or request.reads_only)
        and not (response.entry and response.entry.slice_size)
        and not (isinstance(response.body, Stream) and response.body.stop is not None)
        and b"authorization" not in request.fields
        and len(request.target) <= _LONGEST
    )


def _twin(request: Exchange, names: Group, vary: Vary, router: Router) -> Exchange | None:
    """The request without these names. It keeps only what is needed to look it up."""
    rule, (path, _, query) = request.route.rule, request.target.partition(b"?")
    site = site_name(request.route.resolved.group)
    kept = [part for part in query.split(b"&") if name_in("parameter", part, site) not in names]
    target = path + b"?" + b"&".join(kept) if any(kept) else path
    headers = [h for h in request.headers if h[0].lower() not in (b"cookie", *REPEAT_TARGET)]
    if rule.key_cookies:
        sent = split_cookies(index(request.headers).get(b"cookie", b""))
        keyed = [cookie for cookie in sent if role_of(rule, name_of(cookie)) == "key"]
        headers += [(b"Cookie", b"; ".join(keyed))] * bool(keyed)
    twin = Exchange(
        b"GET", target, headers, index(headers), request.host, request.scheme, request.peer
    )
    router.route(twin)
    twin.fields = {n: twin.fields[n] for n in (*vary, b"accept-encoding") if n in twin.fields}
    twin.headers, twin.edits = [], None
    too_long = sum(map(len, twin.fields.values())) > _LONGEST
    return None if twin.bypass or twin.answer or too_long else twin


def _place(request: Exchange) -> Place:
    plain = _PLAIN_PLACE(request.host + b" " + request.target.partition(b"?")[0])
    return (plain[1].decode(), plain[2].decode()) if plain else ELSEWHERE
