"""`Cache-Control` (RFC 9111, section 5.2) and `CDN-Cache-Control` (RFC 9213)."""

import re
from collections.abc import Mapping
from functools import lru_cache

import http_sf

from hedgecache.semantics.fields import Fields

Directives = Mapping[bytes, bytes]
"""Arguments by lower-case name. A directive without one maps to empty bytes."""

_QUOTED = rb'"(?:[^"\\]|\\.)*+"'
_CLOSED = re.compile(rb'(?:%b|[^"])*+' % _QUOTED)
_MEMBER = re.compile(rb"(?:%b|[^,;])++" % _QUOTED)
_TAKE_SECONDS = {"max-age", "s-maxage", "stale-while-revalidate", "stale-if-error"}
_LONGEST = 1024
_ABOUT_SHARING = (b"public", b"private", b"s-maxage")


def parse_directives(value: bytes) -> Directives:
    if len(value) > _LONGEST:
        return {b"no-store": b""}
    return _parse(value)


@lru_cache(maxsize=256)
def _parse(value: bytes) -> Directives:
    directives: dict[bytes, bytes] = {}
    # A quotation mark that is never closed is ordinary text, so it cannot hide a later `private`.
    closed = next(_CLOSED.finditer(value))[0]
    for member in _MEMBER.findall(closed + value[len(closed) :].replace(b'"', b"'")):
        name, _, argument = member.strip(b" \t").partition(b"=")
        if len(argument) > 1 and argument[0] == argument[-1] == ord('"'):
            argument = argument[1:-1]
        words = name.lower().split()
        if words == [name.lower()]:
            directives.setdefault(words[0], argument)  # the first of two wins (section 4.2.1)
        else:  # malformed: it may still forbid, but it grants nothing
            for word in {b"private", b"no-store", b"no-cache", b"max-age"}.intersection(words):
                directives.setdefault(word, b"")
    return directives


def made_private(value: bytes) -> bytes:
    """With nothing left that lets a shared cache keep the response."""
    members = [member.strip(b" \t") for member in _MEMBER.findall(value[:_LONGEST])]
    kept = [m for m in members if m and m.partition(b"=")[0].lower() not in _ABOUT_SHARING]
    return b", ".join([b"private", *kept]) if len(value) <= _LONGEST else b"private, no-store"


def targeted_directives(fields: Fields) -> Directives | None:
    """What `CDN-Cache-Control` says, if it is there and valid. It then overrides all else."""
    value = fields.get(b"cdn-cache-control")
    if not value:
        return None
    if len(value) > _LONGEST:
        return {b"no-store": b""}
    try:
        members = http_sf.parse(value, tltype="dictionary")
    except ValueError:
        return None
    assert isinstance(members, dict)
    directives = {}
    for name, member in members.items():
        argument = member[0] if isinstance(member, tuple) else member
        if name in _TAKE_SECONDS:
            if type(argument) is not int:
                return None
            directives[name.encode()] = b"%d" % argument
        elif argument is not False:
            directives[name.encode()] = b""
    return directives or None
