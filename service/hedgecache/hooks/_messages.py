"""The request and the response that hooks get, and how the proxy makes and reads them."""

from collections.abc import Mapping
from types import MappingProxyType

from hedgecache.hooks._headers import OF_A_BODY, Given, Headers, RequestHeaders, pairs, raw, text
from hedgecache.semantics.cookies import split_cookies
from hedgecache.semantics.fields import MAX_SECONDS, Fields, index
from hedgecache.semantics.matching import host_name
from hedgecache.semantics.messages import Request as Sent
from hedgecache.semantics.senders import Networks, senders
from hedgecache.semantics.urls import normal_path, split_url

Edits = dict[bytes, bytes | None]


class Request:
    """A client's request. `on_request` may change its `headers`, `key_parts` and `bypass`.

    The later hooks get the same object, and can only read it.
    """

    __slots__ = (
        "_bypass",
        "_edits",
        "_fields",
        "_headers",
        "_line",
        "_parts",
        "_peer",
        "_proxies",
    )
    _bypass: bool
    _edits: Edits | None
    """None once `on_request` is over."""
    _fields: Fields
    _headers: RequestHeaders | None
    _line: tuple[bytes, bytes, bytes, bytes]
    _parts: list[str]
    _peer: str
    _proxies: Networks | None

    def __init__(
        self,
        url: str = "/",
        *,
        method: str = "GET",
        headers: Given = (),
        client_address: str = "127.0.0.1",
    ) -> None:
        """For tests. `url` is absolute, or a path with any query."""
        fields = index([(raw(name), raw(value)) for name, value in pairs(headers)])
        scheme, host, target = b"http", fields.get(b"host", b"localhost").lower(), raw(url)
        if absolute := split_url(target):
            scheme, (host, target) = target.partition(b":")[0].lower(), absolute
        elif not url.startswith("/"):
            raise ValueError(f"{url!r} is neither a URL nor a path")
        sent = Sent(raw(method), target, [], {b"host": host} | fields, host, scheme)
        view_request(sent, client_address, None, self)

    @property
    def method(self) -> str:
        return text(self._line[0])

    @property
    def scheme(self) -> str:
        """`http` or `https`."""
        return text(self._line[1])

    @property
    def host(self) -> str:
        """In lower case and without a port, as rules match it."""
        return text(host_name(self._line[2]))

    @property
    def target(self) -> str:
        """The path and query, just as they were sent."""
        return text(self._line[3])

    @property
    def path(self) -> str:
        """Decoded and normalised, as rules match it: `/a/../%62` is `/b`."""
        return text(normal_path(self._line[3].partition(b"?")[0]))

    @property
    def query(self) -> str:
        """What follows the `?`, still escaped."""
        return text(self._line[3].partition(b"?")[2])

    @property
    def cookies(self) -> Mapping[str, str]:
        """Their values as they were sent. Of two with one name, the first."""
        found: dict[str, str] = {}
        for cookie in filter(None, split_cookies(self._fields.get(b"cookie", b""))):
            name, _, value = cookie.partition(b"=")
            found.setdefault(text(name.strip()), text(value.strip()))
        return MappingProxyType(found)

    @property
    def client_address(self) -> str:
        """The peer's IP address, or the client's if the peer is one of `trusted_proxies`."""
        named = senders(self._peer, self._fields, self._proxies) if self._proxies else None
        return named[0] if named else self._peer

    @property
    def headers(self) -> Headers:
        if self._headers is None:
            self._headers = RequestHeaders(self._fields, self._edits)
        return self._headers

    @property
    def key_parts(self) -> list[str]:
        """Requests share an entry only if these are equal. What they key goes out `private`."""
        return list(self._parts) if self._edits is None else self._parts

    @key_parts.setter
    def key_parts(self, parts: list[str]) -> None:
        self._only_in_on_request("key_parts")
        if not isinstance(parts, list):
            raise TypeError(f"key_parts must be a list, not {type(parts).__name__}")
        self._parts = list(parts)

    @property
    def bypass(self) -> bool:
        """True sends it past the cache. False undoes no bypass that the settings ask for."""
        return self._bypass

    @bypass.setter
    def bypass(self, bypass: bool) -> None:
        self._only_in_on_request("bypass")
        self._bypass = bool(bypass)

    def __repr__(self) -> str:
        return f"<Request {self.method} {self.host}{self.target}>"

    def _only_in_on_request(self, name: str) -> None:
        if self._edits is None:
            raise AttributeError(f"{name} can be set only in on_request")


