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
_IN_PATHS, _IN_QUERIES = "/%!$&'()*+,;=:@[]|^{}~", "/%!$'()*,:@~"


def stars_in(glob: str) -> int:
    return sum(step[:1] == b"*" for step in _STEP.findall(glob.encode()))


def highest_number(template: str) -> int:
    return max(map(int, _NUMBER.findall(template.encode())), default=0)


def redirected(template: str, globs: tuple[str, ...], target: bytes) -> bytes:
    text, mark, fragment = template.partition("#")
    start = found[0] if (found := _AUTHORITY(text.encode())) else b""
    rest = _filled(text.encode()[len(start) :], globs, target)
    if start and rest[:1] not in (b"", b"/", b"?"):
        rest = b"/" + rest
    location = start + (re.sub(rb"^/+", b"/", rest) if not start else rest)
    return location + quote(mark + fragment, "#" + _IN_PATHS).encode()


def rewritten(template: str, globs: tuple[str, ...], target: bytes) -> bytes | None:
    """None if it would climb, as any origin may read it."""
    result = _filled(template.encode(), globs, target)
    segments = re.split(rb"[/\\]", unquote_to_bytes(result.partition(b"?")[0]))
    if any(segment.partition(b";")[0].strip(b" \x00") == b".." for segment in segments):
        return None
    return result if result.startswith(b"/") else b"/" + result


def _filled(template: bytes, globs: tuple[str, ...], target: bytes) -> bytes:
    """With the target's query kept."""
    path, _, query = target.partition(b"?")
    forms = (path, quote(normal_path(path), _IN_PATHS.replace("%", "")).encode())
    matches = (_captor(glob)(form) for form in forms for glob in globs)
    stars = [*next((found.groups() for found in matches if found), ()), *[b""] * 9]

    def fill(text: bytes, safe: str) -> bytes:
        text = quote(text, _IN_PATHS + "?").encode()
        return _NUMBER.sub(lambda number: quote(stars[int(number[1]) - 1], safe).encode(), text)

    new_path, _, own = template.partition(b"?")
    queries = [each for each in (fill(own, _IN_QUERIES), query.replace(b"#", b"%23")) if each]
    return fill(new_path, _IN_PATHS) + b"?" * bool(queries) + b"&".join(queries)


@lru_cache(maxsize=1024)
def _captor(glob: str) -> Callable[[bytes], re.Match[bytes] | None]:
    """For a path as it was sent. Each star but the last takes the least that it can, for good."""
    runs = [b""]
    for step in _STEP.findall(glob.encode()):
        if step[:1] == b"*":
            runs.append(b"")
        else:
            fits = [byte for byte in range(256) if fnmatch.fnmatchcase(bytes([byte]), step)]
            escapes = b"|".join(b"%02x" % byte for byte in fits)
            runs[-1] += (
                b"(?:%%(?i:%b)|[%b])" % (escapes, re.escape(bytes(fits))) if fits else b"(?!)"
            )
    middle = [b"(?>(.*?)%b)" % run for run in runs[1:-1]]
    last = [b"(.*)" + runs[-1]] if len(runs) > 1 else []
    return re.compile(b"".join([runs[0], *middle, *last]), re.DOTALL).fullmatch
