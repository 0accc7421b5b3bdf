"""The three chains. A feature adds its links here, and the steps and the fill know none by name.

client ─► request chain ─► look up ─┬─ hit ──────────────────────────┬─► delivery chain ─► client
                                    ├─ fill ─► fetch chain ─► store ─┤
                                    └─ pass ─────────────────────────┘
"""

from hedgecache.proxy import conditions, posting
from hedgecache.proxy.advising.watching import Watcher
from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.compression.delivering import Codings
from hedgecache.proxy.compression.storing import Compress
from hedgecache.proxy.delivery import Filter
from hedgecache.proxy.editing import headers, targets
from hedgecache.proxy.editing.error_page import ErrorPages
from hedgecache.proxy.esi import offering
from hedgecache.proxy.esi.assembling import Assembler
from hedgecache.proxy.fill.fetch import Processor
from hedgecache.proxy.hooking.links import Hooking
from hedgecache.proxy.learning.watching import Learning
from hedgecache.proxy.purging import invalidation, tags
from hedgecache.proxy.purging.requests import Purges
from hedgecache.proxy.routing import bypassing, cookies, keying, parameters
from hedgecache.proxy.routing.redirect import Redirect
from hedgecache.proxy.routing.route import NotForGet, RequestChain
from hedgecache.proxy.slices.splitting import Slices
from hedgecache.proxy.warming import Warming
from hedgecache.settings.schema import Settings


class Chains:
    def __init__(self, settings: Settings, cache: Cache | None = None) -> None:
        """Without a cache, they serve only to explain a request."""
        self.redirect, self.slices = Redirect(), Slices()
        codings, learning = Codings(settings.hot_size), Learning(cache)
        self.error_pages = ErrorPages(settings)
        self.assembler, self.watcher = Assembler(codings), Watcher(cache)
        self.hooking = Hooking()

        # Of the links that set the request's `answer`, the last wins.
        self.request: RequestChain = [
            headers.edit_request,
            self.hooking.on_request,
            bypassing.screen,
            learning.extend,
            cookies.sort,
            parameters.drop,
            offering.offer,
            keying.by_url,
            keying.by_settings,
            offering.mark,
            keying.by_rule,
            self.hooking.mark,
            targets.send_on,
            NotForGet(invalidation.watch),
            NotForGet(posting.take),
            NotForGet(Purges().take),
            self.redirect.to_https,
        ]
        self.fetch: list[Processor] = [
            Compress(),
            self.slices,
            learning,
        ]
        self.delivery = [
            Filter(self.watcher.watch, skips=("hit",)),
            Filter(
                Warming().after_head,
                when=lambda route: route.rule.fill_on_head,
                skips=("hit", "miss"),
            ),
            Filter(learning.label, when=lambda route: route.rule.learns),
            Filter(self.slices.join, when=lambda route: route.rule.slice_size, skips=("bypass",)),
            Filter(tags.hide, when=lambda route: route.rule.hide_tags),
            Filter(parameters.restore, when=lambda route: route.shapes_query),
            Filter(self.assembler.assemble, when=lambda route: route.esi),
            Filter(codings.negotiate, reads="accept-encoding if-range range"),
            Filter(self.error_pages.replace, when=lambda route: route.rule.error_page),
            Filter(headers.edit_response, when=headers.edits_responses),
            Filter(keying.declare),
            Filter(conditions.meet, reads="if-none-match if-modified-since if-range range"),
            Filter(headers.edit_416, when=headers.edits_responses),
        ]
