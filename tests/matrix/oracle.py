"""Whether a response is one that its client could have got from the origin.

Each function returns None, or what is wrong. The words before the colon are the fault's kind.
"""

from email.utils import parsedate_to_datetime

from tests.matrix.dimensions import MIB
from tests.matrix.formats import (
    CONDITIONS,
    accepts,
    coding_of,
    decode,
    edited,
    opaque_tags,
    parts,
    spans,
    words,
)


def could_come_from_the_origin(case, visit, heard):
    got, request = visit.response, visit.request
    if visit.end == "cut" and not _may_be_cut(case, visit, heard):
        return "cut: the origin would have sent it all"
    if got is None or (got.status == 410 and _link_may_be_dead(case, visit, heard)):
        return None
    if got.status == 504 and "only-if-cached" in words(request, "cache-control"):
        return None
    # A client that offers to assemble pages may be given the template, or the page.
    views = [edited(request, {"Surrogate-Capability": None})]
    views += [request] if request.get("surrogate-capability") else []

    def faults(editions):
        return [_Origin(case, each, view).judge(visit) for each in editions for view in views]

    if all(found := faults(visit.editions)):
        if not all(faults([each for each in case.history.all if each not in visit.editions])):
            return f"outdated: it is none of {visit.editions}"
        return min(reversed(found), key=lambda why: why.startswith(("status", "bytes")))
    return None


def _may_be_cut(case, visit, heard):
    """The manual owns up to these."""
    page = case.page
    if case.sliced and (len(visit.editions) > 1 or _link_may_be_dead(case, visit, heard)):
        return True  # the slices that are not stored can no longer be had
    held_others_up = visit.paused and page.size + page.growth > case.terms.max_object_size
    return held_others_up and bool(page.chunked or page.coding)


def _link_may_be_dead(case, visit, heard):
    uses, terms, size = case.page.gate, case.terms, case.page.size + case.page.growth
    if isinstance(uses, int) and terms.force_cache and not heard:  # an earlier 410 was stored
        return any(each.status == 410 for each in case.origin.heard(case.page))
    if not isinstance(uses, int) or all(each.status != 410 for each in heard):
        return False
    used_before = [each.visit for each in case.origin.heard(case.page)].index(visit.number)
    skipped = min((start for start, _ in spans(visit.request, size)), default=0)
    asked_again = skipped > min(terms.max_object_size, MIB) and size > terms.max_object_size
    partly_stored = case.sliced and used_before > 0
    return used_before >= uses or asked_again or partly_stored


