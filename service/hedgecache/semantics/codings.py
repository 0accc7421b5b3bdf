"""Content codings: what is worth compressing, what a client accepts, and a coded head."""

import re
from functools import lru_cache

from hedgecache.semantics.directives import parse_directives
from hedgecache.semantics.fields import Fields, Headers, tokens, without
from hedgecache.semantics.reuse import identity

BROTLI, GZIP, IDENTITY = b"br", b"gzip", b"identity"
ABOUT_BYTES = frozenset((b"etag", b"content-digest", b"repr-digest", b"digest", b"content-md5"))
"""Headers that are true only of the very bytes that the origin sent."""

_TINY = 256
_LARGE = {IDENTITY: 2**20, GZIP: 2**18}
_SPELLINGS = {b"": IDENTITY, b"x-gzip": GZIP, IDENTITY: IDENTITY, GZIP: GZIP, BROTLI: BROTLI}
_TEXT = re.compile(
    rb"(?:text/(?!event-stream)[^;\s]+|[\w.-]+/[^;\s]+\+(?:json|xml|text|yaml)"
    rb"|application/(?:x-)?(?:json|xml|javascript|ecmascript|wasm|yaml|toml|rtf|sh|mpegurl"
    rb"|vnd\.apple\.mpegurl|vnd\.ms-fontobject|font-ttf|font-otf)"
    rb"|font/(?:ttf|otf)|image/(?:bmp|x-icon|vnd\.microsoft\.icon))\s*(?:;|$)",
    re.IGNORECASE,
).match
_FILE = re.compile(
    rb"(?i)(?:image|audio|video|font)/|text/css|[^;]{0,30}(?:script|font|pdf|zip|wasm|octet-stream)"
).match
_MEMBER = re.compile(rb"([\w*-]+)\s*(?:;\s*q\s*=\s*(\d++(?:\.\d++)?|\.\d++|\d\.))?").fullmatch
_LONGEST = 1024


def coding_of(response: Fields) -> bytes | None:
    """None for one that we cannot undo."""
    return _SPELLINGS.get(response.get(b"content-encoding", b"").lower())


def may_transform(response: Fields) -> bool:
    return b"no-transform" not in parse_directives(response.get(b"cache-control", b""))


def is_text(content_type: bytes) -> bool:
    return _is_text(content_type[:100])


@lru_cache(maxsize=256)
def _is_text(content_type: bytes) -> bool:
    return _TEXT(content_type) is not None


def is_page(content_type: bytes) -> bool:
    """Whether it is likely to have been rendered, and not read from a file."""
    return not _FILE(content_type)


def compressible(response: Fields, length: int | None) -> bool:
    coding = coding_of(response)
    if coding is None or length == 0 or not may_transform(response):
        return False
    text = is_text(response.get(b"content-type", b""))
    if coding == IDENTITY:
        return text and (length is None or length >= _TINY)
    # Without `Vary`, a coded file of another type is most likely an archive, to be saved as it is.
    return text or b"accept-encoding" in tokens(response.get(b"vary", b""))


def personal(request: Fields, response: Fields, lifetime: float) -> bool:
    """Whether it may hold a secret, which beside reflected input would leak through its size."""
    directives = parse_directives(response.get(b"cache-control", b""))
    if b"private" in directives or b"no-store" in directives:
        return True
    if lifetime > 0:
        request = {n: request[n] for n in tokens(response.get(b"vary", b"")) if n in request}
    return bool(identity(request))


def stored_coding(coding: bytes, length: int | None) -> bytes:
    """Brotli is the smallest. A large body is dear to transcode, and more clients accept gzip."""
    return GZIP if coding != BROTLI and (length or 0) > _LARGE[coding] else BROTLI


def choose(request: Fields, at_hand: bytes) -> bytes:
    """The coding that the client likes best. Among equals, the one that costs us nothing."""
    return _ranked(request.get(b"accept-encoding", b"")[:_LONGEST], at_hand)[0]


def accepts(request: Fields, coding: bytes) -> bool:
    return coding in _ranked(request.get(b"accept-encoding", b"")[:_LONGEST], coding)[:-1]


@lru_cache(maxsize=256)
def _ranked(accepted: bytes, at_hand: bytes) -> tuple[bytes, ...]:
    """The acceptable ones (RFC 9110, section 12.5.3), and then plain bytes as a last resort."""
    weights: dict[bytes, float] = {}
    for member in tokens(accepted):
        match = _MEMBER(member)
        name, weight = (match[1], float(match[2] or 1)) if match else (member.split(b";")[0], 0)
        name = _SPELLINGS.get(name.strip(), name)
        weights[name] = min(weight, weights.get(name, 1))
    others = weights.get(b"*")
    weights.setdefault(IDENTITY, 1e-6 if others is None else others)
    offers = {c: weights.get(c, others or 0) for c in (at_hand, BROTLI, GZIP, IDENTITY)}
    return *sorted((c for c in offers if offers[c]), key=lambda c: -offers[c]), IDENTITY


def coded_headers(headers: Headers, coding: bytes, exact: bool) -> Headers:
    """The origin's headers, for its body in `coding`. `exact` if those are its own bytes."""
    kept, varies = [], False
    for name, value in without(headers, (b"content-encoding",)):
        lower = name.lower()
        if lower == b"vary":
            varies = varies or b"accept-encoding" in tokens(value)
        if exact or lower not in ABOUT_BYTES:
            kept.append((name, value))
        elif lower == b"etag":
            kept.append((name, b"W/" + value.removeprefix(b"W/")))
    if not varies:
        kept.append((b"Vary", b"Accept-Encoding"))
    return kept if coding == IDENTITY else [*kept, (b"Content-Encoding", coding)]
