"""A response's head, from bytes. A slip whose meaning is plain is mended; any other is refused.

Nothing that was mended is sent on as it came, so only this parser decides where a response ends.
"""

import re
from functools import lru_cache
from http import HTTPStatus

from hedgecache.memo import Memo
from hedgecache.semantics.fields import HOP_BY_HOP, Fields, Headers, index, tokens, without

MAX_HEAD = 128 * 1024

_TOKEN = re.compile(rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_VISIBLE = re.compile(rb"[!-~\x80-\xff]+")
_CLEAN_STATUS = re.compile(rb"HTTP/1\.[01] \d{3}(?: [\t -~\x80-\xff]*)?")
# IIS may add a substatus, as in 403.1.
_STATUS = re.compile(rb"(?is)HTTP/\d(?:\.\d+)?[ \t]+([1-9]\d\d)(?!\d)(?:\.\d+)?(.*)")
_END = re.compile(rb"\n\r?\n")
_LENGTH = re.compile(rb"\+?0*(\d{1,18})(?:\.0+)?;?")
_CONTROLS = bytes([*range(9), *range(10, 32), 127])
_TO_SPACES = bytes.maketrans(_CONTROLS, b" " * len(_CONTROLS))
_USUAL = {status.value: status.phrase.encode() for status in HTTPStatus}
_LONGEST_PHRASE = 256
_NO_CODING = (b"identity", b"none", b"binary", b"7bit", b"8bit", b"utf-8")
_FRAMING = (b"content-length", b"transfer-encoding")
_KEPT_BACK = HOP_BY_HOP.union(_FRAMING)
_RESTRICTIONS = (b"cache-control", b"cdn-cache-control", b"set-cookie", b"vary")

_Field = tuple[bytes, bytes, tuple[bytes, bytes], bool]
"""Its lower-case name, its value, the two as sent, and whether it is passed on."""


class Malformed(ValueError):
    """The meaning of what the origin sent is not plain."""


class ParsedHead:
    chunked = False
    length: int | None = None
    """What the origin says that the body measures, even if it is also chunked."""

    def __init__(self, line: bytes, headers: Headers, fields: Fields, mended: bool = False) -> None:
        """`headers` are those to pass on. `fields` has the framing and the hop-by-hop ones too."""
        read = _short_status_line if len(line) < 64 else _status_line
        self.status, self.phrase, lasting, clean = read(line)
        self.headers, self.fields = headers, fields
        self.mended = mended or not clean
        length, coding = fields.get(b"content-length"), fields.get(b"transfer-encoding")
        if coding is None and length is not None and length.isdigit() and len(length) < 19:
            self.length = int(length)
        elif coding is not None and length is None and coding.lower() == b"chunked":
            self.chunked = True
            self.mended |= not lasting  # HTTP/1.0 has no chunks
        elif coding is not None or length is not None:
            self._mend_framing(length or b"", coding or b"")
        if (options := fields.get(b"connection")) in (b"keep-alive", b"Keep-Alive"):
            lasting = True
        elif options is not None:
            words = set(tokens(options))
            lasting = b"close" not in words and (lasting or b"keep-alive" in words)
            # `fields` keeps what is named here, so that hiding `private` that way cannot work.
            self.headers = without(headers, words)
        self.keep_alive = lasting and not self.mended

    @classmethod
    def of(cls, line: bytes, sent: Headers, mended: bool = False) -> "ParsedHead":
        return cls(line, without(sent, _KEPT_BACK), index(sent), mended)

    def _mend_framing(self, length: bytes, coding: bytes) -> None:
        codings = set(tokens(coding)).difference(_NO_CODING)
        numbers = [_LENGTH.fullmatch(number) for number in tokens(length)]
        lengths = {int(number[1]) for number in numbers if number}
        if len(lengths) > 1:
            raise Malformed("two different lengths")
        if self.status not in (204, 304) and (codings - {b"chunked"} or not all(numbers)):
            raise Malformed("a transfer coding other than chunked, or a length that is no number")
        self.chunked, self.length, self.mended = bool(codings), min(lengths, default=None), True
        for name in _FRAMING:
            self.fields.pop(name, None)
        if self.length is not None and not self.chunked:
            self.fields[b"content-length"] = b"%d" % self.length


def parse_clean(data: bytes) -> tuple[ParsedHead, int] | None:
    """The usual case, quickly: the head that `data` begins with, and where it ends."""
    end = data.find(b"\r\n\r\n", 0, MAX_HEAD)
    if end < 0 or not data.startswith(b"HTTP/"):
        return None
    first, *lines = data[:end].split(b"\r\n")
    if 10 in first or first[-1] == 13:  # a lone LF, or a doubled CR
        return None
    if len(lines) > 200:  # joining that many repeats one by one would be slow
        return None
    headers: Headers = []
    fields: Fields = {}
    for line in lines:
        field = _seen[line]
        if field is None:
            return None
        key, value, header, passed_on = field
        fields[key] = b"%b, %b" % (fields[key], value) if key in fields else value
        if passed_on:
            headers.append(header)
    return ParsedHead(first, headers, fields), end + 4


def _clean_field(line: bytes) -> _Field | None:
    name, colon, value = line.partition(b": ")
    key = _key(name) if colon and len(name) < 256 else b""
    if not key or value.translate(_TO_SPACES) != value:
        return None
    value = value.strip()
    return key, value, (name, value), key not in _KEPT_BACK


_seen = Memo(_clean_field, most=1000, longest=2048)
"""An origin repeats most of its lines from one response to the next."""


@lru_cache(maxsize=256)
def _key(name: bytes) -> bytes:
    return name.lower() if _TOKEN.fullmatch(name) else b""


class HeadBuffer:
    """Gathers a head that comes in pieces, or is not clean."""

    def __init__(self) -> None:
        self._held = bytearray()
        self._indented = False

    @property
    def foreign(self) -> bool:
        """What came cannot be the start of a response."""
        return not b"HTTP/".startswith(self._held[:5].upper())

    def feed(self, data: bytes) -> tuple[ParsedHead, int] | None:
        """The head once it is whole, and where in `data` it ends."""
        before = len(self._held)
        piece = data if before else data.lstrip(b" \t\r\n")
        self._indented |= len(piece) < len(data)
        self._held += piece
        if self.foreign:
            raise Malformed("it is not HTTP")
        end = _END.search(self._held, max(before - 2, 0), MAX_HEAD)
        if end is None:
            return None
        line, *lines = bytes(self._held[: end.start()]).split(b"\n")
        status = _status_line(line.rstrip(b"\r"))[0]
        headers, mended = mend_fields(_split_lines(lines, status))
        mended |= self._indented or end[0] != b"\n\r\n"
        mended |= any(map(_is_sloppy, lines)) or line.find(b"\r") != len(line) - 1
        head = ParsedHead.of(line.rstrip(b"\r"), headers, mended)
        return head, len(data) - len(self._held) + end.end()


def mend_fields(fields: Headers) -> tuple[Headers, bool]:
    """Fields that are fit to send on, and whether any had to be changed."""
    fit = []
    for sent_name, value in fields:
        if b"\r" in value or b"\n" in value or b"\0" in value:
            raise Malformed("a line break or a NUL in a header")
        name = sent_name.rstrip(b" \t")  # RFC 9112, section 5.1
        if _TOKEN.fullmatch(name) and (name == sent_name or name.lower() not in _FRAMING):
            fit.append((name, value.translate(_TO_SPACES).strip(b" \t")))
            continue
        # A field with an impossible name is dropped, unless it may have been meant as one of these.
        likeness = b"".join(_TOKEN.findall(name)).lower()
        if not _VISIBLE.fullmatch(name) or likeness in _FRAMING + _RESTRICTIONS:
            raise Malformed(f"a header named {sent_name[:40]!r}")
    return fit, fit != fields


def _is_sloppy(line: bytes) -> bool:
    return line[:1] in b" \t" or b":" not in line or line.find(b"\r") != len(line) - 1


def _split_lines(lines: list[bytes], status: int) -> Headers:
    fields: list[tuple[bytes, list[bytes]]] = []
    for line in (line.rstrip(b"\r") for line in lines):
        if line.startswith((b" ", b"\t")) and fields:  # folded: RFC 9112, section 5.2
            fields[-1][1].append(line.strip(b" \t"))
        elif not (repeated := _STATUS.fullmatch(line)) or int(repeated[1]) != status:
            name, _, value = line.partition(b":")
            fields.append((name, [value.strip(b" \t")]))
    return [(name, b" ".join(pieces)) for name, pieces in fields]


def _status_line(line: bytes) -> tuple[int, bytes, bool, bool]:
    """The status, any unusual phrase, whether it is HTTP/1.1, and whether the line is clean."""
    match = _STATUS.fullmatch(line)
    if match is None or b"\r" in line:
        raise Malformed(f"the status line {line[:40]!r}")
    status, phrase = int(match[1]), match[2].translate(_TO_SPACES)[:_LONGEST_PHRASE].strip()
    phrase = b"" if phrase == _USUAL.get(status) else phrase
    return status, phrase, line.startswith(b"HTTP/1.1"), bool(_CLEAN_STATUS.fullmatch(line))


_short_status_line = lru_cache(maxsize=256)(_status_line)