class _Origin:
    """What one edition holds for one client."""

    def __init__(self, case, edition, request):
        self._case, self._request, self._direct = case, request, case.direct(edition, request)
        whole = edited(request, dict.fromkeys([*CONDITIONS, "Cache-Control"]), "GET")
        asks = [edited(whole, {"Accept-Encoding": v}) for v in (None, "gzip, br, zstd, deflate")]
        self._forms = {coding_of(r): r for r in [case.direct(edition, ask) for ask in asks]}
        self._whole = next(iter(self._forms.values()))
        self._plain = decode(self._whole.body, coding_of(self._whole))[0]

    def judge(self, visit):
        got, direct = visit.response, self._direct
        served = self._request.method in ("GET", "HEAD") and self._whole.status == 200
        if not served or got.status not in (200, 206, 304, 416):
            return None if got.status == direct.status else self._wrong_status(got)
        if got.status == 416:
            return self._unsatisfiable(got)
        if got.status == 304:
            return self._unmodified() or self._headers(visit)
        if not accepts(self._request, coding_of(got)) and not self._case.page.always_coded:
            return f"coding: the client does not accept {coding_of(got)}"
        body = self._part if got.status == 206 else self._body
        return body(got, visit.end == "whole") or self._tag(got) or self._headers(visit)

    def _wrong_status(self, got):
        return f"status {got.status}: the origin gives {self._direct.status}"

    def _bytes(self, got):
        """All of the body in that coding, if the origin has it or it is the plain one."""
        form = self._forms.get(coding_of(got))
        return self._plain if coding_of(got) == "identity" else form and form.body

    def _body(self, got, whole):
        if self._request.method == "HEAD":
            exact = coding_of(got) == "identity" or (got.get("etag") or "").startswith('"')
            lengths = (None, str(len(self._bytes(got) or b"")))
            wrong = exact and got.get("content-length") not in lengths
            return "length: a GET would have another" if wrong else None
        plain, ended = decode(got.body, coding_of(got))
        if (plain == self._plain and ended) if whole else self._plain.startswith(plain):
            return None
        return f"bytes: these {len(plain)} are not the origin's {len(self._plain)}"

    def _part(self, got, whole):
        request, body, found = self._request, self._bytes(got), parts(got)
        if request.method == "HEAD":  # as Express and Flask answer one
            same = got.get("content-range") == self._direct.get("content-range")
            return None if same and self._direct.status == 206 else self._wrong_status(got)
        if body is None:
            return "range: it is of no body that the origin has"
        for start, stop, length, data in found:
            right = body[start:stop] if whole else body[start:stop][: len(data)]
            if (
                length != len(body)
                or stop > length
                or (data if whole else data[: stop - start]) != right
            ):
                return f"bytes: they are not {start} to {stop} of the origin's {len(body)}"
        if not self._resumes(coding_of(got)):
            return "range: If-Range does not hold"
        given, wanted = [part[:2] for part in found], spans(request, len(body))
        theirs = [part[:2] for part in parts(self._direct)] if self._direct.status == 206 else None
        if given in (wanted, theirs) if whole else given == wanted[: len(given)]:
            return None if given or not whole else "range: it has no part"
        if theirs and len(given) == len(wanted) == 1 and given[0][0] == wanted[0][0]:
            least = wanted[0][0] + theirs[0][1] - theirs[0][0]
            if least <= given[0][1] <= wanted[0][1]:
                return None
        return f"range: {given}, where {wanted} was asked for"

    def _resumes(self, coding):
        """Whether the client holds the start of these very bytes, as far as `If-Range` tells."""
        held, form = _main_tag(self._request.get("if-range")), self._forms.get(coding)
        if held is None or (self._direct.status == 206 and coding_of(self._direct) == coding):
            return True
        strong = form and held == form.get("etag") and not held.startswith("W/")
        return strong or held == self._whole.get("last-modified")

    def _unsatisfiable(self, got):
        lengths = [len(self._plain), *(len(form.body) for form in self._forms.values())]
        beyond = [f"bytes */{n}" for n in lengths if not spans(self._request, n)]
        lawful = self._request.get("range") and got.get("content-range") in beyond
        return None if lawful or self._direct.status == 416 else self._wrong_status(got)

    def _unmodified(self):
        request, modified = self._request, self._whole.get("last-modified")
        if tags := _main_tag(request.get("if-none-match")):
            holds = opaque_tags(tags) & self._opaque_tags()
        else:
            since = request.get("if-modified-since")
            holds = (
                since
                and modified
                and parsedate_to_datetime(modified) <= parsedate_to_datetime(since)
            )
        return None if holds or self._direct.status == 304 else "status 304: no condition holds"

    def _opaque_tags(self):
        return opaque_tags("".join(form.get("etag") or "" for form in self._forms.values()))

    def _tag(self, got):
        tag, form = _main_tag(got.get("etag")), self._forms.get(coding_of(got))
        if tag is None:
            return None
        if not opaque_tags(tag) <= self._opaque_tags():
            return "etag: the origin gives this body no such tag"
        own = form and form.get("etag") == tag
        if own and got.status == 200:
            own = form.body.startswith(got.body)
        return None if own or tag.startswith("W/") else "etag: strong, on bytes of our own"

    def _headers(self, visit):
        got, whole, terms = visit.response, self._whole, self._case.terms
        whole = self._direct if got.status == self._direct.status == 304 else whole
        kinds = (whole.get("content-type"), "multipart/byteranges")
        if got.status != 304 and not (got.get("content-type") or "").startswith(kinds):
            return "headers: another Content-Type"
        if got.get("set-cookie") not in (None, f"visit={visit.number}"):
            return "cookie: it was set for another visitor"
        if whole.get("set-cookie") and not got.get("set-cookie") and not terms.store_set_cookie:
            return "cookie: the origin's is missing"
        if got.get("surrogate-key") != (None if terms.hide_tags else whole.get("surrogate-key")):
            return "headers: tags are not as hide_tags says"
        if is_private(whole) and not is_private(got):
            return "headers: it is no longer private"
        vary = set(words(whole, "vary")) - {"surrogate-capability"}
        if coding_of(got) not in ("identity", *self._forms):
            vary.add("accept-encoding")
        lost = vary - set(words(got, "vary"))
        return f"headers: Vary lacks {lost}" if lost and not is_private(got) else None


def _main_tag(tag):
    """The tag of a `retagged` origin's 206s is another name for the same bytes."""
    return tag and tag.replace('-part"', '"')


def is_private(response):
    return not {"private", "no-store"}.isdisjoint(words(response, "cache-control"))
