"""Hosts, targets, and which URLs an unsafe request invalidates (RFC 9111, section 4.4)."""

import re
from functools import lru_cache
from urllib.parse import unquote_to_bytes, urljoin

from hedgecache.semantics.fields import Fields
from hedgecache.semantics.messages import Request

QUERY = ord("?")
"""`in` finds a number in bytes several times as fast as it finds bytes."""
SAFE_METHODS = frozenset((b"GET", b"HEAD", b"OPTIONS", b"TRACE"))
_REDIRECTS = frozenset((301, 302, 303, 307, 308))
_HOST = re.compile(rb"([a-z0-9._~-]{1,255}|\[[0-9a-f:.]{2,45}\])(?::(\d{0,5}))?")
_ABSOLUTE = re.compile(rb"(https?)://([^/?#]*)(.*)", re.IGNORECASE | re.DOTALL)
_ELSEWHERE = re.compile(rb"[/\\]{2}|[a-z][a-z0-9+.-]*:", re.IGNORECASE)
_LOCAL = re.compile(rb"(?:localhost|127(?:\.\d+){3}|0\.0\.0\.0|\[::1\])(?::\d+)?")
_NAMED = re.compile(rb"[\w.-]+\.[a-z][\w-]*\.?(?::\d+)?")
_PRIVATE_NAME = re.compile(rb"\.(?:internal|local|localhost|localdomain|lan|svc|arpa)\.?(?::|$)")
_DEFAULT_PORTS = {b"http": 80, b"https": 443}


@lru_cache(maxsize=256)
def normal_host(host: bytes, scheme: bytes) -> bytes | None:
    """In lower case and without a default port, or None if it is no host."""
    match = _HOST.fullmatch(host.lower())
    if match is None:
        return None
    if not match[2] or int(match[2]) == _DEFAULT_PORTS[scheme]:
        return match[1]
    return b"%b:%d" % (match[1], int(match[2]))


def split_url(url: bytes) -> tuple[bytes, bytes] | None:
    """The normal host and the untouched target of an absolute URL."""
    match = _ABSOLUTE.fullmatch(url)
    if match is None or (host := normal_host(match[2], match[1].lower())) is None:
        return None
    return host, match[3] if match[3].startswith(b"/") else b"/" + match[3]


def normal_path(path: bytes) -> bytes:
    """The path as the most lenient origin would read it."""
    segments: list[bytes] = []
    parts = [part.partition(b";")[0] for part in re.split(rb"[/\\]", unquote_to_bytes(path))]
    for part in parts:
        if part == b"..":
            del segments[-1:]
        elif part not in (b"", b"."):
            segments.append(part)
    if parts[-1] in (b"", b".", b".."):
        segments.append(b"")
    return b"/" + b"/".join(segments)


def invalidated_targets(request: Request, status: int, response: Fields) -> list[bytes]:
    """The targets, on the request's host, whose stored responses this exchange outdates."""
    if request.method in SAFE_METHODS or not 200 <= status < 400:
        return []
    names = (b"location", b"content-location")
    urls = [split_url(resolve(request, response[name])) for name in names if name in response]
    named = [url[1] for url in urls if url and url[0] == request.host and b" " not in url[1]]
    return list(dict.fromkeys([request.target, *named]))


def redirects_to_itself(request: Request, status: int, response: Fields) -> bool:
    if status not in _REDIRECTS:
        return False
    url = resolve(request, response[b"location"])
    same_scheme = url.lower().startswith(request.scheme + b":")
    return same_scheme and split_url(url) == (request.host, request.target)


def resolve(request: Request, reference: bytes) -> bytes:
    """The absolute URL that it names, without a fragment, or nothing."""
    base = b"%b://%b%b" % (request.scheme, request.host, request.target)
    try:
        url = urljoin(base.decode("latin-1"), reference.decode("latin-1"))
    except ValueError:
        return b""
    return url.encode("latin-1").partition(b"#")[0]


def with_parameters(location: bytes, host: bytes, parameters: list[bytes]) -> bytes:
    """Adds those that it lacks, unless it leads to another site."""
    url, mark, fragment = location.partition(b"#")
    if _ELSEWHERE.match(url):
        found = split_url(b"http:" + url if url.startswith(b"//") else url)
        if found is None or _site(found[0]) != _site(host):
            return location
    path, _, query = url.partition(b"?")
    named = {parameter.partition(b"=")[0] for parameter in query.split(b"&")}
    missing = [parameter for parameter in parameters if parameter.partition(b"=")[0] not in named]
    if not missing:
        return location
    return b"%b?%b%b%b" % (path, b"&".join(filter(None, (query, *missing))), mark, fragment)


def is_local(host: bytes) -> bool:
    return _LOCAL.fullmatch(host) is not None


def is_public_name(host: bytes) -> bool:
    return _NAMED.fullmatch(host) is not None and not _PRIVATE_NAME.search(host)


def _site(host: bytes) -> bytes:
    return host.removeprefix(b"www.")
