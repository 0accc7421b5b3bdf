"""Codings, ranges and lists in headers, written anew so that no slip is shared with the proxy."""

import re
import zlib
from functools import lru_cache

import brotli
import zstandard

from tests.support.wire import Message

CONDITIONS = ("Range", "If-Range", "If-None-Match", "If-Modified-Since")
EDITED = ("X-Arm", "X-Rank", "X-Tenant", "X-Api-Key", "Accept-Language", "HX-Request")
"""Those that a rule or a hook may set or remove."""
_WINDOWS = {"gzip": 31, "deflate": 15}


def edited(message, changes, method=None):
    """A request with other headers. None removes one."""
    names = {name.lower() for name in changes}
    kept = [(name, value) for name, value in message.headers if name.lower() not in names]
    added = [(name, value) for name, value in changes.items() if value is not None]
    return Message(f"{method or message.method} {message.target} HTTP/1.1", kept + added)


def words(message, name):
    return [word.strip().lower() for word in (message.get(name) or "").split(",") if word.strip()]


def cookies(request):
    pairs = "; ".join(request.all("cookie")).split(";")
    return dict(pair.strip().split("=", 1) for pair in pairs if pair)


def is_login(request):
    """One that holds for its connection, and so needs HTTP/1.1."""
    return (request.get("authorization") or "").startswith("NTLM")


def coding_of(response):
    return response.get("content-encoding") or "identity"


def accepts(request, coding):
    weights = dict(word.partition(";q=")[::2] for word in words(request, "accept-encoding"))
    return coding == "identity" or weights.get(coding, weights.get("*", "0")) != "0"


@lru_cache(64)
def encode(plain, coding):
    if coding == "br":
        return brotli.compress(plain, quality=1)
    if coding == "zstd":
        return zstandard.compress(plain, 1)
    return plain if coding == "identity" else zlib.compress(plain, 1, _WINDOWS[coding])


def decode(data, coding):
    """As much as can be read, and whether that is a whole stream."""
    if coding == "identity":
        return data, True
    try:
        if coding == "br":
            reader = brotli.Decompressor()
            return reader.process(data), reader.is_finished()
        zstd = zstandard.ZstdDecompressor().decompressobj
        reader = zstd() if coding == "zstd" else zlib.decompressobj(_WINDOWS[coding])
        return reader.decompress(data), reader.eof and not reader.unused_data
    except (brotli.error, zlib.error, zstandard.ZstdError):
        return b"(not %b)" % coding.encode(), False


def spans(request, length):
    """Where each of its ranges starts and stops, but for those that lie beyond the end."""
    found = []
    for first, last in re.findall(r"(\d*)-(\d*)", request.get("range") or ""):
        start = int(first) if first else max(0, length - int(last))
        stop = min(length, int(last) + 1) if first and last else length
        found += [(start, stop)] if start < stop else []
    return found


def parts(response):
    """A 206 as (start, stop, length of the whole, bytes)."""
    if said := re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", response.get("content-range") or ""):
        return [(int(said[1]), int(said[2]) + 1, int(said[3]), response.body)]
    found = []
    boundary = (response.get("content-type") or "").partition("boundary=")[2] or "(none)"
    for part in (b"\r\n" + response.body).split(b"\r\n--" + boundary.encode())[1:]:
        head, whole, data = part.partition(b"\r\n\r\n")
        if whole and (said := re.search(rb"(?i)content-range: bytes (\d+)-(\d+)/(\d+)", head)):
            found.append((int(said[1]), int(said[2]) + 1, int(said[3]), data))
    return found


def opaque_tags(text):
    return set(re.findall(r'"[^"]*"', text or ""))
