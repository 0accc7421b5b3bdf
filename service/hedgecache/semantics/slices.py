"""Slices: which responses may be put together from ranges, and the ranges to ask for."""

import re
from hashlib import blake2b

from hedgecache.semantics.codings import IDENTITY, coding_of
from hedgecache.semantics.fields import Fields, parse_date
from hedgecache.semantics.keys import SLICE

_ONE_RANGE = re.compile(rb"bytes=[ \t]*(\d{0,18})-(\d{0,18})", re.IGNORECASE).fullmatch
_CONTENT_RANGE = re.compile(rb"bytes (\d{1,19})-(\d{1,19})/(\d{1,19})", re.IGNORECASE).fullmatch


def edition_of(response: Fields, length: int | None) -> bytes | None:
    """Equal only for the same bytes. None without a strong validator (RFC 9110, section 8.8)."""
    if length is None or coding_of(response) != IDENTITY:
        return None
    tag, modified = response.get(b"etag", b""), response.get(b"last-modified", b"")
    if tag.startswith(b'"'):
        return b"%d %b" % (length, tag)
    then, now = parse_date(modified), parse_date(response.get(b"date"))
    if then is None or now is None or then >= now:
        return None
    return b"%d %b %b" % (length, tag, modified)


def slice_key(key: bytes, edition: bytes, size: int, number: int) -> bytes:
    """It begins as the file's own does, so a purge of that covers it. No request has such a key."""
    digest = blake2b(b"%d\n%b\n%b" % (size, edition, key), digest_size=16).hexdigest().encode()
    return b"%b#%b-%d\n%b\n#" % (key.partition(b"\n")[0], digest, number, SLICE)


def far_range(request: Fields, size: int) -> bytes | None:
    """The whole slices around a client's one range, unless they are the first."""
    match = _ONE_RANGE(request.get(b"range", b""))
    if match is None:
        return None
    first, last = match.groups()
    if not first:
        return b"bytes=-%d" % (int(last) + size) if last.strip(b"0") else None
    if int(first) < size or (last and int(last) < int(first)):
        return None
    end = b"%d" % ((int(last) // size + 1) * size - 1) if last else b""
    return b"bytes=%d-%b" % (int(first) // size * size, end)


def content_range(response: Fields) -> tuple[int, int, int] | None:
    """Where a 206's body starts and stops, and the length of the whole."""
    match = _CONTENT_RANGE(response.get(b"content-range", b""))
    if match is None:
        return None
    start, last, length = map(int, match.groups())
    return (start, last + 1, length) if start <= last < length else None


def whole_length(response: Fields) -> int | None:
    """As a 416 states it."""
    length = response.get(b"content-range", b"").removeprefix(b"bytes */")
    return int(length) if length.isdigit() and len(length) < 20 else None
