"""A worker's learners, one for each site and kind of response, kept in step with the others'."""

import asyncio
from contextlib import suppress
from time import time

from hedgecache.policy.lifetimes import Learner, Limits
from hedgecache.proxy.cache.cache import Cache
from hedgecache.settings.schema import Rule
from hedgecache.settings.values import listed
from hedgecache.store import accounts
from hedgecache.store.link import StoreError

_IF_IT_WERE_ON = 180
"""Without `learn_ttl`, evidence is gathered as if that were so many times `default_ttl`."""


def limits_of(rule: Rule) -> Limits:
    longest = rule.learn_ttl if rule.learns else rule.default_ttl * _IF_IT_WERE_ON
    return Limits(rule.default_ttl, longest, rule.max_outdated / 100)


def account_name(rule: Rule, page: bool) -> bytes:
    """Cheap static files must not earn the credit that pages spend."""
    kind = "pages" if page else "files"
    hosts = ",".join(listed(rule.host))
    return f"{kind} {limits_of(rule).longest:g} {rule.max_outdated:g} {hosts}".encode()


class Sites:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._learners: dict[tuple[object, ...], Learner] = {}
        self._sharing: dict[Learner, asyncio.Task[None]] = {}
        self._reported: dict[Learner, int] = {}

    def learner(self, rule: Rule, page: bool) -> Learner:
        """Whatever the caller tells it is soon shared."""
        site = (page, rule.host, rule.default_ttl, rule.learn_ttl, rule.max_outdated)
        if (learner := self._learners.get(site)) is None:
            learner = self._learners[site] = Learner(limits_of(rule))
        if learner not in self._sharing:
            job = self._share(account_name(rule, page), learner)
            self._sharing[learner] = asyncio.create_task(job)
        return learner

    async def _share(self, name: bytes, learner: Learner) -> None:
        """At once after a quiet spell, in which the others may have learnt something."""
        member, told = self._cache.members[0], None
        try:
            while told != learner.account:
                outdated = round(learner.outdated * 1000)
                news = outdated - self._reported.get(learner, 0)
                self._cache.counters.add("outdated_thousandths", "", news)
                self._reported[learner], learner.workers = outdated, member.workers
                with suppress(StoreError):
                    told = await accounts.share(member.partition, name, learner, time())
                await asyncio.sleep(min(1, max(0.02, learner.limits.default_ttl / 8)))
        finally:
            del self._sharing[learner]
