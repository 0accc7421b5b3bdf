"""`redirect` and `rewrite`, in which `$1` is what the first star of a rule's path matched.

That text is a visitor's. It stays escaped, and can neither choose a host nor climb out of a folder.
"""

import fnmatch
import re
from collections.abc import Callable
from functools import lru_cache
from urllib.parse import quote, unquote_to_bytes

from hedgecache.semantics.urls import normal_path

_STEP = re.compile(rb"\[!?+.[^]]*]|\*+|.", re.DOTALL)
_NUMBER = re.compile(rb"\$([1-9])")
_AUTHORITY = re.compile(rb"https?://[^/?#$]*").match
_ESCAPE = rb"%[0-9A-Fa-f]{2}"
_BETWEEN_ESCAPES = rb"(?!(?<=%)[0-9A-Fa-f]{2}|(?<=%[0-9A-Fa-f])[0-9A-Fa-f])"
_IN_PATHS, _IN_QUERIES = "/%!$&'()*+,;=:@[]|^{}~", "/%!$'()*,:@~"


def stars_in(glob: str) -> int:
    return sum(step[:1] == b"*" for step in _STEP.findall(glob.encode()))


def highest_number(template: str) -> int:
    return max(map(int, _NUMBER.findall(template.encode())), default=0)


def redirected(template: str, globs: tuple[str, ...], target: bytes) -> bytes:
    text, mark, fragment = template.encode().partition(b"#")
    start, stars = found[0] if (found := _AUTHORITY(text)) else b"", _stars(globs, target)
    rest = _filled(text[len(start) :], stars, target)
    if start and rest[:1] not in (b"", b"/", b"?"):
        rest = b"/" + rest
    location = start + (re.sub(rb"^/+", b"/", rest) if not start else rest)
    return location + mark + _fill(fragment, stars, _IN_PATHS)


def rewritten(template: str, globs: tuple[str, ...], target: bytes) -> bytes | None:
    """None if it would climb, as any origin may read it."""
    result = _filled(template.encode(), _stars(globs, target), target)
    segments = re.split(rb"[/\\]", unquote_to_bytes(result.partition(b"?")[0]))
    if any(segment.partition(b";")[0].strip(b" \x00") == b".." for segment in segments):
        return None
    return result if result.startswith(b"/") else b"/" + result


def _filled(template: bytes, stars: list[bytes], target: bytes) -> bytes:
    """With the target's query kept."""
    path, _, own = template.partition(b"?")
    theirs = target.partition(b"?")[2].replace(b"#", b"%23")
    queries = [each for each in (_fill(own, stars, _IN_QUERIES), theirs) if each]
    return _fill(path, stars, _IN_PATHS) + b"?" * bool(queries) + b"&".join(queries)


def _fill(text: bytes, stars: list[bytes], safe: str) -> bytes:
    text = quote(text, _IN_PATHS + "?").encode()
    return _NUMBER.sub(lambda number: quote(stars[int(number[1]) - 1], safe).encode(), text)


def _stars(globs: tuple[str, ...], target: bytes) -> list[bytes]:
    path = target.partition(b"?")[0]
    forms = (path, quote(normal_path(path), _IN_PATHS.replace("%", "")).encode())
    matches = (_captor(glob)(form) for form in forms for glob in globs)
    return [*next((found.groups() for found in matches if found), ()), *[b""] * 9]


@lru_cache(maxsize=1024)
def _captor(glob: str) -> Callable[[bytes], re.Match[bytes] | None]:
    """For a path as it was sent. Each star but the last takes the least that it can, for good."""
    runs = [b""]
    for step in _STEP.findall(glob.encode()):
        if step[:1] == b"*":
            runs.append(b"")
        else:
            runs[-1] += _escaped_or_not(step)
    middle = [b"(?>(.*?)%b%b)" % (_BETWEEN_ESCAPES, run) for run in runs[1:-1]]
    last = [b"(.*)" + _BETWEEN_ESCAPES + runs[-1]] if len(runs) > 1 else []
    return re.compile(b"".join([runs[0], *middle, *last]), re.DOTALL).fullmatch


@lru_cache(maxsize=1024)
def _escaped_or_not(step: bytes) -> bytes:
    if not (fits := bytes(b for b in range(256) if fnmatch.fnmatchcase(bytes([b]), step))):
        return b"(?!)"
    escapes = b"|".join(b"%02x" % byte for byte in fits)
    bare = b"(?!%b)" % _ESCAPE * (b"%" in fits)
    return b"(?:%%(?i:%b)|%b[%b])" % (escapes, bare, re.escape(fits))
