"""Edge Side Includes: what is a template, its markup, and an assembled page's terms."""

import html
import re
from dataclasses import dataclass, field
from functools import lru_cache
from html.entities import html5
from typing import NamedTuple

from hedgecache.semantics.directives import parse_directives
from hedgecache.semantics.fields import Fields, Headers, parse_seconds, tokens
from hedgecache.semantics.messages import Stored
from hedgecache.semantics.reuse import identity

MARK = b"#esi"
"""In the key, since a node that does not assemble pages must not find these entries."""
CAPABILITY = b'hedgecache="ESI/1.0"'
DEEPEST, MOST_INCLUDES, LARGEST = 5, 256, 16 * 2**20
_MOST_TAGS = 10_000

_ASKS = re.compile(rb'content\s*+=\s*+"?[^",]{0,200}\bESI/1\.0', re.IGNORECASE).search
_MARKUP_TYPE = re.compile(rb"(?:text/html|text/xml|application/(?:xhtml\+)?xml)\b", re.I).match
_OPENING = re.compile(rb"<!--esi|</?esi:").search
_TAG = re.compile(
    rb"""</?esi:(\w++)((?:\s++[\w-]++\s*+=\s*+(?:"[^"]*+"|'[^']*+'))*+)\s*+/?>"""
).match
_ATTRIBUTE = re.compile(rb"""([\w-]+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")
# Only with the semicolon, or the query `?a=1&copy=2` would gain a ©.
_REFERENCE = re.compile(rb"&(?:#[xX][0-9A-Fa-f]{1,16}|#[0-9]{1,16}|\w{1,32});")
_READABLE = frozenset((b"br", b"gzip", b"identity"))


class EsiError(Exception):
    """The page cannot be assembled. Its message says why."""


class Include(NamedTuple):
    src: bytes
    alt: bytes
    optional: bool


@lru_cache(maxsize=256)
def readable(accepted: bytes) -> bytes:
    """An `Accept-Encoding` with no coding in which we could not read a template."""
    kept = [each for each in tokens(accepted) if each.partition(b";")[0].strip() in _READABLE]
    return accepted if kept == tokens(accepted) else b", ".join(kept) or b"identity"


def is_template(response: Fields, by_rule: bool | None) -> bool:
    if _ASKS(response.get(b"surrogate-control", b"")):
        return True
    return bool(by_rule and _MARKUP_TYPE(response.get(b"content-type", b"")))


def parse(text: bytes) -> list[bytes | Include]:
    parts: list[bytes | Include] = []
    at, comment_end = 0, None
    for _ in range(_MOST_TAGS):
        found = _OPENING(text, at, len(text) if comment_end is None else comment_end)
        parts.append(text[at : found.start() if found else comment_end])
        if found is None:
            if comment_end is None:
                return parts
            at, comment_end = comment_end + len(b"-->"), None
        elif found[0] == b"<!--esi":
            at, comment_end = found.end(), comment_end or _end_of(text, b"-->", found.start())
        elif (tag := _TAG(text, found.start())) is None:
            raise EsiError(f"the ESI tag at byte {found.start()} is malformed")
        elif tag[1] not in (b"include", b"comment", b"remove"):
            raise EsiError(f"<esi:{tag[1][:40].decode()}> is not supported")
        else:
            at, opens = tag.end(), found[0] == b"<esi:"
            if opens and tag[1] == b"include":
                parts.append(_include(tag[2]))
            elif opens and tag[1] == b"remove" and not tag[0].endswith(b"/>"):
                at = _end_of(text, b"</esi:remove", found.start())
        if comment_end is not None and at > comment_end:
            raise EsiError(f"the <!--esi that ends at byte {comment_end} cuts a tag")
    raise EsiError(f"it has more than {_MOST_TAGS} ESI tags")


def _end_of(text: bytes, closing: bytes, start: int) -> int:
    if (end := text.find(closing, start + len(b"<!--esi"))) < 0:
        raise EsiError(f"the ESI tag at byte {start} is never closed")
    return end


def _include(text: bytes) -> Include:
    values = {
        name: _REFERENCE.sub(_character, double or single).strip()
        for name, double, single in _ATTRIBUTE.findall(text)
    }
    if not values.get(b"src"):
        raise EsiError("an <esi:include> has no src")
    return Include(values[b"src"], values.get(b"alt", b""), values.get(b"onerror") == b"continue")


def _character(reference: re.Match[bytes]) -> bytes:
    text = reference[0].decode()
    return (html.unescape(text) if text[1] == "#" else html5.get(text[1:], text)).encode()


@dataclass(slots=True)
class Terms:
    """What other caches may do with an assembled page: no more than with any of its parts."""

    personal: bool = False
    secret: bool = False
    shared_for: float = 2**31
    kept_for: float = 2**31
    vary: set[bytes] = field(default_factory=set)

    def add(self, response: Fields, stored: Stored | None, now: float) -> None:
        """`stored` is None for a part that was fetched for this client alone."""
        directives = parse_directives(response.get(b"cache-control", b""))
        varies = dict.fromkeys(tokens(response.get(b"vary", b"")), b"")
        self.vary.update(varies)
        self.secret |= b"no-store" in directives
        own = self.secret or b"private" in directives or b"set-cookie" in response
        if stored is None or own or identity(varies):
            self.personal = True
            return
        stated = {} if b"no-cache" in directives else directives
        kept, age = stated.get(b"max-age"), max(0, now - stored.born)
        shared = stated.get(b"s-maxage", kept)
        self.kept_for = min(self.kept_for, (parse_seconds(kept) or 0) - age)
        self.shared_for = min(self.shared_for, (parse_seconds(shared) or 0) - age)

    def headers(self) -> Headers:
        control = b"private, no-store" if self.secret else b"private"
        if not self.personal:
            seconds = (max(0, min(self.kept_for, self.shared_for)), max(0, self.shared_for))
            control = b"max-age=%d, s-maxage=%d" % seconds
        vary = [(b"Vary", b", ".join(sorted(self.vary)))] if self.vary else []
        return [(b"Cache-Control", control), *vary]
