"""The key that `serve` would give a logged request, by the proxy's own router."""

from collections.abc import Sequence

from hedgecache.lab.traces.records import split_url
from hedgecache.proxy.routing.router import Router
from hedgecache.settings.schema import Rule, Settings


class Keying:
    def __init__(self, drop_params: Sequence[str], rules: Sequence[Rule]) -> None:
        routing = {"origin": "http://unused.invalid", "drop_params": drop_params, "rules": rules}
        self._router = Router(Settings.model_validate(routing))
        self._has_rules = bool(rules)

    def __call__(self, host: str, target: str) -> str | None:
        """The target without its dropped parameters, or None if it goes past the cache."""
        if not self._has_rules and "?" not in target:
            return target
        named, path = split_url(target)
        route, bypass = self._router.match(_raw(named.lower() or host), _raw(path))
        if bypass or route.bypass:
            return None
        return route.clean_target(_raw(target)).decode(errors="surrogatepass")


def _raw(text: str) -> bytes:
    return text.encode(errors="surrogatepass")
