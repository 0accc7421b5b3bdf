"""What one line of any format says."""

import re
from collections.abc import Callable
from typing import NamedTuple

ROLES = ("method", "host", "target", "query", "status", "size", "time", "version")

Line = tuple[int, str]
"""Its number in the file, and its text."""

_ABSOLUTE = re.compile(r"https?://([^/?]*)(.*)", re.IGNORECASE | re.DOTALL)


class Layout(NamedTuple):
    """A format, and the field that was taken for each role."""

    format: str
    method: str | None = None
    host: str | None = None
    target: str | None = None
    query: str | None = None
    status: str | None = None
    size: str | None = None
    time: str | None = None
    version: str | None = None


class Record(NamedTuple):
    layout: Layout
    key: str
    """In a log, the path and query."""
    size: int | None = None
    method: str = "GET"
    status: int | None = None
    """Only a log has one."""
    host: str = ""
    storable: bool = True
    time: str = ""
    """As it was written. Reading it may take the lines before it."""
    version: str = ""


class BadLine(ValueError):
    """Its text is the cause under which the line is counted as unreadable."""


class Ambiguous(BadLine):
    """Reading on would mean guessing, or leaving out good requests."""


NOT_HTTP = "not an HTTP request"
"""The one such cause that is a client's fault: the line itself was understood."""

Parser = Callable[[str], Record | None]
"""Returns None for a line that is not meant as a request, such as a header."""


def split_url(target: str) -> tuple[str, str]:
    """The host, if there is one, and the rest."""
    absolute = _ABSOLUTE.fullmatch(target)
    return (absolute[1], "/" + absolute[2].removeprefix("/")) if absolute else ("", target)
