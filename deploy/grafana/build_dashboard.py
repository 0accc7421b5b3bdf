"""Writes dashboards/hedgecache.json with Grafana's own SDK. Run it after any change here."""

from collections.abc import Iterator
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as models

OUTPUT = Path(__file__).parent / "dashboards" / "hedgecache.json"
SOURCE = models.DataSourceRef("prometheus", "${datasource}")


def now(name: str) -> str:
    return f'hedgecache_{name}{{job="$job"}}'


def rate(name: str, by: str = "", only: str = "") -> str:
    """A counter's growth a second, over all nodes."""
    total = f"sum by ({by}) " if by else "sum"
    return f'{total}(rate(hedgecache_{name}{{job="$job"{only}}}[$__rate_interval]))'


def queries(legends: dict[str, str]) -> Iterator[prometheus.Dataquery]:
    for letter, (legend, query) in zip("ABCDEFGH", legends.items(), strict=False):
        yield prometheus.Dataquery().ref_id(letter).expr(query).legend_format(legend).range()


def chart(title: str, about: str, unit: str, lines: dict[str, str]) -> timeseries.Panel:
    legend = common.VizLegendOptions().show_legend(True).placement(options.LegendPlacement.BOTTOM)
    panel = timeseries.Panel().title(title).description(about).unit(unit).span(8).height(8)
    panel.datasource(SOURCE).targets(list(queries(lines))).line_width(2).axis_soft_min(0)
    panel.tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI))
    panel.legend(legend.display_mode(options.LegendDisplayMode.LIST))
    return panel.axis_soft_max(1) if unit == "percentunit" else panel


def health(title: str, about: str, query: str, legend: str = "") -> stat.Panel:
    words = {
        "0": models.ValueMappingResult("down", "red"),
        "1": models.ValueMappingResult("up", "green"),
        "0.25": models.ValueMappingResult("hanging", "red"),
        "0.5": models.ValueMappingResult("failing", "red"),
        "0.75": models.ValueMappingResult("full", "red"),
    }
    panel = stat.Panel().title(title).description(about).span(6).height(3).datasource(SOURCE)
    panel.with_target(
        prometheus.Dataquery().ref_id("A").expr(query).legend_format(legend).instant()
    )
    panel.reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
    return panel.mappings([models.ValueMap(words)]).graph_mode(options.BigValueGraphMode.NONE)


def health_panels() -> Iterator[stat.Panel]:
    yield health("Nodes", "Whether Prometheus reaches each.", 'up{job="$job"}', "{{instance}}")
    redis = f"min(0.75 * ({now('redis_full')} == 1) or {now('redis_up')})"
    yield health("Redis", "Down or full if any node finds it so.", redis)
    yield health("Curators", "Whether every partition has one.", f"max({now('curator_up')})")
    states = [
        f"{now('origin_up')} == 0",
        f"0.25 * ({now('origin_hanging')} == 1)",
        f"0.5 * ({now('origin_failing')} == 1)",
        now("origin_up"),
    ]
    yield health(
        "Origins",
        "Down, hanging or failing if any node finds it so.",
        f"min by (origin) ({' or '.join(states)})",
        "{{origin}}",
    )


def origin_panels() -> Iterator[timeseries.Panel]:
    responses = rate("requests_total")
    yield chart(
        "The origin's share of all requests",
        "By cause. Each node's status page lists the costliest paths, which no metric names.",
        "percentunit",
        {
            "all": f"{rate('origin_requests_total')} / {responses}",
            "{{cause}}": f"{rate('origin_requests_total', 'cause')} / scalar({responses})",
        },
    ).span(12)
    yield chart(
        "Lifetimes",
        "Hits beyond default_ttl, and refetches after it. learn_ttl can save the unchanged ones.",
        "reqps",
        {
            "learnt hits": rate("learnt_hits_total"),
            "refetches {{result}}": rate("refetches_total", "result"),
        },
    ).span(6)
    answers = f"sum({now('requests_total')})"
    yield (
        chart(
            "Answers out of date",
            "The estimated share that learnt lifetimes have made so, since the nodes started.",
            "percentunit",
            {"estimate": f"sum({now('outdated_answers')}) / {answers}"},
        )
        .span(6)
        .axis_soft_max(0.02)
    )


