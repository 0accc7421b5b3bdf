"""Cookies (RFC 6265), and the part that `key_cookies` play in a key."""

import re
from functools import lru_cache
from urllib.parse import unquote_to_bytes

from hedgecache.semantics.fields import Headers, index
from hedgecache.semantics.globs import Matcher, any_of, matcher

_LATER_NAME = re.compile(rb"[,\s]([^,\s=]++)\s*+=")
_SURELY_READ = 100
"""Origins stop reading after some number of cookies."""
_PLAIN_GLOB = re.compile(r"[\w.?-]*\*?[\w.?-]*", re.ASCII).fullmatch
_AS_PHP_READS = bytes.maketrans(b". [", b"___")


def split_cookies(value: bytes) -> list[bytes]:
    return [cookie.strip() for cookie in value.split(b";")]


def name_of(cookie: bytes) -> bytes:
    return cookie.partition(b"=")[0].strip()


@lru_cache(maxsize=256)
def only_named(globs: tuple[str, ...], unless: tuple[str, ...]) -> Matcher:
    """A quick test that every cookie of a header is one of these. It may miss odd spellings."""

    def translate(glob: str) -> str:
        return re.escape(glob).replace(r"\*", r"[\w.%-]*").replace(r"\?", r"[\w.%-]") + "="

    if not all(map(_PLAIN_GLOB, unless)):
        return matcher(())
    plain = [glob for glob in globs if _PLAIN_GLOB(glob)]
    cookie = f"(?!{any_of(unless, translate)}){any_of(plain, translate)}[^;]*+"
    return re.compile(f"(?:{cookie}(?:; (?!\\Z)|\\Z))++".encode()).fullmatch


def key_part(cookies: list[bytes], globs: tuple[str, ...]) -> bytes:
    """All that may decide which values the origin reads for the cookies in the key.

    Duplicates stay in order, since some origins take the first and some the last.
    """
    in_key = matcher(globs)
    keyed = [cookie for cookie in cookies if in_key(name_of(cookie))]
    if len(cookies) > _SURELY_READ or any(_may_be_misread(cookie, globs) for cookie in cookies):
        return b"; ".join(cookies)
    return b"; ".join(sorted(keyed, key=name_of))


def _may_be_misread(cookie: bytes, globs: tuple[str, ...]) -> bool:
    """A quotation mark may hide a cookie, and `a=1, b=2` or `%62=2` may count as `b`."""
    name = name_of(cookie)
    names = _LATER_NAME.findall(cookie)
    if not matcher(globs)(name):
        name = unquote_to_bytes(name)
        names += name, name.partition(b"[")[0], name.translate(_AS_PHP_READS)
    return cookie.count(b'"') % 2 == 1 or any(map(matcher(globs, any_case=True), names))


def changes_key(request: Headers, response: Headers, globs: tuple[str, ...]) -> bool:
    """Whether the response sets a key cookie anew. It was then made for the new value."""
    sent, keyed = set(split_cookies(index(request).get(b"cookie", b""))), matcher(globs)
    given = [split_cookies(value)[0] for name, value in response if name.lower() == b"set-cookie"]
    return any(keyed(name_of(cookie)) and cookie not in sent for cookie in given)
