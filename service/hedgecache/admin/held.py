"""What the cache holds for a request, and what it has learnt of that page, in words."""

import time
from collections.abc import Sequence
from dataclasses import replace
from math import expm1

from hedgecache.policy.lifetimes import Evidence, Learner, Verdict
from hedgecache.proxy.learning.sites import account_name, limits_of
from hedgecache.proxy.learning.watching import evidence_of
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.semantics.keys import vary_of
from hedgecache.semantics.reuse import Use, decide
from hedgecache.store import accounts
from hedgecache.store.entry import Entry, decode
from hedgecache.store.link import StoreError
from hedgecache.store.partition import Partition, partition_of

_USES = {Use.FRESH: "a hit", Use.NONE: "not for this request"}
# Each worker keeps its own bill for a copy, and we see none of those.
_VERDICTS = {
    Verdict.HIT: "beyond `default_ttl`, but a hit until it has spent its share of `max_outdated`",
    Verdict.REFRESH: "beyond `default_ttl`: it may be sent while it is fetched again",
    Verdict.WAIT: "beyond `default_ttl`, and fetched again while `max_outdated` is spent",
}


async def held(
    partitions: Sequence[Partition], key: bytes | None, request: Exchange
) -> dict[str, list[str]]:
    """Lines by their headings. Without a `key`, it goes by what the URL's entries vary on."""
    rule, now, learner = request.route.rule, time.time(), None
    try:
        entry = await _read(partitions[partition_of(request.target, len(partitions))], key, request)
        if entry is None:
            return {"cache": ["no entry now"]}
        if (copy := evidence_of(entry)) and rule.default_ttl and not entry.purged:
            await partitions[0].connect()
            _, account = await accounts.read(partitions[0], account_name(rule, entry.evidence[0]))
            learner = Learner(limits_of(rule))
            learner.account = account or learner.account
            learner.account.age(now, learner.limits.longest)
    except StoreError as error:
        return {"cache": [f"unknown: Redis: {error}"]}

    use, age = decide(entry.stored, request.fields, rule, now), max(0, now - entry.stored.born)
    if request.amend is not None:  # without evidence, so that the chain's learning stays out of it
        use = request.amend(request, replace(entry, evidence=()), use, now)
    state, facts = _USES.get(use, "stale"), {}
    if copy and learner:
        facts["learnt"] = _learnt(copy, learner, age, rule.learns)
        if rule.learns and use in (Use.STALE, Use.EXPIRED) and age < learner.limit(copy):
            state = _VERDICTS[learner.judge(entry.key, copy, now)]
    return facts | {"cache": [f"an entry {age:.0f} s old, which is {state}"]}


async def _read(partition: Partition, key: bytes | None, request: Exchange) -> Entry | None:
    await partition.connect()
    key = key or request.key(vary_of(await partition.any_variant(request.url) or request.url))
    epoch, value = await partition.epoch(), await partition.get(key)
    return decode(key, value, time.time()) if epoch and value and value.startswith(epoch) else None


def _learnt(copy: Evidence, learner: Learner, age: float, learns: bool) -> list[str]:
    changes = f"{round(copy.changes, 1):g}"  # old ones count for less
    return [
        f"{changes} change{'s' * (changes != '1')} seen in {span(copy.watched)} of watching",
        f"a chance of {-expm1(-age * learner.rate(copy)):.1%} that the entry is out of date now",
        f"it may reach an age of {span(learner.limit(copy))}"
        if learns
        else "none of this is used, since `learn_ttl` is off",
    ]


def span(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{round(seconds / length, 1):g} {unit}"
    return f"{round(seconds, 1):g} s"
