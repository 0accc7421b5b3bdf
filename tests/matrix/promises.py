"""What must hold of each visit besides its answer. `heard` is what it made the nodes ask.

Each function returns None, or what is wrong. The words before the colon are the fault's kind.
"""

from pathlib import Path

from tests.matrix.dimensions import TIGHT
from tests.matrix.formats import CONDITIONS, EDITED, cookies, spans, words
from tests.matrix.oracle import is_private
from tests.matrix.terms import matches


def for_the_page(case, heard):
    """Without those for its fragments."""
    return [each for each in heard if each.request.target.startswith(case.page.path)]


def sent_as_it_came(case, visit, heard):
    request, heard = visit.request, for_the_page(case, heard)
    if not (case.terms.bypasses(request) or request.get("authorization")):
        return None

    def said(message):
        headers = {name: message.get(name) for name in (*CONDITIONS, "Authorization")}
        jar = cookies(message).items()
        if case.terms.cache_post and request.method == "POST":  # which is taken for a GET
            jar = [each for each in jar if case.terms.cookie_role(each[0]) != "ignore"]
        return headers | {"method": message.method, "target": message.target, **dict(jar)}

    # A part of a template, or its head, is of no use. The whole may be asked for next.
    for each in heard[:1] if case.assembled else heard:
        if changed := said(case.terms.edited(request)).items() ^ said(each.request).items():
            return f"reshaped: {sorted({name for name, _ in changed})}"
    if case.terms.shuns(request) and not heard and case.terms.origin == "scripted":
        return None if _only_if_cached(request) else "not bypassed: the origin was not asked"
    return None


def sent_as_the_rule_says(case, visit, heard):
    def said(message):
        jar = cookies(message) if visit.request.method != "POST" else {}
        return {name: message.get(name) for name in EDITED} | {"target": message.target, **jar}

    right = said(case.terms.shaped(visit.request)).items()
    for each in for_the_page(case, heard):
        if changed := right ^ said(each.request).items():
            return f"misshapen: {sorted({name for name, _ in changed})}"
    return None


def the_response_is_edited(case, visit, heard):
    terms, got = case.terms, visit.response
    if not got:
        return None
    theirs = terms.origin == "scripted" and visit.request.method == "GET" and got.status == 200
    right = {"X-Frame-Options": "SAMEORIGIN", "X-Powered-By": "a script"} if theirs else {}
    right |= {"X-Powered-By": None} if terms.remove_response_headers else {}
    if terms.hooks:
        right["X-Delivered-To"] = str(visit.number)
        if got.get("x-fetched-for") or (got.status == 200 and got.hit):
            right["X-Fetched-For"] = visit.request.get("x-role") or "anyone"
    if wrong := [n for n, v in (right | terms.set_response_headers).items() if got.get(n) != v]:
        return f"edits: {wrong} are not as the rule says"
    if got.status == 504 and visit.end == "whole" and visit.request.method == "GET":
        ours = got.body == Path(terms.error_page).read_bytes() if terms.error_page else True
        return None if ours else "error page: it is not the operator's"
    return None


def the_lifetime_is_the_rules(case, visit, heard):
    """Of a response that states none."""
    page, terms, got = case.page, case.terms, visit.response
    if not got or int(got.cache.get("ttl", 0)) <= 0 or terms.origin != "scripted":
        return None
    if got.status == 404 and page.missing == "unsaid":
        right = terms.status_lifetime(404)
    elif got.status == 200 and page.terms == "unsaid" and not terms.default_ttl:
        right = terms.force_ttl or terms.max_heuristic_ttl  # its date is years ago
    else:
        return None
    given = int(got.cache["ttl"]) + int(got.get("age") or 0)
    return None if right in (None, given) else f"lifetime: {given}, where the rule gives {right}"


