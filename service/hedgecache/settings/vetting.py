"""What cannot work in a set of rules, each named by its key."""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby, product
from urllib.parse import unquote_to_bytes

from hedgecache.semantics.globs import covers, matcher, overlap
from hedgecache.semantics.matching import host_name
from hedgecache.semantics.templates import highest_number, redirected, rewritten, stars_in
from hedgecache.semantics.urls import split_url
from hedgecache.settings.hiding import hidden_rules
from hedgecache.settings.resolving import Resolved, conditions_of
from hedgecache.settings.rules import PresetRule, Rule, Site
from hedgecache.settings.values import listed

_MOST_HOPS = 20
"""Browsers give up after so many."""


def faults(resolved: Sequence[Resolved]) -> Iterator[str]:
    """No node starts with one of these."""
    for each in resolved:
        rule = each.rule
        for name, template in (("redirect", rule.redirect), ("rewrite", rule.rewrite)):
            number, paths = highest_number(template), each.stars[name]
            if short := [path for path in paths if stars_in(path) < number]:
                yield f"{_at(each, name)}: ${number} is beyond the stars of the path {short[0]}"
        if rule.rewrite and rewritten(rule.rewrite, (), b"/") is None:
            yield f"{_at(each, 'rewrite')}: may not hold .."
        if rule.redirect and (loop := _loop(each, resolved)):
            yield f"{_at(each, 'redirect')}: leads round in a loop: {loop}"
    for site, group in groupby(resolved, lambda each: each.site):
        if site and not any(each.rule.origin or each.rule.redirect for each in group):
            yield f"sites[{site}].origin: is missing, and the top level has none"


def unreachable(resolved: Sequence[Resolved]) -> Iterator[str]:
    """`check` refuses these. A node only warns, since earlier releases took such rules."""
    taken: list[str] = []
    for whole in (each for each in resolved if not each.stack):
        group, at = whole.group, f"{whole.key}." * bool(whole.site)
        hosts = listed(group.hosts) if isinstance(group, Site) else ("*",)
        if whole.site and (why := _odd_hosts(hosts) or _taken(hosts, taken)):
            yield f"{at}hosts: can never match, since {why}"
        for number, rule in enumerate(group.rules):
            own = not isinstance(rule, PresetRule)
            if own and (why := _why_not(rule, group.rules[:number], hosts, taken)):
                yield f"{at}rules[{number + 1}]: can never match, since {why}"
        taken += hosts


def warnings(resolved: Sequence[Resolved]) -> Iterator[str]:
    for each in resolved:
        if not each.stack:
            yield from (
                f"site {each.site}: " * bool(each.site) + line
                for line in hidden_rules(each.group.rules)
            )
        elif len(each.stack) == 1 and each.rule.force_cache and each.rule.store_set_cookie:
            yield (
                f"warning: {each.key}.force_cache, with store_set_cookie, shares pages that were"
                " made for one new visitor. Any session id or CSRF token in them goes to everyone"
            )


def _at(each: Resolved, name: str) -> str:
    said = any(name in each.group.rules[index].model_fields_set for index in each.stack)
    return ".".join(filter(None, (each._replace(stack=each.stack * said).key, name)))


def _why_not(
    rule: Rule, earlier: Sequence[Rule], hosts: Sequence[str], taken: Sequence[str]
) -> str:
    own = listed(rule.host)
    if why := _odd_hosts(own) or _taken(own, taken):
        return why
    if not any(overlap(one, other) for one, other in product(own, hosts)):
        return "its host is none of the site's"
    if all(re.search(r"\?\w+=", path) for path in listed(rule.path)):
        return "a path has no query: use query"
    for number, other in enumerate(earlier, 1):
        pairs = [
            (getattr(other, name), getattr(rule, name))
            for name in ("host", "path", "method", "query")
        ]
        if all(_cover(listed(theirs), listed(ours)) for theirs, ours in pairs):
            return f"rules[{number}] takes all of its requests first"
    return ""


def _cover(wide: Sequence[str], narrow: Sequence[str]) -> bool:
    wide = ["*" if each == "/*" else each for each in wide]  # every path begins with a slash
    return all(any(covers(one, other) for one in wide) for other in narrow)


def _odd_hosts(hosts: Sequence[str]) -> str:
    odd = all(re.search(r"/|[^:\]]:\d+$|\.$|[^!-~]|,|^$", host) for host in hosts)
    return "a host is one name in ASCII, with no scheme, port or final dot" if odd else ""


def _taken(hosts: Sequence[str], taken: Sequence[str]) -> str:
    wild = [each for each in taken if re.search(r"[*?\[]", each)]
    gone = all(host in taken or _cover(wild, [host]) for host in hosts)
    return "an earlier site has those hosts" if gone else ""


def _loop(start: Resolved, resolved: Sequence[Resolved]) -> str:
    """Follows a request for each of its patterns, for as long as that stays on our named hosts."""
    rule = start.rule
    for patterns in product(listed(rule.host), listed(rule.path), listed(rule.query)):
        host, path, query = (re.sub(r"\*|\?", "x", pattern).encode() for pattern in patterns)
        target = b"/" * (path[:1] != b"/") + path + (b"?" + query) * (patterns[2] != "*")
        hops = [host + target]
        while (found := _first(resolved, host, target)).rule.redirect:
            location = redirected(found.rule.redirect, found.stars["redirect"], target)
            to, target = split_url(location.partition(b"#")[0]) or (
                host,
                location.partition(b"#")[0],
            )
            if to != host and (
                to != host_name(to) or _first(resolved, to, target).rule.host == "*"
            ):
                break
            hops.append((host := to) + target)
            if len(hops) > _MOST_HOPS:
                return " → ".join(hop.decode("latin-1") for hop in hops[:3]) + " → …"
    return ""


def _first(resolved: Sequence[Resolved], host: bytes, target: bytes) -> Resolved:
    path, _, query = target.partition(b"?")
    site = next(
        each for each in resolved if not each.stack and matcher(listed(each.rule.host))(host)
    )
    return next(
        each
        for each in resolved
        if each.site == site.site
        and matcher(listed(each.rule.host))(host)
        and matcher(listed(each.rule.path))(unquote_to_bytes(path))
        and conditions_of(each.rule).hold(b"GET", query)
    )
