"""What cannot work in a set of rules, each named by its key."""

import re
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from itertools import groupby, islice, product
from urllib.parse import quote_from_bytes, unquote

from hedgecache.semantics.globs import covers, matcher, overlap
from hedgecache.semantics.matching import Table, host_name
from hedgecache.semantics.templates import highest_number, redirected, rewritten, stars_in
from hedgecache.semantics.urls import normal_path, split_url
from hedgecache.settings.hiding import hidden_rules
from hedgecache.settings.resolving import Resolved, conditions_of
from hedgecache.settings.rules import PresetRule, Rule, Site
from hedgecache.settings.schema import Settings
from hedgecache.settings.values import listed

_MOST_HOPS = 20
"""Browsers give up after so many."""
_SETTINGS = {*Settings.model_fields, *Rule.model_fields, *Site.model_fields} - {"origin", "host"}


def faults(resolved: Sequence[Resolved]) -> Iterator[str]:
    """No node starts with one of these."""
    redirects = _Redirects(resolved)
    for each in resolved:
        rule = each.rule
        for name, template in (("redirect", rule.redirect), ("rewrite", rule.rewrite)):
            number, paths = highest_number(template), each.stars[name]
            if short := [path for path in paths if stars_in(path) < number]:
                yield f"{_at(each, name)}: ${number} is beyond the stars of the path {short[0]}"
        for name in ("set_request_headers", "set_response_headers"):
            for key in _SETTINGS.intersection(dict(getattr(rule, name))):
                yield f"{_at(each, name)}: {key} is a setting, not a header: put it above the table"
        if rule.rewrite and rewritten(rule.rewrite, (), b"/") is None:
            yield f"{_at(each, 'rewrite')}: may not hold .."
        if rule.redirect and (loop := redirects.loop(rule)):
            yield f"{_at(each, 'redirect')}: leads round in a loop: {loop}"
    for site, group in groupby(resolved, lambda each: each.site):
        if site and not any(_answers(each.rule) for each in group):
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
            elif own and not (whole.site or _answers(rule) or _answers(whole.rule)):
                why = "it is for hosts of no site, which get 421: did you mean [[sites.rules]]?"
                yield f"rules[{number + 1}]: does nothing, since {why}"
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


def _answers(rule: Rule) -> bool:
    return bool(rule.origin or rule.redirect)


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
    for path in listed(rule.path):
        if re.search(r"\?\w+=", path):
            return "a path has no query: use query"
        if re.search(r"%(?!25)[0-9A-Fa-f]{2}", path):
            return f"a path is matched decoded: write {unquote(path)}"
    for number, other in enumerate(earlier, 1):
        names = ("path", "host", "query", "method")
        if all(_cover(listed(getattr(other, n)), listed(getattr(rule, n))) for n in names):
            return f"rules[{number}] takes all of its requests first"
    return ""


def _cover(wide: Sequence[str], narrow: Sequence[str]) -> bool:
    """Every path begins with a slash. `startswith` spares most pairs the slow comparison."""
    return all(
        any(one == "/*" or (other.startswith(_start(one)) and covers(one, other)) for one in wide)
        for other in narrow
    )


@lru_cache(maxsize=2**16)
def _start(pattern: str) -> str:
    return re.split(r"[*?\[]", pattern)[0]


def _odd_hosts(hosts: Sequence[str]) -> str:
    odd = [host for host in hosts if re.search(r"/|[^:\]]:\d+$|^\.|\.$|[^!-~]|[,;]|^$", host)]
    rule = "a host is one name in ASCII, with no scheme, port, or dot at either end"
    return f"{rule}: not {odd[0]!r}" if odd else ""


def _taken(hosts: Sequence[str], taken: Sequence[str]) -> str:
    wild = [each for each in taken if each != _start(each)]
    gone = all(host in taken or any(_takes(each, host) for each in wild) for host in hosts)
    return "an earlier site has those hosts" if gone else ""


def _takes(wide: str, host: str) -> bool:
    """The first test is the quick one."""
    return bool(matcher((wide,))(_sample(host, "x"))) and covers(wide, host)


class _Redirects:
    """Follows them, for as long as they stay on our named hosts."""

    def __init__(self, resolved: Sequence[Resolved]) -> None:
        self._sites = [[*group] for _, group in groupby(resolved, lambda each: each.site)]
        self._of_host, self._table = cache(self._rules_for), cache(Table)

    def loop(self, rule: Rule) -> str:
        """Tries a request for each of its patterns. A star may also match nothing."""
        patterns = map(listed, (rule.host, rule.path, rule.method, rule.query))
        for host, path, method, query, star in product(*patterns, ("x", "")):
            target = _sample(path, star)
            target = quote_from_bytes(b"/" * (target[:1] != b"/") + target).encode()
            target += (b"?" + _sample(query, "x")) * (query != "*")
            verb = b"GET" if method == "*" else _sample(method, "")
            hops = [*islice(self._hops(verb, _sample(host, "x"), target), _MOST_HOPS + 1)]
            if len(hops) > _MOST_HOPS:
                return " → ".join(hop.decode("latin-1") for hop in hops[:3]) + " → …"
        return ""

    def _hops(self, method: bytes, host: bytes, target: bytes) -> Iterator[bytes]:
        found = self._first(method, host, target)
        while (rule := found.rule).redirect:
            yield host + target
            url = redirected(rule.redirect, found.stars["redirect"], target).partition(b"#")[0]
            to, target = split_url(url) or (host, url)
            if rule.redirect_status == 303 or (rule.redirect_status < 303 and method == b"POST"):
                method = b"GET"
            found = self._first(method, to, target)
            if to != host and (to != host_name(to) or found.rule.host == "*"):
                return
            host = to

    def _first(self, method: bytes, host: bytes, target: bytes) -> Resolved:
        (table, rules), (path, _, query) = self._of_host(host), target.partition(b"?")
        return rules[table.first(method, normal_path(path), query)]

    def _rules_for(self, host: bytes) -> tuple[Table, list[Resolved]]:
        site = next(each for each in self._sites if matcher(listed(each[-1].rule.host))(host))
        rules = [each for each in site if matcher(listed(each.rule.host))(host)]
        return self._table(tuple(conditions_of(each.rule) for each in rules)), rules


def _sample(pattern: str, star: str) -> bytes:
    return re.sub(r"\[([^]!])[^]]*]", r"\1", pattern).replace("*", star).replace("?", "x").encode()
