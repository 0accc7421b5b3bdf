"""How every case ends: with repeats, which must be cheap, and alike on both paths."""

import time
from dataclasses import replace

from tests.matrix.dimensions import CLIENT, INPUTS, TIGHT
from tests.matrix.formats import CONDITIONS, coding_of, cookies, decode, edited, parts, words
from tests.matrix.promises import for_the_page, slices_well, the_response_is_edited
from tests.matrix.terms import MOVED
from tests.matrix.visits import Visit

_OTHER = {"hot": "slow", "slow": "hot"}
_OF_THE_MOMENT = {
    "age",
    "date",
    "cache-status",
    "connection",
    "content-length",
    "transfer-encoding",
    "x-delivered-to",
}


def _cost(case, visit):
    heard = for_the_page(case, case.origin.heard(case.page))
    return sum(each.visit == visit.number for each in heard)


def _plainly_cacheable(case, client):
    page, terms, request = case.page, case.terms, case.request(client)
    fresh = page.terms in ("public", "fresh")
    if "credential" not in map(terms.cookie_role, cookies(request)):
        fresh |= page.terms == "unsaid" and bool(terms.default_ttl)
        fresh |= page.terms not in ("private", "no-store") and bool(terms.force_ttl)
    if terms.forces(request):
        fresh |= page.terms == "private" or (page.terms == "no-store" and bool(terms.force_ttl))
    # A coding that the origin was not asked for cannot be put in the key.
    asked_for = set(words(request, "accept-encoding")) - (
        {"zstd", "deflate"} if terms.esi else set()
    )
    return (
        fresh
        and terms.max_size != TIGHT
        and (page.size + page.growth + 500 < terms.max_object_size or slices_well(case))
        and not (terms.bypasses(request) or request.get("authorization") or page.gate)
        and (not page.sets_cookie or terms.store_set_cookie)
        and page.template != "personal"
        and not (page.coding and page.always_coded and page.coding not in asked_for)
    )


def _is_fresh_hit(visit):
    got = visit.response
    return visit.end == "whole" and got.hit and int(got.cache.get("ttl", 1)) > 0


def _store(case, client):
    """Storing ends after the response does, and only asking tells when."""
    for _ in range(3):
        case.visit(client)
        for wait in (0.002, 0.01, 0.05, 0.2, 0.5):
            if _is_fresh_hit(case.visit(client | {"Cache-Control": "only-if-cached"})):
                return True
            time.sleep(wait)
    case.fault("never stored: three fetches left no fresh entry", case.visits[-1])
    return False


def repeats_cost_no_more_than_without_a_cache(case):
    """A try that proved useless is not made again and again."""
    if case.page.gate or case.assembled or case.terms.max_size == TIGHT:
        return
    first = case.visit(case.client())
    visits = [case.repeat(first, first.node) for _ in range(2)]
    if min(_cost(case, visit) for visit in visits) > 1:
        case.fault("cost of repeats: each takes several requests", visits[-1])


def what_is_stored_costs_nothing(case):
    first, reads = case.plain_client(), case.page.reads
    variants = [{reads: value} for value in (None, *INPUTS[reads][:2])] if reads else [{}]
    clients = [first | each for each in variants if _plainly_cacheable(case, first | each)]
    # A variant that we leave in the origin's coding adds `Accept-Encoding` to the list of one that
    # we recode or slice, and so displaces it once (docs/caching.md, Vary).
    page, sliced_alone = case.page, case.sliced and not case.terms.compress
    widens = page.variants and (page.always_coded or (sliced_alone and page.coding))
    if not all(_store(case, client) for client in clients * (1 + bool(widens))):
        return
    elsewhere = {"node": _OTHER[first["node"]]}
    probe = case.choose([{"method": "HEAD"}, {"Cache-Control": "only-if-cached"}, {}])
    for change in (elsewhere | probe, {}, elsewhere):
        for client in clients:
            visit = case.visit(client | change)
            if _cost(case, visit) or (visit.response and visit.response.status == 504):
                case.fault("lost hit: it was stored, and is fresh", visit)
    if clients:
        _the_fast_path_answers_as_the_slow_one(case, clients[0])


