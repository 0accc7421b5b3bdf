"""Learning how long a copy may be kept, where the origin does not say. docs/lifetimes.md explains.

A refetch shows whether a page has changed. That gives each page a rate of change, and so each hit
a chance of being out of date. Requests earn credit, and each hit beyond `default_ttl` spends its
chance. A copy is fetched again when it has spent its share. That refetch then settles the bill: a
refund if nothing had changed, and the likely true cost if something had.

Every time here is a multiple of the settings, so a replay at any speed behaves the same.
"""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass, replace
from enum import Enum, auto
from math import exp, expm1, log, sqrt
from typing import NamedTuple

MEMORY = 28
"""Evidence halves in so many times the longest lifetime, and its entry is kept for as long."""
_LONGEST_GAP = 4
"""One change in a longer gap may stand for many, so it counts as no longer than this."""
_FIRST_GUESS = 1 / 6
"""Until more is known, a page is taken to change in this share of the longest lifetime."""
_EARNED = 0.8
"""Of the allowed share. The rest is a margin, since the cost is only estimated."""
_FIRST_CREDIT, _LEAST_CEILING = 1000, 5000
"""What so many requests would earn."""
_SHARES, _PER_FETCH = 64, 0.3
"""A copy's share of the credit is one in this many, and less the more copies there are."""
_SLIGHT = 2
"""With full credit, a chance of up to this many times the allowed share is taken in any case."""
_MOST_RISK = 0.25
_STREAK = 3
"""A page that has changed so often in a row differs on every render."""
_MOST_BILLS = 50_000


class Limits(NamedTuple):
    default_ttl: float
    longest: float
    share: float
    """Of the answers, that may be out of date."""


class Evidence(NamedTuple):
    """What a copy knows of its page. It is stored with the entry."""

    born: float
    digest: bytes
    changes: float = 0.0
    watched: float = 0.0
    streak: int = 0
    before: float = 0.0
    """When the copy was born that this one was compared with."""


class Verdict(Enum):
    HIT = auto()
    REFRESH = auto()
    """Send it, and fetch it again in the background."""
    WAIT = auto()


@dataclass(slots=True)
class Account:
    """What a site's pages have in common. Workers add theirs up."""

    at: float = 0.0
    credit: float = 0.0
    changes: float = 0.0
    watched: float = 0.0
    requests: float = 0.0
    fetches: float = 0.0

    def age(self, now: float, longest: float) -> None:
        if now > self.at:
            slow = 0.5 ** ((now - self.at) / (MEMORY * longest))
            quick, self.at = exp((self.at - now) / longest), now
            self.changes, self.watched = self.changes * slow, self.watched * slow
            self.requests, self.fetches = self.requests * quick, self.fetches * quick


@dataclass(slots=True)
class _Bill:
    copy: Evidence
    rate: float
    spent: float = 0.0


