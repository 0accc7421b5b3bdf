"""What a PURGE, BAN or PURGEKEYS asks for, in each of the dialects that applications speak."""

import re
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

from hedgecache.semantics.fields import Fields
from hedgecache.semantics.patterns import ANY, END, START, Irreducible, alternatives, shown
from hedgecache.semantics.tags import words
from hedgecache.semantics.urls import normal_host

METHODS = frozenset((b"PURGE", b"BAN", b"PURGEKEYS"))
MOST_TAGS, MOST_URLS = 4096, 64

_PARTS = {b"start": START, b"end": END, b"any": ANY, b"text": b"[^%b]" % (START + END + ANY)}
_EVERY = re.compile(b"%(start)b?%(any)b%(end)b?|%(start)b" % _PARTS)
_TAG = re.compile(
    b"(?:%(start)b|(?:%(start)b?%(any)b)?[, ])?((?:(?![, ])%(text)b)+)"
    b"(?:%(end)b|[, ](?:%(any)b%(end)b?)?)" % _PARTS
)
_URL = re.compile(b"%(start)b?(/%(text)b*)(?:(%(end)b)|%(any)b%(end)b?)?" % _PARTS)
_HOST = re.compile(b"%(start)b?(%(text)b+)%(end)b?" % _PARTS)
_LIST = re.compile(rb"[^\\^$?*+()\[\]{}]*")
_BARE_STAR = re.compile(rb"(?<![.)\\])\*")

T = TypeVar("T")


class Scope(NamedTuple):
    kind: Literal["url", "prefix", "tag"]
    name: bytes
    host: bytes = b""
    """Empty for every host."""


class Wish(NamedTuple):
    scopes: list[Scope]
    soft: bool


EVERYTHING = Scope("prefix", b"/")


def read_purge(method: bytes, target: bytes, host: bytes, fields: Fields) -> Wish:
    """Raises `Irreducible`, so that no sender is told of a purge that was not done."""
    hard = b"xkey-purge" in fields
    soft = fields.get(b"fastly-soft-purge") == b"1" or (b"xkey-softpurge" in fields and not hard)
    if named := [name for name in _TAG_READERS if name in fields]:
        scopes = [scope for name in named for scope in _read(fields, name, _TAG_READERS[name])]
    elif method == b"PURGEKEYS":
        raise Irreducible("PURGEKEYS needs its tags in xkey-purge or xkey-softpurge")
    elif method == b"BAN":
        scopes = _banned(target, fields)
    else:
        scopes = _purged(target, host, fields.get(b"x-purge-method", b"default").lower())
    scopes = list(dict.fromkeys(scopes))
    tags = sum(scope.kind == "tag" for scope in scopes)
    if tags > MOST_TAGS or len(scopes) - tags > MOST_URLS:
        raise Irreducible(f"one purge may name at most {MOST_TAGS} tags or {MOST_URLS} URLs")
    return Wish(scopes, soft)


def _purged(target: bytes, host: bytes, manner: bytes) -> list[Scope]:
    if manner == b"regex":
        urls = _reduce("the URL", target, _urls)
    elif manner in (b"default", b"exact"):
        urls = [EVERYTHING if target == b"/purgeall" else _wildcard(target)]  # Nginx Helper's
    elif manner == b"tags":
        raise Irreducible("X-Purge-Method: tags needs its tags in X-Cache-Tags-Pattern")
    else:
        raise Irreducible(f"X-Purge-Method is {shown(manner)}, not default, exact, regex or tags")
    return [url._replace(host=host) for url in urls]


