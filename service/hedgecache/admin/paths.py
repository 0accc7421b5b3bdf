"""The paths that cost the node most requests to the origin, fit to show."""

import re
from collections import Counter
from typing import Any
from urllib.parse import quote, unquote

from hedgecache.metrics import Cost, Report
from hedgecache.semantics.cures import advice_for

_SHOWN = 20
_PRINTABLE = bytes(range(32, 127))
_BEYOND_ASCII = re.compile(r"(?i)%[c-f][0-9a-f](?:%[89ab][0-9a-f])+")
_BLANK = re.compile("[\u034f\u115f\u1160\u2800\u3164\ufe00-\ufe0f\uffa0\ufffd]")
"""Printable, but they show nothing, or nothing of what was sent."""


def costliest(reports: list[Report], in_objects: bool) -> list[dict[str, Any]]:
    """`in_objects`: the budget is `max_objects`."""
    totals: Counter[Cost] = Counter()
    for report in reports:
        totals.update(report.paths)
    return [
        {
            "host": quote(host, _PRINTABLE),
            "path": _escaped(path),
            "readable": _BEYOND_ASCII.sub(_letter, _escaped(path)),
            "requests": requests,
            "reason": why,
        }
        | advice_for(why, in_objects)._asdict()
        for (host, path, why), requests in totals.most_common(_SHOWN)
    ]


def _escaped(path: bytes) -> str:
    return quote(path, _PRINTABLE).replace(";", ";…").replace("?", "?…").replace(" ", "…")


def _letter(escapes: re.Match[str]) -> str:
    """Controls, spaces and marks of direction stay escapes, so no path can pose as another."""
    letter = unquote(escapes[0])
    return letter if letter.isprintable() and not _BLANK.search(letter) else escapes[0]
