"""A node's figures as Prometheus metrics. docs/metrics.md explains each."""

from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client import Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from hedgecache.admin.stats import Figures
from hedgecache.metrics import BUCKETS, CAUSES, ORIGIN_CAUSES, ORIGIN_ERRORS, OUTCOMES, REFETCHES
from hedgecache.semantics.reasons import Reason

_PLAIN_COUNTERS = {
    "policy_requests": "Accesses that the policy saw.",
    "policy_misses": "Those whose entry was really absent.",
    "switches": "Pairs, or the whole cache, that changed side.",
    "guard_spells": "Times that the guard took the coins from Hedge.",
    "evictions": "Entries evicted.",
    "hot_hits": "Hits answered from a worker's hot tier.",
    "learnt_hits": "Hits beyond default_ttl, by a learnt lifetime.",
    "dropped_accesses": "Accesses that never reached the curator.",
    "checkpoints": "Checkpoints of the policy written.",
    "redis_errors": "Failed attempts to sync with Redis.",
    "corrupt_entries": "Entries that failed their checksum.",
    "worker_restarts": "Workers replaced.",
    "dropped_log_lines": "Access log lines that could not be written.",
}


def exposition(figures: Figures) -> bytes:
    return generate_latest(_Node(figures))


class _Node(Collector):
    def __init__(self, figures: Figures) -> None:
        self._figures = figures

    def collect(self) -> Iterator[Metric]:
        yield from self._counters()
        yield from self._gauges()
        yield self._histogram("request", "Time until a response's head was sent.", OUTCOMES)
        yield self._histogram("origin", "Time until an origin's response head came.", ("",))

    def _counters(self) -> Iterator[Metric]:
        figures, counter = self._figures, CounterMetricFamily
        yield _family(counter, "requests", "Responses, by outcome.", "outcome", figures.requests())
        for name, text in _PLAIN_COUNTERS.items():
            yield _family(counter, name, text, "", {"": figures.count(name)})
        for name, text, label, values in (
            ("shadow_misses", "Misses of each shadow.", "expert", figures.settings.experts),
            ("uploads", "Bodies written to Redis.", "cause", CAUSES),
            ("upload_bytes", "Their size.", "cause", CAUSES),
            ("uncacheable", "Responses not stored.", "reason", tuple(map(str, Reason))),
            ("origin_requests", "Requests sent to an origin.", "cause", ORIGIN_CAUSES),
            ("refetches", "Fetches after default_ttl had ended.", "result", REFETCHES),
            ("origin_errors", "Requests that an origin failed.", "kind", ORIGIN_ERRORS),
        ):
            yield _family(counter, name, text, label, {v: figures.count(name, v) for v in values})

    def _gauges(self) -> Iterator[Metric]:
        figures, settings, gauge = self._figures, self._figures.settings, GaugeMetricFamily
        # Only a partition's curator reports on it, so that a sum over nodes counts nothing twice.
        views, reports = figures.curated.values(), figures.reports
        capacity = sum(settings.partition_options(index).capacity for index in figures.curated)
        in_objects = settings.max_objects is not None
        for name, text, value in (
            ("hit_ratio", "Cacheable requests that cost the origin no body.", figures.hit_ratio()),
            ("outdated_answers", "Estimate of those that learning made so.", figures.outdated()),
            ("outdated_ratio", "Their share of all answers.", figures.outdated_ratio()),
            ("stored_objects", "Entries in Redis.", sum(view.objects for view in views)),
            ("stored_bytes", "What they are charged.", sum(view.bytes for view in views)),
            ("capacity_bytes", "The budget, if in bytes.", 0 if in_objects else capacity),
            ("capacity_objects", "The budget, if in entries.", capacity if in_objects else 0),
            ("redis_up", "Whether every worker reaches every partition.", figures.redis_up()),
            ("redis_full", "Whether Redis has no room for entries.", figures.redis_full()),
            ("curator_up", "Whether every partition has a curator.", figures.curator_up()),
            ("curated_partitions", "Partitions whose curator is on this node.", len(views)),
            ("guard_active", "Of those, the ones whose guard is acting.", len(figures.leaders())),
            (
                "curator_lag_seconds",
                "Age of the oldest access that a curator has yet to see.",
                max((view.lag for view in figures.partitions), default=0),
            ),
            ("workers", "Workers that answered this scrape.", len(reports)),
            ("connections", "Open client connections.", sum(r.connections for r in reports)),
            ("hot_bytes", "Size of the hot tiers.", sum(r.hot_bytes for r in reports)),
        ):
            yield _family(gauge, name, text, "", {"": value})
        for name, text, of in (
            ("regret", "The policy's misses minus each shadow's.", figures.regret),
            ("expert_weight", "Hedge's probability of each expert.", figures.weight),
        ):
            yield _family(gauge, name, text, "expert", {e: of(e) for e in settings.experts})
        yield _family(gauge, "origin_up", "Health of each address.", "origin", figures.origins())
        kinds = {url: trouble["kind"] for url, trouble in figures.troubles().items()}
        for kind, text in (("hanging", "go unanswered"), ("failing", "have lately failed")):
            states = {url: kinds.get(url) == kind for url in figures.origins()}
            yield _family(gauge, f"origin_{kind}", f"Whether requests {text}.", "origin", states)

    def _histogram(self, name: str, text: str, outcomes: tuple[str, ...]) -> Metric:
        labels = ["outcome"] if any(outcomes) else []
        family = HistogramMetricFamily(f"hedgecache_{name}_duration_seconds", text, labels=labels)
        bounds = [*(str(float(bound)) for bound in BUCKETS), "+Inf"]
        for outcome in outcomes:
            counts = accumulate(self._figures.buckets(name, outcome))
            seconds = self._figures.totals[name, outcome, "microseconds"] / 1e6
            family.add_metric(
                [outcome][: len(labels)], [*zip(bounds, counts, strict=True)], seconds
            )
        return family


def _family(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    text: str,
    label: str,
    values: Mapping[str, float],
) -> Metric:
    family = kind(f"hedgecache_{name}", text, labels=[label] if label else [])
    for value, number in values.items():
        family.add_metric([value] if label else [], number)
    return family