def policy_panels() -> Iterator[timeseries.Panel]:
    accesses = rate("policy_requests_total")
    yield chart(
        "Eviction: how often the entry was still there",
        "Cacheable requests only, and an expired entry counts as there, so this is not what the"
        " origin is spared. A shadow is what one expert alone would have kept.",
        "percentunit",
        {
            "hedgecache": f"1 - {rate('policy_misses_total')} / {accesses}",
            "{{expert}}": f"1 - {rate('shadow_misses_total', 'expert')} / scalar({accesses})",
        },
    ).span(24)
    yield chart(
        "Regret",
        "Our misses minus each shadow's, since the nodes started. Below zero, we are ahead.",
        "short",
        {"{{expert}}": f"sum by (expert) ({now('regret')})"},
    ).span(6)
    yield chart(
        "Expert weights",
        "Hedge's probability of each expert, averaged over the partitions.",
        "percentunit",
        {"{{expert}}": f"sum by (expert) ({now('expert_weight')})"},
    ).span(6)
    yield chart(
        "Guard",
        "Partitions that follow one expert, whatever the weights, because regret was growing.",
        "short",
        {
            "acting": f"sum({now('guard_active')})",
            "spells begun": f"sum(increase({now('guard_spells_total')}[$__rate_interval]))",
        },
    ).span(6)
    yield chart(
        "Uploads and switches",
        "Bodies written to Redis, by cause, and pairs that changed side.",
        "ops",
        {"{{cause}}": rate("uploads_total", "cause"), "switches": rate("switches_total")},
    ).span(6)


def traffic_panels() -> Iterator[timeseries.Panel]:
    yield chart(
        "Responses", "By outcome.", "reqps", {"{{outcome}}": rate("requests_total", "outcome")}
    )
    yield chart(
        "Not stored",
        "By reason: the same word is in each response's Cache-Status.",
        "reqps",
        {"{{reason}}": f"{rate('uncacheable_total', 'reason')} > 0"},
    ).no_value("none")
    buckets = {
        "hit": rate("request_duration_seconds_bucket", "le", ',outcome="hit"'),
        "miss": rate("request_duration_seconds_bucket", "le", ',outcome="miss"'),
        "origin": rate("origin_duration_seconds_bucket", "le"),
    }
    yield chart(
        "Latency",
        "Time until a response's head.",
        "s",
        {
            f"{name} p{percentile}": f"histogram_quantile({percentile / 100}, {counts})"
            for name, counts in buckets.items()
            for percentile in (50, 99)
        },
    )


def upkeep_panels() -> Iterator[timeseries.Panel]:
    # The capacity in the unit that is not in use is zero.
    shares = [
        f"sum({now(f'stored_{unit}')}) / (sum({now(f'capacity_{unit}')}) > 0)"
        for unit in ("bytes", "objects")
    ]
    yield chart(
        "Fullness", "Share of the budget in use.", "percentunit", {"stored": " or ".join(shares)}
    )
    yield chart(
        "Errors",
        "Failed origin requests by kind, failed syncs with Redis, and accesses never curated.",
        "ops",
        {
            "origin {{kind}}": rate("origin_errors_total", "kind"),
            "redis": rate("redis_errors_total"),
            "dropped accesses": rate("dropped_accesses_total"),
        },
    )
    yield chart(
        "Curator lag",
        "Age of the oldest access that a curator has yet to see.",
        "s",
        {"lag": f"max({now('curator_lag_seconds')})"},
    )


def build() -> str:
    job = dashboard.QueryVariable("job").label("Cache").datasource(SOURCE)
    job.query("label_values(hedgecache_workers, job)")
    board = (
        dashboard.Dashboard("hedgecache")
        .uid("hedgecache")
        .time("now-5m", "now")
        .refresh("5s")
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Source").type("prometheus")
        )
        .with_variable(job.refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED))
    )
    panels: list[stat.Panel | timeseries.Panel] = [*health_panels(), *origin_panels()]
    panels += [*policy_panels(), *traffic_panels(), *upkeep_panels()]
    for number, panel in enumerate(panels, start=1):
        board.with_panel(panel.id(number))
    return JSONEncoder(sort_keys=True, indent=2).encode(board.build()) + "\n"


if __name__ == "__main__":
    OUTPUT.write_text(build())
