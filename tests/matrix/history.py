"""A page's editions and purges, and from them which editions a request may still be given."""

from collections import defaultdict

from tests.matrix.formats import words


class History:
    def __init__(self, page, terms):
        self.all = []
        self._page, self._terms = page, terms
        # For each URL, or for None and so for all, the first edition that a purge has spared.
        self._kept, self._unexpired = defaultdict(int), defaultdict(int)

    @property
    def current(self):
        return self.all[-1]

    def purge(self, spared, url=None, soft=False):
        (self._unexpired if soft else self._kept)[url] = spared.number

    def lawful(self, request):
        first = max(self._kept[None], self._kept[self._terms.url(request)])
        earlier = [] if self._terms.shuns(request) else self.all[first:-1]
        return [*(each for each in earlier if self._lingers(each, request)), self.current]

    def _lingers(self, edition, request):
        terms, wishes = self._terms, words(request, "cache-control")
        said = {200: self._page.terms, 404: self._page.missing, 503: "no-store"}[edition.status]
        forced = terms.force_ttl and edition.status == 200
        if said in ("private", "no-store") and (edition.status == 503 or not terms.forces(request)):
            return False
        unsaid = said in ("unsaid", "no-store")
        no_life = said == "no-cache" or (unsaid and terms.status_lifetime(edition.status) == 0)
        if no_life and not forced and not terms.force_stale:
            return False
        if self.current.status == 503 and terms.stale_if_error:
            return True
        if terms.honor_reload and "no-cache" in wishes and self.current.status != 503:
            return False
        born_stale = (no_life or said in ("expired", "lenient")) and not forced
        if born_stale or edition.number < self._unexpired[None]:
            return bool(said == "lenient" or terms.stale_while_revalidate or "max-stale" in wishes)
        return True