def _the_fast_path_answers_as_the_slow_one(case, client):
    """Each request differs from an earlier one in one thing, which a memo may have overlooked."""
    earlier = [client]
    names = [name for name in CLIENT if name not in ("node", "method")]
    names += [*CONDITIONS, "Accept-Encoding", "Authorization"] * 4
    for _ in range(5):
        name, client = case.choose([*names, "method"]), case.choose(earlier)
        values = ["HEAD"] if name == "method" else list(filter(None, CLIENT[name]))
        steps = [{"Range": client.get("Range", "bytes=1-2"), name: '"x"'}] * (name == "If-Range")
        for change in [*steps, {name: case.choose(values)}]:
            earlier.append(client := client | change)
            first = case.visit(client | {"node": "hot"})
            slow, again = case.repeat(first, "slow"), case.repeat(first, "hot")
            for fast in (first, again):
                if why := _difference(fast, slow):
                    case.fault(f"fast path: unlike #{slow.number} in {why}", fast)


def _difference(fast, slow):
    if fast.end != "whole" or slow.end != "whole" or not _is_fresh_hit(fast):
        return None
    if not _is_fresh_hit(slow):
        return "being a hit" if slow.response.cache.get("fwd") == "bypass" else None
    ours, theirs = _essence(fast.response), _essence(slow.response)
    return sorted(name for name in ours | theirs if ours.get(name) != theirs.get(name))


def _essence(response):
    names = {name.lower() for name, _ in response.headers} - _OF_THE_MOMENT
    headers = {name: response.get(name).partition("boundary=")[0] for name in names}
    if "age" not in {name.lower() for name, _ in response.headers}:  # an assembled page counts down
        headers.pop("cache-control", None)
    body = parts(response) if response.status == 206 else decode(response.body, coding_of(response))
    return headers | {"status": response.status, "body": body}


def a_moved_page_is_redirected(case):
    if not case.terms.redirect:
        return
    request, folder = case.request(case.client()), case.page.folder
    moved = request.target.replace(folder, folder + MOVED)
    got = case.rig.nodes["hot"].get(moved, request.headers, request.method)
    if (got.status, got.get("location")) != (case.terms.redirect_status, request.target):
        case.fault(f"redirect: {moved} gave {got.status} {got.get('location')}")
    if why := the_response_is_edited(case, Visit(0, "hot", "HTTP/1.1", request, got), []):
        case.fault(f"{why}, for {moved}")


def a_post_is_answered_by_its_body(case):
    page, terms = case.page, case.terms
    if not terms.cache_post or terms.origin != "scripted" or page.gate or page.template:
        return
    client = case.plain_client()
    request, get = case.request(client | {"method": "POST"}), case.request(client)
    stated = page.terms in ("public", "fresh") or (page.terms == "private" and terms.forces(get))
    stated |= bool(terms.force_ttl)  # which makes up for the age of one that came expired
    claims = [] if terms.trusted_proxies else ["X-Forwarded-Prefix", "X-Forwarded-Port"]
    changes = {"Cookie": terms.shaped(get).get("cookie"), **dict.fromkeys(claims)}
    sent = edited(terms.edited(request), changes)
    for body in (b"one", b"two", b"one", b"two", b"one"):
        before = len(case.origin.heard(page))
        got = case.rig.nodes[case.choose(["hot", "slow"])].get(
            request.target, request.headers, "POST", body
        )
        asked = [e.request.body for e in case.origin.heard(page)[before:] if not e.visit]
        right = case.origin.direct(page, case.history.current, replace(sent, body=body))
        if _essence(got)["body"] != _essence(right)["body"]:
            case.fault(f"post: {request.line} {request.headers} got another's answer to {body}")
        if asked != [body] * (not got.hit) or (got.hit and (terms.shuns(get) or not stated)):
            case.fault(f"post cost: the origin heard {asked} of {body}; {got.cache}")


ALL = [
    repeats_cost_no_more_than_without_a_cache,
    what_is_stored_costs_nothing,
    a_moved_page_is_redirected,
    a_post_is_answered_by_its_body,
]
