"""Sending plain HTTP clients to HTTPS."""

import re
from urllib.parse import quote_from_bytes

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Forward, Response, own
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.semantics.purges import METHODS

_CHALLENGE = re.compile(rb"/\.well-known/acme-challenge/[\w-]+").fullmatch
_PORT = re.compile(rb":\d+$")
_VISIBLE = bytes(range(33, 127))


class Redirect:
    port = 443
    """The worker sets it, once it has its sockets."""

    def to_https(self, route: Route) -> Stage | None:
        return self._stage if route.settings.redirect_to_https else None

    def _stage(self, request: Exchange) -> None:
        # Purge plugins follow no redirect, and a challenge precedes the certificate.
        spared = request.method in METHODS or request.target == b"*" or _CHALLENGE(request.target)
        if request.scheme != b"https" and not spared:
            request.answer = self._answer

    async def _answer(self, request: Exchange, *_: object) -> Response:
        host = _PORT.sub(b"", request.host) + (b"" if self.port == 443 else b":%d" % self.port)
        # As it was sent, since scripts in the page read the parameters that the key drops.
        target = request.sent_target if request.sent_target.startswith(b"/") else request.target
        location = b"https://%b%b" % (host, quote_from_bytes(target, _VISIBLE).encode())
        status = 301 if request.method in (b"GET", b"HEAD") else 308  # which keeps method and body
        return own(status, Forward.BYPASS, "https-redirect").edited(add=[(b"Location", location)])
