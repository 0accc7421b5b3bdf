"""The headers that we change on the way to the origin, and back."""

from collections.abc import Collection, Container
from functools import lru_cache

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.semantics.fields import HOP_BY_HOP, Headers, without
from hedgecache.semantics.urls import is_local, is_public_name, split_url

# `Proxy` would become a CGI origin's HTTP_PROXY. We answer `Expect` ourselves.
_DROPPED = HOP_BY_HOP | {b"host", b"content-length", b"expect", b"proxy", b"http2-settings"}
_OURS = frozenset((b"x-forwarded-for", b"x-forwarded-host", b"x-forwarded-proto"))
# An origin may build its response from these, and they are no part of the key.
_CLAIMS = (b"x-forwarded-", b"forwarded", b"x-real-ip", b"x-host", b"x-original-host")
_LOCATIONS = (b"location", b"content-location")


class _Harmless(dict[bytes, bool]):
    """Whether a header of this name is passed on, whoever sent it."""

    def __missing__(self, name: bytes) -> bool:
        lower = name.lower()
        # Many frameworks read `X_Forwarded_Host` as `X-Forwarded-Host`.
        harmless = lower not in _DROPPED and not lower.replace(b"_", b"-").startswith(_CLAIMS)
        if len(self) < 1000 and len(name) < 100:
            self[name] = harmless
        return harmless


_HARMLESS = _Harmless()


def _trusted_claim(name: bytes) -> bool:
    return name.startswith(_CLAIMS) and name not in _OURS and b"_" not in name


def request_headers(request: Exchange, omit: Collection[bytes]) -> Headers:
    """All but `Host` and the framing."""
    if request.trusted:
        headers = [h for h in request.headers if _HARMLESS[h[0]] or _trusted_claim(h[0].lower())]
    else:
        headers = [header for header in request.headers if _HARMLESS[header[0]]]
    if not request.fields.keys().isdisjoint(omit):
        headers = without(headers, omit)
    chain = request.peer.encode()
    if request.trusted and b"x-forwarded-for" in request.fields:
        chain = request.fields[b"x-forwarded-for"] + b", " + chain
    headers += [(b"X-Forwarded-For", chain)] if chain else []
    headers += [
        (b"X-Forwarded-Host", request.host),
        (b"X-Forwarded-Proto", request.scheme),
        (b"Via", request.version.encode() + b" hedgecache"),
    ]
    if request.websocket:
        headers += [(b"Connection", b"Upgrade"), (b"Upgrade", b"websocket")]
    return headers


def with_host(headers: Headers, request: Exchange, own: bytes, url: str) -> Headers:
    """`own` is the host in the origin's `url`."""
    rule = request.route.rule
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
    for position, (name, value) in enumerate(response.headers):
        url = split_url(value) if name.lower() in _LOCATIONS else None
        if url and url[0] in own and url[0] != request.host:
            public = b"%b://%b%b" % (request.scheme, request.host, url[1])
            response.headers[position] = name, public
            response.fields[name.lower()] = public
