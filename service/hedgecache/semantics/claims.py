"""Headers by which a proxy tells an application where it stands, and so how to build its pages."""

import re
from itertools import product

from hedgecache.memo import Memo
from hedgecache.semantics.fields import Headers
from hedgecache.semantics.messages import Request

FROM_PROXIES = (b"x-forwarded-", b"forwarded", b"x-real-ip", b"x-host", b"x-original-host")
"""Names that begin so are passed on only from `trusted_proxies`."""
OURS = frozenset((b"x-forwarded-for", b"x-forwarded-host", b"x-forwarded-proto"))
"""We write these ourselves."""

REPEAT_TARGET = frozenset(b"x-original-url x-rewrite-url x-original-uri x-forwarded-uri".split())


def spelt_any_way(names: bytes) -> frozenset[bytes]:
    """Many frameworks read an underscore as a dash."""
    return frozenset(
        name.replace(b"-", b"%b") % dashes
        for name in names.split()
        for dashes in product((b"-", b"_"), repeat=name.count(b"-"))
    )


_FROM_ANYONE = spelt_any_way(
    b"surrogate-capability x-scheme x-url-scheme front-end-https x-script-name x-original-uri"
    b" x-http-host-override script-name path-info cf-visitor cloudfront-forwarded-proto"
    b" ssl-offloaded"
)
# The client's address is in no key. A page that depends on it must say `private`.
_UNKEYED = OURS | {b"x-real-ip", b"x-forwarded-client-ip", b"x-forwarded-for-port"}
_UNKEYED |= {b"x-forwarded-client-port", b"x-forwarded-client-srcport"}
_PORT = re.compile(rb":(\d+)$")
_ADDRESS = re.compile(rb'(?:for|by)=(?:[\w.:\[\]-]*|"[\w.:\[\]-]*")').fullmatch


def claims(request: Request, trusted: bool) -> Headers:
    """Those that reach the origin, and say more than the request's own scheme, host and target."""
    if trusted:
        names = [n for n in request.fields if _is_claim[n]]
    elif _FROM_ANYONE.isdisjoint(request.fields):
        return []
    else:
        names = [*_FROM_ANYONE.intersection(request.fields)]
    return _news(request, names) if names else []


def _from_a_proxy(name: bytes) -> bool:
    return name.startswith(FROM_PROXIES) and name not in _UNKEYED and b"_" not in name


_is_claim = Memo(lambda name: name in _FROM_ANYONE or _from_a_proxy(name), 512, 100)


def _news(request: Request, names: list[bytes]) -> Headers:
    host, scheme, secure = request.host, request.scheme, request.scheme == b"https"
    port = found[1] if (found := _PORT.search(host)) else b"443" if secure else b"80"
    switch = b"on" if secure else b"off"
    known = {b"port": port, b"ssl": switch, b"https": switch, b"prefix": b"", b"name": b""}
    known |= {b"scheme": scheme, b"protocol": scheme, b"host": host, b"override": host}
    known |= {b"uri": request.target, b"path": request.target.partition(b"?")[0]}
    known |= {b"proto": scheme, b"visitor": b'{"scheme":"%b"}' % scheme}
    known[b"server"] = _PORT.sub(b"", host)
    said = []
    for name in sorted(names):
        value = request.fields[name]
        if name == b"forwarded":
            value = _beyond(value, host, scheme)
        if value != known.get(name.rpartition(b"-")[2], b"" if name == b"forwarded" else None):
            said.append((name, value))
    return said


def _beyond(forwarded: bytes, host: bytes, scheme: bytes) -> bytes:
    """All but its addresses, unless the rest only repeats what we know."""
    known = (b"", b"host=" + host, b'host="%b"' % host, b"proto=" + scheme)
    words = [word.strip() for word in re.split(rb"([,;])", forwarded)]
    kept = [b"" if _ADDRESS(word.lower()) else word for word in words]
    return b"" if all(word.lower() in known for word in kept[::2]) else b"".join(kept)