def sent_with_the_right_host(case, visit, heard):
    own = case.origin.url.removeprefix("http://")
    right = visit.request.get("host") if case.terms.preserve_host else own
    wrong = {each.request.get("host") for each in heard} - {right}
    return f"host: the origin was sent {wrong}" if wrong else None


def only_if_cached_stays_here(case, visit, heard):
    return (
        "only-if-cached: it reached the origin"
        if heard and _only_if_cached(visit.request)
        else None
    )


def _only_if_cached(request):
    safe = request.method in ("GET", "HEAD")
    return safe and "only-if-cached" in words(request, "cache-control")


def the_key_is_told(case, visit, heard):
    """A cache in front of us must keep apart whatever we do."""
    terms, request, got = case.terms, visit.request, visit.response
    if not got or got.status not in (200, 206, 304) or terms.bypasses(request) or is_private(got):
        return None
    if terms.hooks and request.get("x-role"):
        return "untold key: a hook keyed it, and it is not private"
    literal = {name for name in terms.key_headers if "*" not in name}
    sent = terms.own_headers(request)
    if any(matches(name, terms.key_headers) for name in sent - literal):
        return "untold key: a pattern keyed it, and it is not private"
    keyed = literal | ({"cookie"} if terms.key_cookies else set())
    # What is let through only beside a credential, or past the cache, is in no key.
    sent_on = [each.request for each in case.origin.heard(case.page)]
    passed_on = [r for r in sent_on if not (r.get("authorization") or terms.bypasses(r))]
    for name in sent & {"x-forwarded-prefix", "x-forwarded-port", "surrogate-capability"}:
        value = request.get(name)
        if value != "80" and any(each.get(name) == value for each in passed_on):
            keyed.add(name)
    untold = keyed - set(words(got, "vary"))
    return f"untold key: Vary lacks {untold}" if untold else None


def the_cost_is_bounded(case, visit, heard):
    page, terms, request = case.page, case.terms, visit.request
    heard, size = for_the_page(case, heard), page.size + page.growth + 1000  # or an error page
    sent, wanted = sum(each.sent for each in heard), spans(request, page.size)
    if terms.bypasses(request) or request.get("authorization"):
        most = 1
    elif visit is case.visits[0] and not request.get("range") and not visit.paused:
        most = 1 + (len(visit.editions) > 1)
    else:
        most = 3  # a revalidation, a try that is of no use, and the request as it came
        if case.sliced:  # and one for each stretch that is missing
            slices = size // min(terms.slice_size, terms.max_object_size) + 1
            holes = sum(bool(v.request.get("range")) or v.end != "whole" for v in case.visits)
            most += slices if terms.max_size == TIGHT else min(holes, slices)
    fills = terms.fill_on_head and request.method == "HEAD" and not terms.bypasses(request)
    most += bool(case.assembled or (fills and not request.get("authorization")))
    if len(heard) > most:
        return f"cost in requests: {len(heard)}, where {most} would do"
    if sent > size * min(most, 1 + len(visit.editions) + bool(case.assembled)):
        return f"cost in bytes: {sent}, for a file of {page.size}"
    far = len(wanted) == 1 and "," not in request.get("range") and wanted[0][0] >= terms.slice_size
    if far and slices_well(case) and len(case.history.all) == 1 and not request.get("if-range"):
        most = wanted[0][1] - wanted[0][0] + 2 * terms.slice_size
        if request.method == "GET" and sent > most:
            return f"cost of a range: {sent} bytes, where {most} would do"
    return None


def slices_well(case):
    page = case.page
    return (
        case.sliced
        and page.ranges == "honest"
        and page.validators in ("tag", "date", "tag and date")
        and page.type == "bin"
        and not (page.coding or page.chunked or page.variants or page.gate)
    )


ALL = [
    sent_as_it_came,
    sent_as_the_rule_says,
    the_response_is_edited,
    the_lifetime_is_the_rules,
    sent_with_the_right_host,
    only_if_cached_stays_here,
    the_key_is_told,
    the_cost_is_bounded,
]
