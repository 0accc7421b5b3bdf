"""Uploading: offering a complete response to the policy, and writing it to Redis."""

from hedgecache.curator.accesses import ABSENT, REQUESTED, UPLOADED
from hedgecache.curator.member import Member
from hedgecache.metrics import Cause
from hedgecache.proxy.cache.cache import Cache
from hedgecache.proxy.fill.order import Order
from hedgecache.semantics.keys import has_rivals
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.storing import Storable
from hedgecache.store.entry import Entry, charge
from hedgecache.store.link import StoreError
from hedgecache.store.partition import Ticket, pack


async def upload(
    cache: Cache,
    order: Order,
    entry: Entry,
    pieces: list[bytes],
    terms: Storable,
    ticket: Ticket | None,
    refusal: Reason | None,
) -> Reason | None:
    """Returns why the entry was not stored. A curator's policy has spoken before the first await.

    The body is the entry's own, or else `pieces`. With a `refusal`, only the access is reported.
    """
    key, member, curator = entry.key, order.member, order.member.curator
    entry.charge = charge(entry, terms.tags)
    flags = (0 if order.background else REQUESTED) | (0 if order.seen else ABSENT)
    cache.hot.forget(key)
    if has_rivals(key):
        cache.report_variants()
    if ticket is None or refusal:
        member.report(key, entry.charge, flags)
        refusal = refusal or Reason.STORE_UNAVAILABLE
    elif curator is None:
        if refusal := await _write(member, entry, pieces, terms, ticket, b"", flags):
            member.report(key, entry.charge, flags)
    elif curator.access(key, entry.charge, flags | UPLOADED):
        curator.uploading[key] += 1
        refusal = Reason.STORE_UNAVAILABLE
        try:
            refusal = await _write(member, entry, pieces, terms, ticket, curator.token, flags)
        finally:
            curator.end_upload(key, stored=refusal is None)
    else:
        refusal = Reason.DECLINED
    cache.hot.forget(key)

    if refusal:
        cache.counters.add("uncacheable", refusal)
    elif entry.renews is None:
        cause: Cause = "refresh" if order.seen else "prefetch" if order.background else "miss"
        cache.counters.add("uploads", cause)
        cache.counters.add("upload_bytes", cause, entry.length or 0)
    return refusal


async def _write(
    member: Member,
    entry: Entry,
    pieces: list[bytes],
    terms: Storable,
    ticket: Ticket,
    token: bytes,
    flags: int,
) -> Reason | None:
    partition = member.partition
    access = pack([(entry.key, entry.charge, flags | UPLOADED)])
    staging = entry.body is None and not entry.body_id
    try:
        if staging:
            await partition.bodies.write(entry, pieces, ticket.epoch)
        verdict = await partition.put(entry, terms.tags, terms.useful_until, ticket, token, access)
    except StoreError:
        return Reason.STORE_UNAVAILABLE
    if verdict == b"unreported":
        member.count_dropped(1)
    if verdict in (b"stored", b"unreported", b"superseded"):
        return None
    if staging:
        partition.bodies.delete(entry)
    return Reason(verdict.decode())
