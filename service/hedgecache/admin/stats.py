"""A node's figures, put together from its workers' reports. `/stats` and `/metrics` show these."""

import time
from importlib.metadata import version
from typing import Any

from hedgecache.admin.trouble import trouble
from hedgecache.metrics import (
    BUCKETS,
    CAUSES,
    ORIGIN_CAUSES,
    OUTCOMES,
    REFETCHES,
    PartitionReport,
    Report,
    Totals,
)
from hedgecache.settings.schema import Settings

_VERSION = version("hedgecache")
_STARTED = time.monotonic()
_OVERDUE = 5


class Figures:
    def __init__(self, settings: Settings, totals: Totals, reports: list[Report]) -> None:
        self.settings, self.totals, self.reports = settings, totals, reports
        # Each partition as its curator sees it, if that is here, or else as any worker does.
        self.partitions: list[PartitionReport] = [
            max(views, key=lambda view: (view.weights is not None, view.up))
            for views in zip(*(report.partitions for report in reports), strict=True)
        ]
        self.curated = {i: p for i, p in enumerate(self.partitions) if p.weights is not None}

    def count(self, name: str, label: str = "") -> int:
        return self.totals[name, label, ""]

    def labelled(self, name: str) -> dict[str, int]:
        return {str(label): n for (its, label, _), n in self.totals.items() if its == name}

    def buckets(self, name: str, label: str = "") -> list[int]:
        return [self.totals[name, label, bucket] for bucket in range(len(BUCKETS) + 1)]

    def requests(self) -> dict[str, int]:
        return {outcome: sum(self.buckets("request", outcome)) for outcome in OUTCOMES}

    def hit_ratio(self) -> float:
        requests = self.requests()
        saved = sum(requests[name] for name in ("hit", "stale", "revalidated", "collapsed"))
        return saved / max(1, saved + requests["miss"])

    def origin_requests(self) -> dict[str, int]:
        return {cause: self.count("origin_requests", cause) for cause in ORIGIN_CAUSES}

    def origin_share(self) -> float:
        """Of all responses. Refreshes, slices and fragments can take it above 1."""
        return sum(self.origin_requests().values()) / max(1, sum(self.requests().values()))

    def outdated(self) -> float:
        """An estimate, which falls when a refetch shows that a page had not changed."""
        return max(0, self.count("outdated_thousandths")) / 1000

    def outdated_ratio(self) -> float:
        return self.outdated() / max(1, sum(self.requests().values()))

    def regret(self, expert: str) -> int:
        return self.count("policy_misses") - self.count("shadow_misses", expert)

    def weight(self, expert: str) -> float:
        """This node's part of the mean over all partitions."""
        position = self.settings.experts.index(expert)
        weights = [view.weights[position] for view in self.curated.values() if view.weights]
        return sum(weights) / self.settings.partitions

    def leaders(self) -> list[str]:
        """For each partition curated here whose guard is acting, the expert that it follows."""
        experts = self.settings.experts
        return [experts[view.leader] for view in self.curated.values() if view.leader is not None]

    def redis_up(self) -> bool:
        views = [view for report in self.reports for view in report.partitions]
        return bool(views) and all(view.up for view in views)

    def redis_full(self) -> bool:
        return any(view.full for report in self.reports for view in report.partitions)

    def grace(self) -> float:
        """The seconds for which workers that lack Redis still cache in their own memory."""
        left = [view.grace for report in self.reports for view in report.partitions if not view.up]
        return min(left) if left and self.settings.hot_size else 0

    def curator_up(self) -> bool:
        return bool(self.partitions) and all(view.has_curator for view in self.partitions)

    def origins(self) -> dict[str, bool]:
        urls = sorted({url for report in self.reports for url in report.origins})
        return {url: all(report.origins.get(url, True) for report in self.reports) for url in urls}

    def troubles(self) -> dict[str, dict[str, Any]]:
        pulses = [pulse for report in self.reports for pulse in report.pulses]
        patience, now = min(_OVERDUE, self.settings.origin_timeout / 2), time.monotonic()
        return {
            url: found
            for url, up in self.origins().items()
            if (found := trouble(up, [pulse for its, pulse in pulses if its == url], patience, now))
        }

    def as_json(self) -> dict[str, Any]:
        settings, accesses = self.settings, self.count("policy_requests")
        experts = {
            expert: {
                "misses": self.count("shadow_misses", expert),
                "regret": self.regret(expert),
                "weight": self.weight(expert) * settings.partitions / len(self.curated)
                if self.curated
                else None,
            }
            for expert in settings.experts
        }
        return {
            "version": _VERSION,
            "uptime": round(time.monotonic() - _STARTED, 1),
            "requests": self.requests(),
            "hit_ratio": self.hit_ratio(),
            "origin": {
                "requests": sum(self.origin_requests().values()),
                "share": self.origin_share(),
                "causes": self.origin_requests(),
            },
            "lifetimes": {
                "learning": bool(settings.learn_ttl or any(r.learn_ttl for r in settings.rules)),
                "learnt_hits": self.count("learnt_hits"),
                "outdated": self.outdated(),
                "outdated_ratio": self.outdated_ratio(),
                "refetches": {result: self.count("refetches", result) for result in REFETCHES},
            },
            "policy": {
                "requests": accesses,
                "misses": self.count("policy_misses"),
                "switches": self.count("switches"),
                "evictions": self.count("evictions"),
                "dropped_accesses": self.count("dropped_accesses"),
                "experts": experts,
                "guard": {
                    "spells": self.count("guard_spells"),
                    "active": len(self.leaders()),
                    "following": sorted(set(self.leaders())),
                },
            },
            "uploads": {cause: self.count("uploads", cause) for cause in CAUSES},
            "upload_bytes": {cause: self.count("upload_bytes", cause) for cause in CAUSES},
            "uncacheable": self.labelled("uncacheable"),
            "stored": {
                "objects": sum(view.objects for view in self.partitions),
                "bytes": sum(view.bytes for view in self.partitions),
            },
            "capacity": {
                "objects": settings.max_objects,
                "bytes": None if settings.max_objects else settings.capacity,
            },
            "health": {
                "redis": self.redis_up(),
                "redis_full": self.redis_full(),
                "grace": round(self.grace(), 1),
                "curator": self.curator_up(),
                "curated_here": sorted(self.curated),
                "workers": len(self.reports),
                "origins": self.origins(),
                "troubles": self.troubles(),
            },
        }
