"""Gathers evidence at each fetch, and lets a copy answer beyond `default_ttl` where it may."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import time

from xxhash import xxh3_64

from hedgecache.policy.lifetimes import MEMORY, Evidence, Verdict
from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.fill.fetch import Fetch, Processor
from hedgecache.proxy.fill.order import Seal
from hedgecache.proxy.learning.sites import Sites
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Response
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.semantics.codings import is_page
from hedgecache.semantics.fields import parse_date
from hedgecache.semantics.reuse import Use, is_trouble
from hedgecache.semantics.storing import Basis
from hedgecache.store.entry import Entry

LEARNT = "learnt"
"""The detail of `Cache-Status` for a hit beyond `default_ttl`."""


def evidence_of(entry: Entry | None) -> Evidence | None:
    """The first release may have renewed the entry, and carried this along unread."""
    if entry is None or not entry.evidence or entry.evidence[1] != entry.stored.born:
        return None
    return Evidence(*entry.evidence[1:7])


class Learning(Processor):
    def __init__(self, cache: Cache | None) -> None:
        if cache is not None:
            self._cache, self._sites, self._counters = cache, Sites(cache), cache.counters

    def extend(self, route: Route) -> Stage | None:
        return self._stage if route.rule.learns else None

    async def receive(self, fetch: Fetch) -> None:
        entry, rule, stored = fetch.entry, fetch.request.route.rule, fetch.entry.stored
        entry.evidence = ()
        if stored.status != 200:
            return self.lost(fetch.request, fetch.stale, fetch.response.status, stored.born)
        if fetch.terms.basis is not Basis.DEFAULT:
            return None
        fetch.seal = partial(self._seal, fetch.request, fetch.stale, fetch.seal, fetch.digest)
        if rule.learns:  # it may be as old as `learn_ttl` when the origin fails, and never older
            beyond = rule.learn_ttl - stored.lifetime
            stored.stale_while_revalidate = min(stored.stale_while_revalidate, beyond)
            said = b"stale-if-error" in stored.lines.lower()
            stored.stale_if_error, stored.stale_if_unreachable = (
                min(window, beyond) if said or not window else beyond
                for window in (stored.stale_if_error, stored.stale_if_unreachable)
            )
            kept = stored.born + MEMORY * rule.learn_ttl
            fetch.terms.useful_until = max(fetch.terms.useful_until, kept)
        return None

    def lost(self, request: Exchange, stale: Entry | None, status: int, now: float) -> None:
        """A new status is a change."""
        if stale and evidence_of(stale) and status != 200 and not is_trouble(status):
            self._compare(request, stale, stale.key, bool(stale.evidence[0]), b"", now, 0)
            if request.route.rule.learns:  # or it would answer again once there is credit
                self._cache.discard(self._cache.member(request.target), stale)

    def label(self, request: Exchange, response: Response, _: object) -> Response:
        entry, rule = response.entry, request.route.rule
        if not rule.learns or response.forward or not entry or not (copy := evidence_of(entry)):
            return response
        if (now := time()) - copy.born < entry.stored.lifetime or entry.purged:
            return response
        response = response.changed(response.head)
        response.detail, response.repeatable = LEARNT, False
        if response.outcome == "hit":
            learner = self._sites.learner(rule, entry.evidence[0])
            lifetime = learner.lifetime(entry.key, copy, now)
            response.entry = replace(entry, stored=replace(entry.stored, lifetime=lifetime))
        return response

    def _stage(self, request: Exchange) -> None:
        request.amend = self._amend

    def _amend(self, request: Exchange, entry: Entry, use: Use, now: float) -> Use:
        copy, rule = evidence_of(entry), request.route.rule
        if copy is None or entry.purged or use is Use.NONE or use is Use.RELOAD:
            return use
        learner = self._sites.learner(rule, entry.evidence[0])
        if use is Use.FRESH:
            learner.fresh_hit(entry.key, copy, now)
            return use
        verdict = learner.judge(entry.key, copy, now)
        if verdict is Verdict.HIT:
            self._counters.add("learnt_hits")
            return Use.FRESH
        if verdict is Verdict.REFRESH and entry.stored.may_be_stale:
            return Use.STALE
        return use if now - copy.born < rule.learn_ttl else Use.EXPIRED

    async def _seal(
        self,
        request: Exchange,
        stale: Entry | None,
        earlier: Seal | None,
        digest: Callable[[], bytes] | None,
        entry: Entry,
        pieces: list[bytes],
    ) -> tuple[Entry, list[bytes]]:
        old, fields, born = evidence_of(stale), entry.stored.fields(), entry.stored.born
        if entry.renews:
            seen = old.digest if old else entry.renews[1]
        else:
            seen = digest() if digest else _digest(pieces)
        unmodified = born - (parse_date(fields.get(b"last-modified")) or born)
        page = is_page(fields.get(b"content-type", b""))
        new = self._compare(request, stale, entry.key, page, seen, born, unmodified)
        entry.evidence = (page, *new)
        return await earlier(entry, pieces) if earlier else (entry, pieces)

    def _compare(
        self,
        request: Exchange,
        stale: Entry | None,
        key: bytes,
        page: bool,
        digest: bytes,
        now: float,
        unmodified: float,
    ) -> Evidence:
        learner, old = self._sites.learner(request.route.rule, page), evidence_of(stale)
        purged = stale is not None and stale.purged
        if old is not None and not purged:
            early = now - old.born < learner.limits.longest
            result = "changed" if digest != old.digest else "unchanged" if early else "too-old"
            self._counters.add("refetches", result)
        return learner.fetched(key, old, digest, now, purged, unmodified)


def _digest(pieces: list[bytes]) -> bytes:
    state = xxh3_64()
    for piece in pieces:
        state.update(piece)
    return state.digest()
