"""What collectors put around a log's lines. It comes off before any format is tried."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from hedgecache.lab.traces.files import MAX_LINE, too_long
from hedgecache.lab.traces.records import Line

_ISO = r"\d{4}-\d\d-\d\dT[\d:.,]++(?:Z|[+-][\d:]++)?"
_BSD = r"[A-Z][a-z]{2} +\d\d? (?:\d{4} )?\d\d:\d\d:[\d.]++"
_STAMP = re.compile(rf'{_ISO}|{_BSD}|(?<=__REALTIME_TIMESTAMP":")\d++')
_COLOUR = r"(?:\x1b\[[\d;]*m)*+"
_SYSLOG = re.compile(
    rf"(?:\d+ )?<\d+>1 (?:\S++ ){{5}}(?:-|(?:\[(?:[^\]\\]|\\.)*+\])++) ?\ufeff?"
    rf"|(?:<\d+>)?(?:{_BSD}|{_ISO}) (?:\S++ )??(?:[a-z\d]+\.[a-z]+ )?[^\s:\"]++:(?: |$|(?=\{{))"
)
_CRI = re.compile(rf"{_ISO} (stdout|stderr) ([FP])(?: |$)")
_COMPOSE = re.compile(rf"{_COLOUR}(?:[\w.@-]++ +\||\[pod/\S+\]){_COLOUR}(?: |$){_COLOUR}")
_BEFORE_JSON = re.compile(r'[^{"]{1,300}+(?<=\s)(?=\{\s*")')
_MESSAGES = ("log", "message", "MESSAGE", "textPayload", "line", "_raw")
_DOCKER_PIECE = 2**14

Piece = tuple[str, str, bool]
"""The text inside, the stream that it belongs to, and whether it ends its line."""


class Wrapper(NamedTuple):
    name: str
    open: Callable[[str], Piece | None]
    certain: bool = False
    """No table's rows could be taken for it."""

    def __call__(self, lines: Iterable[Line]) -> Iterator[Line]:
        """The lines inside. One that is not wrapped stays as it is."""
        begun: dict[str, Line] = {}
        for number, line in lines:
            if piece := self.open(line):
                line, stream, ends = piece
                if stream in begun:
                    number, start = begun.pop(stream)
                    line = start + line
                    if len(line) > MAX_LINE:
                        raise too_long(number)
                if not ends:
                    begun[stream] = number, line
                    continue
            if line := line.strip(" \r\n"):
                yield number, line
        yield from ((number, line) for number, line in begun.values() if line.strip())


def stamp(line: str) -> str:
    """The time that a collector put on a line."""
    match = _STAMP.search(line)
    return match[0] if match else ""


def _prefixed(prefix: re.Pattern[str], line: str) -> Piece | None:
    match = prefix.match(line)
    return (line[match.end() :], "", True) if match else None


def _cri(line: str) -> Piece | None:
    match = _CRI.match(line)
    return (line[match.end() :], match[1], match[2] == "F") if match else None


def _message(names: tuple[str, ...], line: str) -> Piece | None:
    if line[0] != "{":
        return None
    try:
        fields = json.loads(line)
    except (ValueError, RecursionError):
        return None
    for name in names:
        if isinstance(text := fields.get(name), str):
            # Docker cuts a long line into pieces. Other collectors just leave out the newline.
            cut = name == "log" and text[-1:] != "\n"
            cut = cut and abs(len(text.encode(errors="replace")) - _DOCKER_PIECE) < 8
            return text, str(fields.get("stream")), not cut
    return None


def _docker(line: str) -> Piece | None:
    return _message(("log",), line) if '"stream"' in line else None


MESSAGE = Wrapper("a JSON message", partial(_message, _MESSAGES))
WRAPPERS = (
    Wrapper("CRI", _cri, certain=True),
    Wrapper("Docker's json-file", _docker, certain=True),
    Wrapper("syslog", partial(_prefixed, _SYSLOG), certain=True),
    Wrapper("container names", partial(_prefixed, _COMPOSE)),
    Wrapper("timestamps", partial(_prefixed, re.compile(rf"{_ISO}\s"))),
    Wrapper("a prefix", partial(_prefixed, _BEFORE_JSON)),
    MESSAGE,
)
