"""The headers that we change on the way to the origin, and back."""

from collections.abc import Collection, Container
from functools import lru_cache, partial

from hedgecache.memo import Memo
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.semantics.claims import FROM_PROXIES, OURS
from hedgecache.semantics.fields import HOP_BY_HOP, Headers
from hedgecache.semantics.urls import is_local, is_public_name, split_url

# `Proxy` would become a CGI origin's HTTP_PROXY. We answer `Expect` ourselves.
_DROPPED = HOP_BY_HOP | {b"host", b"content-length", b"expect", b"proxy", b"http2-settings"}
_LOCATIONS = (b"location", b"content-location")


def _passed(name: bytes, trusted: bool) -> bytes:
    """In lower case, or nothing for a header that is not passed on."""
    name = name.lower()
    # Many frameworks read `X_Forwarded_Host` as `X-Forwarded-Host`.
    if name.replace(b"_", b"-").startswith(FROM_PROXIES):
        return name if trusted and name not in OURS and b"_" not in name else b""
    return b"" if name in _DROPPED else name


_PASSED = [Memo(partial(_passed, trusted=trusted), 1000, 100) for trusted in (False, True)]


def request_headers(request: Exchange, omit: Collection[bytes]) -> Headers:
    """All but `Host` and the framing."""
    passed, edits = _PASSED[request.trusted], request.edits or {}
    skipped = {b"", *omit, *edits}
    headers = [header for header in request.headers if passed[header[0]] not in skipped]
    for name, value in edits.items():
        if value is not None and passed[name] and name not in omit:
            headers.append((name.title(), value))
    chain = request.peer.encode()
    if request.trusted and b"x-forwarded-for" in request.fields:
        chain = request.fields[b"x-forwarded-for"] + b", " + chain
    if chain:
        headers.append((b"X-Forwarded-For", chain))
    headers += [
        (b"X-Forwarded-Host", request.host),
        (b"X-Forwarded-Proto", request.scheme),
        (b"Via", request.version.encode() + b" hedgecache"),
    ]
    if (withholds := request.route.withholds) is not None:
        headers = [header for header in headers if not withholds(header[0].lower())]
        headers += [h for h in request.route.imposed if h[0].lower() != b"host"]
    if request.websocket:
        headers += [(b"Connection", b"Upgrade"), (b"Upgrade", b"websocket")]
    return headers


def with_host(headers: Headers, request: Exchange, own: bytes, url: str) -> Headers:
    """`own` is the host in the origin's `url`."""
    rule = request.route.rule
    for name, value in request.route.imposed:
        if name.lower() == b"host":
            return [(b"Host", value), *headers]
    if rule.try_public_origin and _is_a_trial(request.host, own):
        # It would send us to its canonical address, which `publish_locations` turns back into ours.
        scheme = url.partition(":")[0].encode()
        ours = {b"X-Forwarded-Host": own, b"X-Forwarded-Proto": scheme}
        return [(b"Host", own), *[(name, ours.get(name, value)) for name, value in headers]]
    return [(b"Host", request.host if rule.preserve_host else own), *headers]


@lru_cache(maxsize=256)
def _is_a_trial(asked: bytes, own: bytes) -> bool:
    return is_local(asked) and is_public_name(own)


def publish_locations(response: OriginResponse, request: Exchange, own: Container[bytes]) -> None:
    """Rewrite URLs that name one of the origin's `own` addresses."""
    if b"location" not in response.fields and b"content-location" not in response.fields:
        return
    told = [value.lower() for name, value in request.route.imposed if name.lower() == b"host"]
    for position, (name, value) in enumerate(response.headers):
        url = split_url(value) if name.lower() in _LOCATIONS else None
        if url and (url[0] in own or url[0] in told) and url[0] != request.host:
            public = b"%b://%b%b" % (request.scheme, request.host, url[1])
            response.headers[position] = name, public
            response.fields[name.lower()] = public
