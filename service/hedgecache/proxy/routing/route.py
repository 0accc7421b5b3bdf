"""A route: one rule, compiled."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.semantics.globs import header_matcher, matcher
from hedgecache.semantics.keys import CODED, SLICE, SLICED, Vary, variant_key
from hedgecache.semantics.reasons import Reason
from hedgecache.settings.resolving import Resolved
from hedgecache.settings.schema import Settings

Stage = Callable[[Exchange], bool | None]
"""True ends the chain. The stage has then set the request's `answer`."""
Link = Callable[["Route"], Stage | None]
"""It makes its stage for a route, or none if it has nothing to do there."""
RequestChain = Sequence[Link]


class NotForGet:
    """A link that has nothing to do for a GET, which is then spared the call."""

    def __init__(self, link: Link) -> None:
        self._link = link

    def __call__(self, route: "Route") -> Stage | None:
        return self._link(route)


class Route:
    def __init__(self, resolved: Resolved, settings: Settings, chain: RequestChain) -> None:
        self.resolved, self.settings, self.rule = resolved, settings, (rule := resolved.rule)
        self.bypass = Reason.RULE if rule.bypass else None
        self.esi = settings.esi if rule.esi is None else rule.esi
        self.forms: Vary = (CODED,) * rule.compress + (SLICED, SLICE) * bool(rule.slice_size)
        """The forms of entry that its requests can use."""
        self.endings: dict[Vary, bytes] = {
            (f,): variant_key(b"", (f,), {}, self.forms) for f in self.forms
        }
        self.shapes_query = (
            bool(rule.drop_params or rule.sort_params) or rule.keep_params is not None
        )
        self.imposed = [(name.encode(), value.encode()) for name, value in rule.set_request_headers]
        """Headers that the origin gets, whatever the request."""
        names = (
            *rule.remove_request_headers,
            *[name.lower() for name, _ in rule.set_request_headers],
        )
        self.withholds = header_matcher(names) if names else None
        """Whether the origin gets no other header of that name."""
        self.hides = (
            header_matcher(rule.remove_response_headers) if rule.remove_response_headers else None
        )
        self._drops = matcher(rule.drop_params)
        self._keeps = matcher(("*",) if rule.keep_params is None else rule.keep_params)
        self.filters: dict[str, list[Any]] = {}
        """Delivery's memo of those that apply here, for each outcome."""
        self.origin: Any = None
        """`Origins`' memo of where its requests go."""
        made = [(link, stage) for link in chain if (stage := link(self))]
        self.stages = [stage for _, stage in made]
        self.get_stages = [stage for link, stage in made if not isinstance(link, NotForGet)]

    def clean_target(self, target: bytes) -> bytes:
        """With its query as the key has it."""
        path, _, query = target.partition(b"?")
        named = [(each.partition(b"=")[0], each) for each in query.split(b"&")]
        kept = [
            (name, p) for name, p in named if not p or (self._keeps(name) and not self._drops(name))
        ]
        if self.rule.sort_params:  # those of one name stay in their order, which may mean something
            last = [name.encode() for name in self.rule.purge_params]  # where a purge looks
            kept.sort(key=lambda pair: (pair[0] in last, re.split(rb"\[|%5[Bb]", pair[0])[0]))
        if kept == named:
            return target
        return path + b"?" + b"&".join([p for _, p in kept]) if kept else path
