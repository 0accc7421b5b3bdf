"""A route: one rule, compiled."""

from collections.abc import Callable, Sequence

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.semantics.globs import matcher
from hedgecache.semantics.keys import CODED, SLICE, SLICED, Vary, variant_key
from hedgecache.semantics.reasons import Reason
from hedgecache.settings.schema import Rule, Settings

Stage = Callable[[Exchange], None]
RequestChain = Sequence[Callable[["Route"], Stage | None]]
"""Each link makes its stage for a route, or none if it has nothing to do there."""


class Route:
    def __init__(self, rule: Rule, settings: Settings, chain: RequestChain) -> None:
        self.rule, self.settings = rule, settings
        self.host, self.path = matcher((rule.host,)), matcher((rule.path,))
        self.bypass = Reason.RULE if rule.bypass else None
        self.esi = settings.esi if rule.esi is None else rule.esi
        self.forms: Vary = (CODED,) * rule.compress + (SLICED, SLICE) * bool(rule.slice_size)
        """The forms of entry that its requests can use."""
        self.endings: dict[Vary, bytes] = {
            (f,): variant_key(b"", (f,), {}, self.forms) for f in self.forms
        }
        self._drops = matcher(rule.drop_params)
        self.stages = [stage for link in chain if (stage := link(self))]

    def clean_target(self, target: bytes) -> bytes:
        """Without `drop_params`."""
        path, _, query = target.partition(b"?")
        parameters = query.split(b"&")
        kept = [p for p in parameters if not (p and self._drops(p.partition(b"=")[0]))]
        if len(kept) == len(parameters):
            return target
        return path + b"?" + b"&".join(kept) if kept else path
