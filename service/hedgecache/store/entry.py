"""An entry, and its bytes in Redis.

    epoch (8) | soft purge time (8) | checksum (8) | head length (4) | head | small body

The head is msgpack. The checksum covers the key and all that follows it. A large body lies in a
hash of chunks, and the head holds its id and a checksum for each chunk. After those checksums,
where the first release does not look, msgpack may give its form: the fields from `phrase` on.
"""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import msgpack
from xxhash import xxh3_64_digest, xxh3_64_intdigest

from hedgecache.semantics.codings import ABOUT_BYTES, coded_headers
from hedgecache.semantics.fields import Headers, parse_lines, render, without
from hedgecache.semantics.messages import Stored
from hedgecache.semantics.slices import slice_key

CHUNK = 2**17 - 16
"""With Redis's string header, this just fills one of its allocator's size classes."""

_PREFIX = struct.Struct("!8sd8sI")
STAMP = 24
_SUM = 8
_PACKER = msgpack.Packer()
_FORM = attrgetter(
    *("phrase", "coding", "origin_coding", "origin_lines", "plain_length", "slice_size", "edition"),
    *("seek_points", "evidence"),
)
# Measured on Redis 7.0: the key's slots in three tables, its record and its share of a checkpoint.
_ENTRY_OVERHEAD = 330
_HEAD_OVERHEAD = 100
_TAG_OVERHEAD = 110
_CHUNK_OVERHEAD = 100


@dataclass(slots=True)
class Entry:
    key: bytes
    stored: Stored
    length: int | None
    """The body's, once known."""
    charge: int = 0
    """What it counts against a budget in bytes."""
    body_id: bytes = b""
    checksums: bytes = b""
    body: bytes | None = None
    """The whole body, if it is at hand."""
    stamp: bytes = b""
    """Differs for each version of the entry in Redis."""
    renews: tuple[bytes, bytes] | None = None
    """After a 304, the key and stamp of the entry whose body this one takes over."""
    phrase: bytes = b""
    """The origin's reason phrase."""
    coding: bytes = b""
    """Set if it is the one copy for all codings."""
    origin_coding: bytes = b""
    origin_lines: bytes = b""
    """The origin's `ETag` and digests, which hold only for the bytes that it sent."""
    plain_length: int | None = None
    """The whole body's, decoded."""
    slice_size: int = 0
    """Set if this is a manifest: it has no body, and each slice is an entry of its own."""
    edition: bytes = b""
    seek_points: Sequence[int] = ()
    """Where in a large gzip body decoding can begin."""
    evidence: Sequence[Any] = ()
    """If its lifetime is `default_ttl`: whether it is a page, then what is known of its changes."""

    def dress(self) -> None:
        """Makes a recoded entry's head ready to send, and keeps what that changes beside it."""
        headers = parse_lines(self.stored.lines)
        self.origin_lines = render([each for each in headers if each[0].lower() in ABOUT_BYTES])
        exact = self.coding == self.origin_coding
        self.stored.lines = render(coded_headers(headers, self.coding, exact))

    def as_fetched(self) -> Stored:
        """With the origin's own validator."""
        if not self.coding:
            return self.stored
        lines = render(self.origin_headers(parse_lines(self.stored.lines)))
        return replace(self.stored, lines=lines)

    def origin_headers(self, headers: Headers) -> Headers:
        return without(headers, ABOUT_BYTES) + parse_lines(self.origin_lines)

    def slice_key(self, number: int) -> bytes:
        return slice_key(self.key, self.edition, self.slice_size, number)

    def slice_span(self, number: int) -> tuple[int, int]:
        return number * self.slice_size, min((number + 1) * self.slice_size, self.plain_length or 0)

    @property
    def purged(self) -> bool:
        """Softly, which leaves it in Redis, expired."""
        return any(self.stamp[8:16])

    def has_chunk(self, index: int, chunk: bytes | None) -> bool:
        expected = self.checksums[index * _SUM : (index + 1) * _SUM]
        return chunk is not None and xxh3_64_digest(chunk) == expected


def checksum(chunk: bytes) -> bytes:
    return xxh3_64_digest(chunk)


def charge(entry: Entry, tags: list[bytes]) -> int:
    """The memory that Redis needs for the entry."""
    length, key = entry.length or 0, len(entry.key)
    head = _HEAD_OVERHEAD + len(entry.stored.lines) + len(_form(entry))
    if length <= CHUNK:
        size = _allocated(head + length)
    else:
        whole, rest = divmod(length, CHUNK)
        size = _allocated(head) + whole * CHUNK + _allocated(rest) + (whole + 2) * _CHUNK_OVERHEAD
    return size + _ENTRY_OVERHEAD + 3 * key + sum(_TAG_OVERHEAD + key + 2 * len(t) for t in tags)


def _allocated(size: int) -> int:
    """jemalloc has four size classes for each doubling."""
    step = 1 << max(4, (size - 1).bit_length() - 3)
    return -(-size // step) * step


def _form(entry: Entry) -> bytes:
    if not (entry.phrase or entry.coding or entry.slice_size or entry.evidence):
        return b""
    form: bytes = _PACKER.pack(_FORM(entry))
    return form


def encode(entry: Entry, epoch: bytes) -> bytes:
    stored = entry.stored
    head: bytes = _PACKER.pack(
        (
            (entry.length, entry.charge, entry.body_id, entry.checksums + _form(entry)),
            (
                stored.status,
                stored.lines,
                stored.born,
                stored.lifetime,
                stored.cookie_lifetime,
                stored.public,
                stored.may_be_stale,
                stored.stale_while_revalidate,
                stored.stale_if_error,
                stored.stale_if_unreachable,
            ),
        )
    )
    body = b"" if entry.body_id or entry.body is None else entry.body
    covered = b"".join((len(head).to_bytes(4), head, body))
    entry.stamp = epoch + bytes(8) + xxh3_64_digest(covered, xxh3_64_intdigest(entry.key))
    return entry.stamp + covered


def encode_purge_time(when: float) -> bytes:
    return struct.pack("!d", when)


def decode(key: bytes, value: bytes, now: float) -> Entry | None:
    """None if the bytes are not what was written under this key."""
    if len(value) < _PREFIX.size:
        return None
    _, purged, expected, size = _PREFIX.unpack_from(value)
    if xxh3_64_digest(memoryview(value)[STAMP:], xxh3_64_intdigest(key)) != expected:
        return None
    end = _PREFIX.size + size
    (length, cost, body_id, checksums), terms = msgpack.unpackb(value[_PREFIX.size : end])
    stored = Stored(*terms)
    if not stored.lines:  # a slice, whose key names its bytes. Its manifest is what expires
        stored.lifetime = math.inf
    if purged:
        stored.expire(min(now, purged) - 0.001)
    body = None if body_id else value[end:]
    sums = -(-length // CHUNK) * _SUM if body_id else 0
    form = msgpack.unpackb(checksums[sums:])[:9] if len(checksums) > sums else ()
    stamp = value[:STAMP]
    return Entry(key, stored, length, cost, body_id, checksums[:sums], body, stamp, None, *form)
