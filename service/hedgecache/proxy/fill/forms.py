"""The form in which a response is stored, and its key: as it came, recoded, or in slices."""

from dataclasses import replace

from hedgecache.proxy.fill.order import Order
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.semantics import codings
from hedgecache.semantics.codings import ABOUT_BYTES, IDENTITY
from hedgecache.semantics.fields import Fields, parse_lines, render, tokens
from hedgecache.semantics.keys import CODED, LF, SLICED, Vary, lasting_vary, vary_of
from hedgecache.semantics.messages import Stored
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.slices import edition_of
from hedgecache.semantics.storing import Storable, assess
from hedgecache.store.entry import Entry

Plan = tuple[Entry, Storable]


def judge(
    request: Exchange, response: OriginResponse, fields: Fields | None = None
) -> Storable | Reason:
    return assess(
        request,
        request.route.rule,
        response.status,
        response.headers,
        response.fields if fields is None else fields,
        response.sent,
        response.received,
    )


def plan(
    order: Order,
    response: OriginResponse,
    largest: int,
    has_variants: bool,
    ranged: bool,
    span: tuple[int, int] | None,
) -> Plan | Reason:
    """`ranged` if a range was asked for. `span` is the part of the body that then came."""
    request, fields, length = order.request, response.fields, response.length
    rule, huge = request.route.rule, (length or 0) > largest
    text = rule.compress and not huge and response.status != 204
    text = text and codings.compressible(fields, length)
    terms = judge(request, response, _decoded(fields) if text else fields)
    if text and isinstance(terms, Storable):
        text = not codings.personal(request.fields, fields, terms.stored.lifetime)
        terms = terms if text else judge(request, response)
    if isinstance(terms, Reason):
        return terms

    phrase = b"" if ranged else response.phrase
    entry = Entry(b"", terms.stored, length, phrase=phrase)
    edition = None
    if not text and 0 < rule.slice_size < (length or 0) and response.status == 200:
        takes_ranges = span if ranged else b"bytes" in tokens(fields.get(b"accept-ranges", b""))
        edition = edition_of(fields, length) if takes_ranges or (huge and not ranged) else None
    if edition is not None:
        entry.length, entry.plain_length = 0, length
        entry.slice_size, entry.edition = rule.slice_size, edition
    elif huge or span:
        return Reason.TOO_LARGE if huge else Reason.PARTIAL
    elif text:
        entry.origin_coding = codings.coding_of(fields) or IDENTITY
        entry.coding = codings.stored_coding(entry.origin_coding, length)
        dress(entry)
    return _keyed(order, entry, terms, fields, has_variants)


def renew(order: Order, stale: Entry, response: OriginResponse) -> Plan | Reason:
    """`response` has the stale entry's status, and its headers as a 304 has updated them."""
    fields = _decoded(response.fields) if stale.coding else response.fields
    terms = judge(order.request, response, fields)
    if isinstance(terms, Reason):
        return terms
    entry = replace(stale, stored=terms.stored, stamp=b"", renews=(stale.key, stale.stamp))
    dress(entry)
    return _keyed(order, entry, terms, fields, False)


def dress(entry: Entry) -> None:
    """A recoded entry's head is made ready to send, and what that changes is kept beside it."""
    if entry.coding:
        headers = parse_lines(entry.stored.lines)
        entry.origin_lines = render([each for each in headers if each[0].lower() in ABOUT_BYTES])
        exact = entry.coding == entry.origin_coding
        entry.stored.lines = render(codings.coded_headers(headers, entry.coding, exact))


def as_fetched(entry: Entry) -> Stored:
    """With the origin's own validator."""
    if not entry.coding:
        return entry.stored
    return replace(
        entry.stored, lines=render(entry.origin_headers(parse_lines(entry.stored.lines)))
    )


def _decoded(fields: Fields) -> Fields:
    if b"content-encoding" not in fields:
        return fields
    return {name: value for name, value in fields.items() if name != b"content-encoding"}


def _keyed(order: Order, entry: Entry, terms: Storable, fields: Fields, has_variants: bool) -> Plan:
    request, vary = order.request, terms.vary
    if LF in order.key and (has_variants or order.stale):
        said = tokens(order.stale.stored.fields().get(b"vary", b"")) if order.stale else []
        vary = lasting_vary(vary, vary_of(order.key), said, request.fields)
    marks: Vary = (CODED,) if entry.coding else (SLICED,) if entry.slice_size else ()
    if not marks and set(vary) - {b"accept-encoding"} and request.route.rule.compress:
        # Variants must be keyed alike, whether or not each is compressed.
        text = codings.is_text(fields.get(b"content-type", b""))
        marks = (CODED,) if text and _suits_all(fields) else ()
    if marks or (vary and request.route.rule.compress and _suits_all(fields)):
        vary = (*marks, *[name for name in vary if name != b"accept-encoding"])
    terms.vary, entry.key = vary, request.key(vary)
    return entry, terms


def _suits_all(fields: Fields) -> bool:
    return codings.coding_of(fields) == IDENTITY and codings.may_transform(fields)
