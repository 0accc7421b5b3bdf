"""The forecast in words and in JSON, with all that it had to assume."""

from dataclasses import asdict
from typing import Any

from hedgecache.lab.simulator.expiry import Load
from hedgecache.lab.simulator.forecast import Forecast, Lifetime
from hedgecache.lab.simulator.keying import ASSUMED
from hedgecache.lab.simulator.tables import duration, table

_CAUSES = {
    "first_time": "are first requests",
    "expired": "had expired",
    "evicted": "were evicted",
    "prefetched": "are prefetches",
    "uncacheable": "cannot be cached",
}
_CHANGES = {
    "versions": "",
    "sizes": "Changes are inferred from sizes that change for good. One that keeps the size is"
    " missed, and then more answers are out of date, or learning saves less.",
    None: "Nothing shows when pages change: outdated answers are unknown, and the forecast for"
    " learning assumes that no page ever does.",
}


def load_json(forecast: Forecast, load: Load) -> dict[str, Any]:
    return {
        "origin_requests": load.origin_requests,
        "origin_share": load.origin_requests / forecast.requests,
        "origin_requests_by_cause": {cause: asdict(load)[cause] for cause in _CAUSES},
        "waits": load.waits,
        "outdated": load.outdated if forecast.changes else None,
    }


def as_json(forecast: Forecast) -> dict[str, Any]:
    return {
        "requests": forecast.requests,
        **load_json(forecast, forecast.load),
        "seconds": forecast.span,
        "lifetimes": [lifetime._asdict() for lifetime in forecast.lifetimes],
        "assumed_share": forecast.assumed,
        "changes_from": forecast.changes,
        "one_in": forecast.one_in,
        "other_lifetimes": [
            lifetime._asdict() | load_json(forecast, load)
            for lifetime, load in forecast.others.items()
        ],
        "caveats": caveats(forecast),
    }


def cells(forecast: Forecast, load: Load) -> list[str]:
    """Under `COLUMNS`."""
    origin, waits, outdated = (
        f"{100 * count / forecast.requests:.2f}"
        for count in (load.origin_requests, load.waits, load.outdated)
    )
    return [origin, waits, outdated if forecast.changes else "?"]


COLUMNS = ("origin %", "wait %", "outdated %")


def other_lifetimes(forecast: Forecast) -> str:
    rows = [
        [_name(lifetime), f"{load.origin_requests:,}", *cells(forecast, load)]
        for lifetime, load in forecast.others.items()
    ]
    return table([("lifetime", "origin requests", *COLUMNS), *rows])


def conclusion(forecast: Forecast) -> str:
    load, total = forecast.load, forecast.requests
    lifetimes = " or ".join(map(_name, forecast.lifetimes[:3])) or "these settings"
    lifetimes += " and others" * (len(forecast.lifetimes) > 3)
    lead = f"Forecast: with a lifetime of {lifetimes}," if forecast.lifetimes else "Forecast:"
    if forecast.assumed == 1:
        lead = f"The settings give no lifetime, so {lifetimes} is assumed. If that were so,"
    causes = [
        f"{count / total:.1%} {words}"
        for cause, words in _CAUSES.items()
        if (count := getattr(load, cause)) or cause != "prefetched"
    ]
    outdated = "how many answers are out of date is unknown"
    if forecast.changes:
        about = "about " * (forecast.changes == "sizes")
        outdated = f"{about}{load.outdated / total:.2%} of the answers are out of date"
    lines = [
        f"{lead} the origin would get {load.origin_requests / total:.1%} of the requests:"
        f" {load.origin_requests:,} of {total:,}, in {duration(forecast.span, rounded=True)}.",
        f"  Of all requests, {', '.join(causes[:-1])} and {causes[-1]}.",
        f"  {load.waits / total:.1%} wait for the origin, and {outdated}.",
    ]
    return "\n".join([*lines, *(f"  {caveat}" for caveat in caveats(forecast))])


def caveats(forecast: Forecast) -> list[str]:
    said = []
    if forecast.assumed:
        which = f"{forecast.assumed:.1%} of the" if forecast.assumed < 1 else "all"
        said.append(
            f"{duration(ASSUMED)} is only an assumption, for {which} cacheable requests: with no"
            " lifetime in its settings, serve goes by the origin's headers, and may keep nothing."
            " Give --default-ttl to choose one."
        )
    if forecast.assumed < 1:
        said.append("A log shows no cookies or Cache-Control: both can change this.")
    if forecast.span < max((max(lifetime[:2]) for lifetime in forecast.lifetimes), default=0):
        said.append("The log is shorter than a lifetime, so it shows too little of expiry.")
    said.append(_CHANGES[forecast.changes])
    if forecast.reordered:
        said.append("Lines were out of order. The forecast takes them in the order of their times.")
    if forecast.one_in > 1:
        said.append(
            f"This rests on 1 in {forecast.one_in} keys. Learning sees only those, so its figures"
            " are rougher: a popular page in or out of the sample moves its credit."
        )
    return list(filter(None, said))


def _name(lifetime: Lifetime) -> str:
    name = duration(lifetime.default_ttl)
    if not lifetime.learn_ttl:
        return name
    return f"{name} learnt up to {duration(lifetime.learn_ttl)} at {lifetime.max_outdated:g}%"
