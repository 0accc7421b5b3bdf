"""Sending plain HTTP clients to HTTPS."""

import re
from urllib.parse import quote_from_bytes

from hedgecache.proxy.messages import own as responses
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Response
from hedgecache.semantics.purges import METHODS

_CHALLENGE = re.compile(rb"/\.well-known/acme-challenge/[\w-]+").fullmatch
_PORT = re.compile(rb":\d+$")
_VISIBLE = bytes(range(33, 127))


def to_https(request: Exchange, port: int) -> Response | None:
    """For a routed request, whose scheme is then what a trusted proxy said."""
    if request.scheme == b"https" or request.method in METHODS:  # purge plugins follow no redirect
        return None
    if request.target == b"*" or _CHALLENGE(request.target):  # which precedes a certificate
        return None
    host = _PORT.sub(b"", request.host) + (b"" if port == 443 else b":%d" % port)
    # As it was sent, since scripts in the page read the parameters that the key drops.
    target = request.sent_target if request.sent_target.startswith(b"/") else request.target
    location = b"https://%b%b" % (host, quote_from_bytes(target, _VISIBLE).encode())
    status = 301 if request.method in (b"GET", b"HEAD") else 308  # which keeps method and body
    response = responses.own(status, "fwd=bypass", "https-redirect")
    response.outcome = "bypass"
    return response.edited(add=[(b"Location", location)])
