"""One fetch, as the links of the fetch chain see it."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hedgecache.proxy.fill.order import Seal
from hedgecache.proxy.messages.body import Body
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.origin.relay import Relay
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.semantics.answers import Span
from hedgecache.semantics.fields import Fields, tokens
from hedgecache.semantics.keys import SLICE, Vary, lasting_vary, response_vary
from hedgecache.semantics.messages import Stored
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.storing import Storable, assess
from hedgecache.store.entry import Entry
from hedgecache.store.partition import Ticket


@dataclass(slots=True)
class Fetch:
    """A response that may be stored. The links turn it into the entry and body that are."""

    request: Exchange
    response: OriginResponse
    terms: Storable
    entry: Entry
    """After a 304 it `renews` another, whose body and form it keeps."""
    body: Body
    fields: Fields
    """The response's, as far as they bear on the key."""
    span: Span | None = None
    """The part of the body that the origin is sending, unless it is all."""
    ranged: bool = False
    """We asked for a range."""
    ticket: Ticket | None = None
    forms: list[bytes] = field(default_factory=list)
    """Marks in the key. With one, the entry suits a client whatever codings it accepts."""
    any_coding: bool = False
    """It does so without."""
    stale: Entry | None = None
    """What it is to replace."""
    digest: Callable[[], bytes] | None = None
    """Tells the content apart once all is read, if the stored bytes would not."""
    seal: Seal | None = None


class Processor:
    """A link of the fetch chain."""

    def ask(self, request: Exchange, stale: Entry | None, asks: Fields) -> None:
        """Sets headers in `asks` that replace the client's. Only called if that may be done."""

    async def receive(self, fetch: Fetch) -> Reason | None:
        """Edits the fetch, or says why it cannot be stored. It must not read the body."""
        return None

    def lost(self, request: Exchange, stale: Entry | None, status: int, now: float) -> None:
        """Hears of a response that may not be stored, in place of `receive`."""

    def restore(self, entry: Entry, response: OriginResponse, body: Body) -> Body:
        """Turns a second response into the bytes that the entry had, for when they are lost."""
        return body


class Renewal(NamedTuple):
    stored: Stored
    said: Fields
    """By the 304 itself."""


Review = Callable[[Exchange, OriginResponse, Renewal | None], Awaitable[Storable | Reason]]
"""It may edit the response's headers. If it raises, it has closed the response."""


def judge(request: Exchange, response: OriginResponse) -> Storable | Reason:
    rule, status, sent = request.route.rule, response.status, response.sent
    return assess(request, rule, status, response.headers, response.fields, sent, response.received)


def begin(
    request: Exchange, response: OriginResponse, terms: Storable, span: Span | None = None
) -> Fetch:
    entry = Entry(b"", terms.stored, response.length, phrase=response.phrase)
    return Fetch(request, response, terms, entry, Relay(response, span), response.fields, span)


async def process(chain: Sequence[Processor], fetch: Fetch, kept: Vary = ()) -> Reason | None:
    """Runs the chain and gives the entry its key. The URL's other variants are keyed by `kept`."""
    for processor in chain:
        if reason := await processor.receive(fetch):
            return reason
    request, entry, stale = fetch.request, fetch.entry, fetch.stale
    if not entry.renews and (entry.length or 0) > request.route.settings.max_object_size:
        return Reason.TOO_LARGE
    if fetch.span:
        return Reason.PARTIAL
    names = response_vary(request.fields, fetch.fields)
    if names is None:
        return Reason.VARY
    if not (names or kept or fetch.forms):
        entry.key = request.url
        return None
    if kept:
        said = tokens(stale.stored.fields().get(b"vary", b"")) if stale else []
        names = lasting_vary(names, kept, said, request.fields)
    # Variants that are keyed by other names would displace each other, whatever their forms.
    others = tuple(name for name in names if name != b"accept-encoding")
    if not others or not set(others).issubset(kept):
        kept = ()
    if b"accept-encoding" in kept:
        names = tuple(sorted((*others, b"accept-encoding")))
    elif fetch.forms or fetch.any_coding:
        names = others
    forms = [form for form in request.route.forms if form in fetch.forms or form in kept]
    if others and (not kept or not set(forms).issubset(kept)):
        forms = [form for form in request.route.forms if form != SLICE]  # whichever comes next
    entry.key = request.key((*forms, *names))
    return None
