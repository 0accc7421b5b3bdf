"""The key and the lifetime that `serve` would give a logged request, by the proxy's own router."""

import re
from urllib.parse import unquote_to_bytes

from hedgecache.lab.simulator.budgets import SimulateSettings
from hedgecache.lab.simulator.expiry import Terms
from hedgecache.lab.traces.records import split_url
from hedgecache.proxy.routing.router import Router
from hedgecache.semantics.globs import matcher

ASSUMED = 120.0
"""The lifetime of what the settings give none."""

_FILE = re.compile(
    r"\.(?:css|m?js|png|jpe?g|gif|webp|avif|svg|ico|bmp|tiff?|xbm|woff2?|[ot]tf|eot|mp[34g]|mpeg"
    r"|m4[avs]|web[am]|mov|avi|og[gv]|wav|flac|ts|pdf|zip|t?gz|wasm|bin|exe|dmg|iso)$",
    re.IGNORECASE,
)


class Keying:
    def __init__(self, settings: SimulateSettings) -> None:
        self._router = Router(settings.routing())
        self._has_rules = bool(settings.rules or settings.sites)
        self.shapes = self._has_rules or settings.sort_params or settings.keep_params is not None
        rules = [each.rule for each in self._router.resolved]
        self.gives_lifetimes = any(r.default_ttl or r.force_ttl is not None for r in rules)
        self._params = {id(rule): matcher(rule.bypass_params) for rule in rules}

    def __call__(self, host: str, target: str) -> str | None:
        """The target without its dropped parameters, or None if it goes past the cache."""
        if not self._has_rules and "?" not in target:
            return target
        named, path = split_url(target)
        route, bypass = self._router.match(_raw(named.lower() or host), _raw(path))
        if bypass or route.bypass:
            return None
        return route.clean_target(_raw(target)).decode(errors="surrogatepass")

    def terms(self, key: str) -> Terms:
        host, target = split_url(key.partition("\n")[0])
        if not host and (slash := target.find("/")) > 0:
            host, target = target[:slash], target[slash:]
        rule = self._router.match(_raw(host.lower()), _raw(target))[0].rule
        path, _, query = target.partition("?")
        names = (
            unquote_to_bytes(_raw(pair.partition("=")[0])) for pair in query.split("&") if pair
        )
        forced = rule.force_ttl is not None
        return Terms(
            rule.default_ttl or ASSUMED if rule.force_ttl is None else rule.force_ttl,
            rule.learn_ttl if rule.learns else 0,
            rule.max_outdated,
            rule.stale_while_revalidate,
            rule.fill_on_head,
            forced,
            not forced and not rule.default_ttl,
            rule.force_ttl == 0 or any(map(self._params[id(rule)], names)),
            str(rule.host),
            not _FILE.search(path),
        )


def _raw(text: str) -> bytes:
    return text.encode(errors="surrogatepass")