class Learner:
    """One worker's view of one site."""

    def __init__(self, limits: Limits) -> None:
        self.limits, self.workers = limits, 1
        self.account = Account(credit=_FIRST_CREDIT * limits.share)
        self.outdated = 0.0
        """How many of this worker's answers it has made out of date, as far as it can tell."""
        self._shared = replace(self.account)
        self._bills: OrderedDict[Hashable, _Bill] = OrderedDict()

    def fresh_hit(self, key: Hashable, copy: Evidence, now: float) -> None:
        """A hit within `default_ttl`."""
        self._earn(now)
        self._settle(key, copy)

    def judge(self, key: Hashable, copy: Evidence, now: float) -> Verdict:
        """For a request beyond `default_ttl`. Unless it must wait, it is taken to be served."""
        self.account.age(now, self.limits.longest)
        self._settle(key, copy)
        bill, age = self._bills.get(key) or _Bill(copy, 0), now - copy.born
        bill.rate = self.rate(copy)
        risk, allowance = -expm1(-age * bill.rate), self._allowance()
        # The other workers are taken to have served it as often as this one.
        hit = (bill.spent + risk / 2) * self.workers + risk / 2 < allowance or risk < self._slight()
        if age >= self.limit(copy) or not (hit or risk * 2 < allowance):
            return Verdict.WAIT
        self._earn(now)
        self._pay(risk)
        bill.spent += risk
        self._bills[key] = bill
        if len(self._bills) > _MOST_BILLS:
            self._bills.popitem(last=False)
        return Verdict.HIT if hit else Verdict.REFRESH

    def fetched(
        self,
        key: Hashable,
        old: Evidence | None,
        digest: bytes,
        now: float,
        purged: bool = False,
        unmodified: float = 0.0,
    ) -> Evidence:
        """The new copy's evidence. `unmodified` is the time since its `Last-Modified`."""
        account, longest = self.account, self.limits.longest
        self._earn(now)
        account.fetches += 1
        if old is None or not 0 < now - old.born < MEMORY * longest:
            return Evidence(now, digest, watched=max(0, min(unmodified, _LONGEST_GAP * longest)))
        if purged:  # the change was announced, so no answer was out of date
            self._settle(key, old._replace(born=now))
            return old._replace(born=now, digest=digest, before=0.0)
        gap, changed = now - old.born, digest != old.digest
        kept = 0.5 ** (gap / (MEMORY * longest))
        watched = min(gap, _LONGEST_GAP * longest) / (1 + changed)
        weight = 1 / (1 + old.changes) ** 2  # a restless page says little of the others
        account.changes += changed * weight
        account.watched += watched * weight
        record = old.changes * kept + changed, old.watched * kept + watched
        new = Evidence(now, digest, *record, (old.streak + 1) * changed, old.born)
        self._settle(key, new)
        return new

    def rate(self, copy: Evidence) -> float:
        """Changes a second. A page that has had none goes by the site's."""
        account, limits = self.account, self.limits
        usual = (account.watched + _FIRST_GUESS * limits.longest) / (account.changes + 1)
        own = copy.changes / (copy.watched + limits.default_ttl)
        return max((copy.changes + 1) / (copy.watched + usual), own / 2)

    def limit(self, copy: Evidence) -> float:
        """The age that it may reach if there is credit enough."""
        if copy.streak >= _STREAK:
            return self.limits.default_ttl
        likely = -log(1 - _MOST_RISK) / self.rate(copy)
        return max(self.limits.default_ttl, min(self.limits.longest, likely))

    def lifetime(self, key: Hashable, copy: Evidence, now: float) -> float:
        """The age that it will reach at this pace. Its bill grows with the square of that."""
        spent, age = (
            self._bills[key].spent * self.workers if key in self._bills else 0,
            now - copy.born,
        )
        reach = age * sqrt(self._allowance() / spent) if spent else self.limits.longest
        return max(age, min(self.limit(copy), max(reach, self._slight() / self.rate(copy))))

    def merged(self, theirs: Account | None, now: float) -> Account:
        """The shared account, with what this worker has added since it last `adopt`ed one."""
        ours, base = replace(self.account), self._shared
        theirs = replace(theirs or base)
        now = max(now, ours.at, theirs.at)
        for account in (ours, base, theirs):
            account.age(now, self.limits.longest)
        for name in ("credit", "changes", "watched", "requests", "fetches"):
            total = getattr(theirs, name) + getattr(ours, name) - getattr(base, name)
            setattr(theirs, name, total if name == "credit" else max(0.0, total))
        theirs.credit = min(theirs.credit, self._ceiling(theirs))
        return theirs

    def adopt(self, shared: Account, given: Account) -> None:
        """`shared` holds this worker's account as it was `given`. What came since is kept."""
        same, self._shared = self.account == given, given
        self.account = replace(shared) if same else self.merged(shared, shared.at)
        self._shared = replace(shared)

    def _allowance(self) -> float:
        return max(0, self.account.credit) / (_SHARES + _PER_FETCH * self.account.fetches)

    def _slight(self) -> float:
        return _SLIGHT * self.limits.share * self.account.credit / self._ceiling(self.account)

    def _ceiling(self, account: Account) -> float:
        return self.limits.share * max(_LEAST_CEILING, account.requests)

    def _earn(self, now: float) -> None:
        account = self.account
        account.age(now, self.limits.longest)
        account.requests += 1
        account.credit = min(account.credit + _EARNED * self.limits.share, self._ceiling(account))

    def _pay(self, cost: float) -> None:
        self.account.credit -= cost
        self.outdated += cost

    def _settle(self, key: Hashable, new: Evidence) -> None:
        """Once a later copy is seen, whichever worker fetched it."""
        bill = self._bills.get(key)
        if bill is None or bill.copy.born >= new.born:
            return
        del self._bills[key]
        if new.digest == bill.copy.digest:
            self._pay(-bill.spent)
        elif new.before == bill.copy.born:  # each chance, given that it changed before the refetch
            self._pay(bill.spent / -expm1((new.before - new.born) * bill.rate) - bill.spent)
