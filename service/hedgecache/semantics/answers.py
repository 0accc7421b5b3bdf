"""What a client's conditions and ranges make of a whole 200: a 304, a 206 or a 416."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from hedgecache.semantics.fields import Fields, Headers, without
from hedgecache.semantics.messages import Request
from hedgecache.semantics.validation import not_modified, range_applies

Span = tuple[int, int]
"""Where a part of the body starts and stops."""

_RANGE = re.compile(rb"[ \t]*(\d{0,19})-(\d{0,19})[ \t]*")
_MAX_RANGES = 16
_ENDLESS = 10**20
# A 304 sends no metadata about a body (RFC 9110, section 15.4.5).
_ABOUT_BODY = frozenset((b"content-type", b"content-encoding", b"content-language"))
ABOUT_PART = frozenset((b"content-range", b"content-digest", b"content-md5"))


@dataclass(slots=True)
class Answer:
    status: int
    headers: Headers
    length: int | None
    parts: list[bytes | Span]


def answer(
    request: Request,
    headers: Headers,
    fields: Fields,
    length: int | None,
    boundary: Callable[[], bytes],
) -> Answer | None:
    """None if the answer is the whole response. Without a length, no range is cut."""
    if not_modified(request.fields, fields):
        return Answer(304, without(headers, _ABOUT_BODY), None, [])
    if length and request.method == b"GET" and range_applies(request.fields, fields):
        spans = parse_ranges(request.fields.get(b"range", b""), length)
        if spans is not None:
            return _partial(headers, fields, spans, length, boundary)
    return None


def wanted_spans(request: Request, response: Fields, length: int) -> list[Span]:
    """The parts of a 200's body that the client is to get."""
    reply = answer(request, [], response, length, bytes)
    return [(0, length)] if reply is None else [p for p in reply.parts if isinstance(p, tuple)]


def furthest_start(request: Fields, length: int | None) -> int:
    """Where the last of its ranges starts. Without a length, those from the end do not count."""
    spans = parse_ranges(request.get(b"range", b""), _ENDLESS if length is None else length)
    return max((start for start, _ in spans or () if start < _ENDLESS // 2), default=0)


def parse_ranges(value: bytes, length: int) -> list[Span] | None:
    """The satisfiable slices, or None if the header is to be ignored (RFC 9110, section 14.2)."""
    unit, _, members = value.partition(b"=")
    if unit.lower() != b"bytes" or members.count(b",") >= _MAX_RANGES:
        return None
    spans: list[Span] = []
    for member in members.split(b","):
        match = _RANGE.fullmatch(member)
        if match is None or not any(match.groups()):
            return None
        first, last = match.groups()
        if first and last and int(last) < int(first):
            return None
        start = int(first) if first else max(0, length - int(last))
        stop = min(int(last) + 1, length) if first and last else length
        if start < stop:
            if spans and start < spans[-1][1]:  # overlaps would amplify a small request
                return None
            spans.append((start, stop))
    return spans


def _partial(
    headers: Headers, fields: Fields, spans: list[Span], length: int, boundary: Callable[[], bytes]
) -> Answer:
    if not spans:
        kept = [header for header in headers if header[0].lower() in (b"date", b"set-cookie")]
        return Answer(416, [*kept, (b"Content-Range", b"bytes */%d" % length)], 0, [])
    ranges = [b"bytes %d-%d/%d" % (start, stop - 1, length) for start, stop in spans]
    size, headers = sum(stop - start for start, stop in spans), without(headers, ABOUT_PART)
    if len(spans) == 1:
        return Answer(206, [*headers, (b"Content-Range", ranges[0])], size, [*spans])

    divider = b"\r\n--" + (mark := boundary())
    kind = b"Content-Type: %b\r\n" % fields[b"content-type"] if b"content-type" in fields else b""
    parts: list[bytes | Span] = []
    for text, span in zip(ranges, spans, strict=True):
        parts += [b"%b\r\n%bContent-Range: %b\r\n\r\n" % (divider, kind, text), span]
    parts.append(divider + b"--\r\n")
    headers = without(headers, (b"content-type",))
    headers.append((b"Content-Type", b"multipart/byteranges; boundary=" + mark))
    return Answer(206, headers, size + sum(len(part) for part in parts[::2]), parts)