class Response:
    """What `on_request` may answer with, and what `on_fetch` and `on_deliver` are given."""

    __slots__ = ("_body", "_fetched", "_headers", "_status", "_ttl", "_ttl_set")

    def __init__(self, status: int, body: str | bytes = b"", headers: Given = ()) -> None:
        """Text is sent as UTF-8. Unless the headers say otherwise, it is plain and `no-store`."""
        if not isinstance(status, int) or not 200 <= status <= 599:
            raise ValueError(f"a status is an int from 200 to 599, not {status!r}")
        if not isinstance(body, str | bytes):
            raise TypeError(f"a body must be str or bytes, not {type(body).__name__}")
        if body and status in (204, 205, 304):
            raise ValueError(f"a {status} has no body")
        self._status, self._headers = int(status), Headers(headers)
        self._body: bytes | None = raw(body) if isinstance(body, str) else body
        self._ttl, self._fetched, self._ttl_set = 0.0, False, False

    @property
    def status(self) -> int:
        return self._status

    @property
    def headers(self) -> Headers:
        return self._headers

    @property
    def body(self) -> bytes:
        """Of a response that you made. `on_fetch` and `on_deliver` see no body."""
        if self._body is None:
            raise AttributeError("on_fetch and on_deliver cannot read the body")
        return self._body

    @property
    def ttl(self) -> float:
        """In `on_fetch`, the seconds for which it will be fresh. Setting 0 stores nothing."""
        return self._ttl

    @ttl.setter
    def ttl(self, seconds: float) -> None:
        if not self._fetched:
            raise AttributeError("ttl can be set only in on_fetch")
        if isinstance(seconds, bool) or not isinstance(seconds, int | float):
            raise TypeError(f"ttl must be a number of seconds, not {type(seconds).__name__}")
        if not seconds >= 0:
            raise ValueError(f"ttl must be 0 or more, not {seconds}")
        self._ttl, self._ttl_set = min(seconds, MAX_SECONDS), True

    def __repr__(self) -> str:
        return f"<Response {self._status}>"


_new = object.__new__


def view_request(
    sent: Sent, peer: str, proxies: Networks | None, into: Request | None = None
) -> Request:
    """A copy, since the cache goes on to take cookies and parameters out of its own."""
    request = into or _new(Request)
    request._line = sent.method, sent.scheme, sent.host, sent.target
    request._fields, request._peer, request._proxies = sent.fields.copy(), peer, proxies
    request._edits, request._parts, request._bypass, request._headers = {}, [], False, None
    return request


def view_response(status: int, lines: bytes, ttl: float | None = None) -> Response:
    """With a `ttl`, it is for `on_fetch`."""
    response, headers = _new(Response), _new(Headers)
    headers._lines, headers._locked = lines, OF_A_BODY
    response._status, response._headers, response._body = status, headers, None
    response._ttl, response._fetched, response._ttl_set = ttl or 0.0, ttl is not None, False
    return response


def end_request(request: Request, result: object) -> tuple[Edits, list[str], bool]:
    """Checks what `on_request` did. Gives its edits, key parts and bypass, which are now final."""
    edits, parts = request._edits or {}, request._parts
    request._edits = None
    if request._headers is not None:
        request._headers._edits = None
    if result is not None and not isinstance(result, Response):
        raise TypeError(f"on_request must return a Response or None, not {type(result).__name__}")
    for part in parts:
        if not isinstance(part, str):
            raise TypeError(f"each of key_parts must be a str, not {type(part).__name__}")
    return edits, parts, request._bypass


def end_response(response: Response, result: object) -> tuple[bytes, float | None]:
    """Checks what a later hook did. Gives the header lines, and the `ttl` if it set one."""
    if result is not None and result is not response:
        name = "on_fetch" if response._fetched else "on_deliver"
        raise TypeError(f"{name} edits the response, and cannot return a {type(result).__name__}")
    return response._headers._lines, response._ttl if response._ttl_set else None


def own_lines(response: Response) -> bytes:
    """The headers with which a hook's own response goes out."""
    headers = Headers(response.headers)
    headers.setdefault("Cache-Control", "no-store")  # it may well depend on who asks
    if response.body:
        headers.setdefault("Content-Type", "text/plain; charset=utf-8")
    return headers._lines
