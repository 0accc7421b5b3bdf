"""From the workers' evidence to proposals, refusals, and what is still being gathered."""

from dataclasses import dataclass, field

from hedgecache.proxy.advising.watching import site_name
from hedgecache.proxy.routing.router import Router
from hedgecache.semantics.globs import matcher
from hedgecache.semantics.ledger import ELSEWHERE, ENOUGH, Group, Ledger, Place, Record
from hedgecache.semantics.names import ODD, Name, is_sensitive
from hedgecache.settings.schema import Rule, Settings
from hedgecache.settings.values import listed

_WORTH_LISTING, _MOST_LISTED = 10, 20
"""A name that few requests had may be one visitor's own, and is not shown."""
_NEARLY_ALL = 0.95
_GROWTH, _OLDEST = 180, 6 * 3600
"""The evidence is gathered as if lifetimes might grow that many times."""
_PROTECTED = {
    "cookie": ("bypass_cookies", "key_cookies", "forward_cookies", "keep_cookies"),
    "parameter": ("bypass_params", "purge_params", "keep_params"),
}
LISTS = {"cookie": "ignore_cookies", "parameter": "drop_params"}


@dataclass
class Proposal:
    setting: str
    value: str
    evidence: str
    places: list[Place] = field(default_factory=list)
    """If any, it is for these alone."""
    site: str = ""


@dataclass
class Advice:
    proposals: list[Proposal] = field(default_factory=list)
    refused: list[str] = field(default_factory=list)
    gathering: list[str] = field(default_factory=list)


def advise(router: Router, ledger: Ledger, refetches: dict[str, int]) -> Advice:
    advice, rules = Advice(), dict[str, list[Rule]]()
    for each in router.resolved:  # the last of a site's has the site's own settings
        rules.setdefault(site_name(each.group), []).append(each.rule)

    def objection(name: Name, record: Record) -> str | None:
        kind, text, site = name
        if text == ODD:
            return "such a name is not safe to put in a settings file"
        for setting in _PROTECTED[kind]:
            lists = {getattr(rule, setting) or () for rule in rules[site]}
            if any(matcher(globs, any_case=True)(text.encode()) for globs in lists):
                return f"it is in {setting}"
        if is_sensitive(text):
            return "it looks like a login, a signature, a preview or a balancer's"
        if record.set_by_origin:
            return "the origin sets it"
        if record.exceptions:
            return "an answer differed with it and without it"
        return "it may once have changed an answer" if ledger.was_dropped(name) else None

    records = {
        name: record
        for name, record in sorted(
            ledger.records.items(), key=lambda row: (-row[1].requests, row[0])
        )
        if name[2] in rules
        and not matcher(getattr(rules[name[2]][-1], LISTS[name[0]]))(name[1].encode())
    }
    objections = {name: objection(name, record) for name, record in records.items()}
    proved = frozenset(
        name
        for name, record in records.items()
        if record.pairs >= ENOUGH and not objections[name] and not record.disputes
    )
    for name, record in records.items():
        shown = f"{name[0]}s with odd names" if name[1] == ODD else " ".join(name[:2])
        shown += f" at {name[2]}" * bool(name[2])
        places = sorted(place for place in record.cleared if _can_have_rule(router, place))
        why = objections[name]
        if name in proved and not (why := _unexplained(name, record, proved, places)):
            advice.proposals.append(_proposal(name, record, places))
        elif record.requests < _WORTH_LISTING:
            continue
        elif why:
            advice.refused.append(f"{shown} ({record.requests:,} origin requests): {why}")
        elif record.disputes:
            advice.gathering.append(f"{shown}: an answer differed, which may have been an edit")
        else:
            advice.gathering.append(f"{shown}: {record.pairs} of {ENOUGH} equal pairs")
    del advice.refused[_MOST_LISTED:], advice.gathering[_MOST_LISTED:]
    if not (advice.proposals or advice.gathering):
        advice.gathering.append(
            f"cookies and parameters: no candidate has cost {_WORTH_LISTING} requests"
        )
    _advise_on_lifetimes(advice, router.settings, refetches)
    return advice


def _can_have_rule(router: Router, place: Place) -> bool:
    """Whether one rule could say all that holds for this path now."""
    first, *others = (route.rule for route in router.possible(*map(str.encode, place)))
    itself = place[0] in listed(first.host) and place[1] in listed(first.path)
    return not (others or itself or first.rewrite or first.redirect)


def _unexplained(name: Name, record: Record, proved: Group, places: list[Place]) -> str | None:
    """Names that are all proved cannot pass the blame to each other."""
    for others in record.shared:
        if others <= proved:
            return f"an answer differed with it and {', '.join(sorted(n for _, n, _ in others))}"
    doubts = _doubts(record, proved if name[0] == "cookie" else None)
    if doubts and name[0] == "cookie":
        return (
            f"it may matter on {_listed(doubts)}, which could not be compared. A rule with bypass"
            " keeps cookies going there"
        )
    if doubts and not places:
        return f"it was not compared on {_listed(doubts)}"
    return None


def _doubts(record: Record, proved: Group | None) -> list[Place]:
    return sorted(p for p, others in record.doubts.items() if proved is None or others <= proved)


def _proposal(name: Name, record: Record, places: list[Place]) -> Proposal:
    evidence = (
        f"{record.pairs:,} equal pairs and no exception."
        f" It would have saved up to {record.requests:,} origin requests."
    )
    if name[0] == "cookie" or not record.doubts:
        return Proposal(LISTS[name[0]], name[1], evidence, site=name[2])
    evidence += f" Not for all paths: it was not compared on {_listed(_doubts(record, None))}."
    return Proposal("drop_params", name[1], evidence, places, name[2])


def _listed(places: list[Place]) -> str:
    paths = list(dict.fromkeys(place[1] for place in places if place != ELSEWHERE))
    more = len(paths) > 3 or ELSEWHERE in places
    return " and ".join(filter(None, (", ".join(paths[:3]), "other paths" * more)))


def _advise_on_lifetimes(advice: Advice, settings: Settings, refetches: dict[str, int]) -> None:
    rules = [r for r in settings.resolved_rules() if not r.bypass and r.force_ttl is None]
    lifetimes = [rule.default_ttl for rule in rules if rule.default_ttl and not rule.learn_ttl]
    start = settings.default_ttl or min(lifetimes, default=0)
    if settings.learn_ttl or any(rule.learn_ttl for rule in rules) or not lifetimes:
        return
    total, changed, saved = sum(refetches.values()), refetches["changed"], refetches["unchanged"]
    longest = min(max(1, round(start * _GROWTH)), _OLDEST)
    found = f"{total - changed:,} of {total:,} refetches came back unchanged"
    if longest <= max(start, min(lifetimes)):
        return
    if total < ENOUGH:
        advice.gathering.append(f"lifetimes: {total} of {ENOUGH} refetches")
    elif total - changed < _NEARLY_ALL * total or not saved:
        advice.refused.append(f"learn_ttl: {found}, and it would have saved too few")
    else:
        unit, size = next(u for u in (("h", 3600), ("m", 60), ("s", 1)) if longest % u[1] == 0)
        time = f"{longest // size}{unit}"
        evidence = (
            f"{found}. It would have saved at most {saved:,} origin requests. The price: unless"
            f" an edit is purged, a page may be up to {time} old, and about"
            f" {settings.max_outdated:g}% of answers out of date."
        )
        advice.proposals.append(Proposal("learn_ttl", time, evidence))