def _banned(target: bytes, fields: Fields) -> list[Scope]:
    """A ban goes to the cache's own address, so its Host says nothing."""
    if b"x-content-type" in fields:
        _read(fields, b"x-content-type", _no_type)
    hosts = _read(fields, b"x-host", _hosts) if b"x-host" in fields else [b""]
    if b"x-url" in fields:
        urls = _read(fields, b"x-url", _urls)
    elif target == b"/site":  # from early versions of Drupal's varnish_purge
        urls = [EVERYTHING]
    elif target == b"/tags" or (target == b"/" and b"x-host" not in fields):
        raise Irreducible("this BAN names no tag and no URL: for everything, send BAN /.*")
    else:
        pattern = _BARE_STAR.sub(rb"\\*", re.sub(rb"(?<![.\\])\*$", b".*", target))
        urls = _reduce("the URL", pattern, _urls)
    if len(urls) * len(hosts) > MOST_URLS:
        raise Irreducible(f"one purge may name at most {MOST_URLS} URLs")
    return [url._replace(host=host) for url in urls for host in hosts]


def _wildcard(target: bytes) -> Scope:
    start = target.removesuffix(b".*") if target.endswith(b".*") else target.removesuffix(b"*")
    if not start.startswith(b"/"):
        raise Irreducible(f"{shown(target)} is not a path: for everything, send PURGE /*")
    if target.endswith(b".*") and b".*" in start.partition(b"?")[0]:  # plainly a pattern
        raise Irreducible(f"{shown(target)} may have .* only at its end")
    return Scope("url" if start == target else "prefix", start)


def _read(fields: Fields, name: bytes, reader: Callable[[bytes], list[T]]) -> list[T]:
    return _reduce(name.decode().title(), fields[name], reader)


def _reduce(where: str, pattern: bytes, reader: Callable[[bytes], list[T]]) -> list[T]:
    try:
        if found := reader(pattern):
            return found
        raise Irreducible("it names nothing")
    except Irreducible as error:
        raise Irreducible(
            f"{where}, {shown(pattern)}, cannot be reduced to URLs, prefixes or tags: {error}"
        ) from None


def _shapes(pattern: bytes, shape: re.Pattern[bytes], what: str) -> list[re.Match[bytes]] | None:
    """None if it matches everything."""
    texts = alternatives(pattern)
    if any(map(_EVERY.fullmatch, texts)):
        return None
    matches = [match for match in map(shape.fullmatch, texts) if match]
    if len(matches) < len(texts):
        raise Irreducible(f"each alternative must be {what}")
    return matches


def _urls(pattern: bytes) -> list[Scope]:
    found = _shapes(pattern, _URL, "a path from its first /, perhaps ending in .* or $")
    return [Scope("url" if m[2] else "prefix", m[1]) for m in found] if found else [EVERYTHING]


def _hosts(pattern: bytes) -> list[bytes]:
    found = _shapes(pattern, _HOST, "a whole host")
    hosts = [normal_host(match[1], b"http") for match in found or ()]
    if None in hosts:
        raise Irreducible("each alternative must be a whole host")
    return [host for host in hosts if host] or [b""]


def _no_type(pattern: bytes) -> list[Scope]:
    if not any(map(_EVERY.fullmatch, alternatives(pattern))):
        raise Irreducible("entries cannot be found by their type")
    return [EVERYTHING]


def _tag_pattern(pattern: bytes) -> list[Scope]:
    found = _shapes(pattern, _TAG, "a whole tag, as in (^|,)tag(,|$)")
    return [Scope("tag", match[1]) for match in found] if found else [EVERYTHING]


def _tag_list(text: bytes) -> list[Scope]:
    return [Scope("tag", tag) for tag in words(text)]


def _list_or_pattern(text: bytes) -> list[Scope]:
    return _tag_list(text.replace(b"|", b" ")) if _LIST.fullmatch(text) else _tag_pattern(text)


_TAG_READERS = {
    b"x-magento-tags-pattern": _tag_pattern,
    b"apiplatform-ban-regex": _tag_pattern,
    b"x-cache-tags": _list_or_pattern,  # FOSHttpCache sends a pattern, and Drupal a list
    b"x-cache-tags-pattern": _list_or_pattern,
    b"cache-tags": _list_or_pattern,
    b"purge-cache-tags": _list_or_pattern,
    b"surrogate-key": _tag_list,
    b"xkey": _tag_list,
    b"xkey-purge": _tag_list,
    b"xkey-softpurge": _tag_list,
}
