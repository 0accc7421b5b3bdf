"""The operator's patterns for names and paths, in which `*` is any text."""

import fnmatch
import re
from collections.abc import Callable, Sequence
from functools import lru_cache

from hedgecache.memo import Memo

Matcher = Callable[[bytes], object]

_STEP = re.compile(rb"\[!?+.[^]]*]|.", re.DOTALL)


@lru_cache(maxsize=1024)
def matcher(globs: tuple[str, ...], any_case: bool = False) -> Matcher:
    return re.compile(any_of(globs, fnmatch.translate).encode(), re.IGNORECASE * any_case).match


def any_of(globs: Sequence[str], translate: Callable[[str], str], depth: int = 4) -> str:
    """An expression that branches on the first letters, so a long list is as quick as a short."""
    branches: dict[str, list[str]] = {}
    for glob in globs:
        first = glob[:1] if depth and glob[:1] not in "*?[" else ""
        branches.setdefault(first, []).append(glob[len(first) :])
    others = [translate(glob) for glob in branches.pop("", ())]
    largest_first = sorted(branches.items(), key=lambda branch: -len(branch[1]))
    ways = [re.escape(first) + any_of(rest, translate, depth - 1) for first, rest in largest_first]
    return f"(?:{'|'.join(ways + others)})" if globs else "(?!)"


def chooser(globs: list[str]) -> Callable[[bytes], re.Match[bytes] | None]:
    """A match's `lastindex` is the number, from 1, of the first glob that fits."""
    # The group comes last, since entering one costs as much as there are groups before it.
    return re.compile("|".join(f"{fnmatch.translate(glob)}()" for glob in globs).encode()).match


def overlap(one: str, other: str) -> bool:
    """Whether some text fits both."""
    return _align(one, other, whole=False)


def covers(one: str, other: str) -> bool:
    """True only if all that fits `other` fits `one`."""
    return _align(one, other, whole=True)


def _align(one: str, other: str, whole: bool) -> bool:
    ours, theirs = ([*map(_fitting, _STEP.findall(g.encode())), frozenset()] for g in (one, other))
    seen, ahead = set(), [(0, 0)]
    while ahead:
        i, j = place = ahead.pop()
        if place in seen or i == len(ours) or j == len(theirs):
            continue
        seen.add(place)
        a, b = ours[i], theirs[j]
        if a is None or (b is None and not whole):  # a star ends, or takes the other's step
            ahead += [(i + 1, j), (i, j + 1)]
        elif b and (a >= b if whole else a & b):
            ahead.append((i + 1, j + 1))
    return (len(ours) - 1, len(theirs) - 1) in seen


@lru_cache(maxsize=1024)
def _fitting(step: bytes) -> frozenset[int] | None:
    """The bytes that one step of a glob takes. None for a star."""
    fits = (byte for byte in range(256) if fnmatch.fnmatchcase(bytes([byte]), step))
    return None if step == b"*" else frozenset(fits)


def header_matcher(globs: tuple[str, ...]) -> Callable[[bytes], bool]:
    """For lower-case names. Many frameworks read an underscore as a dash."""
    matches = matcher(tuple(glob.replace("_", "-") for glob in globs))
    return Memo(lambda name: bool(matches(name.replace(b"_", b"-"))), 512, 100).__getitem__
