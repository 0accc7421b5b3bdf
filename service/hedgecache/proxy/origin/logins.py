"""NTLM and Negotiate (RFC 4559) log in a connection: whoever uses it next is that user too."""

import re

from hedgecache.proxy.messages.exchange import ClientConnection, Exchange
from hedgecache.proxy.origin.address import Address
from hedgecache.proxy.origin.pool import PrivatePool

_SCHEME = re.compile(rb"(?i)(?:^|,)[ \t]*(?:ntlm|negotiate|nego2|kerberos)\b").search


class Login:
    """One client's own connections to origins."""

    def __init__(self, request: Exchange) -> None:
        self._user, self._closed = _user(request), False
        self.pools: dict[Address, PrivatePool] = {}

    def serves(self, request: Exchange) -> bool:
        return self._user == _user(request)

    def pool(self, address: Address) -> PrivatePool:
        if address not in self.pools:
            self.pools[address] = address.private_pool()
            if self._closed:
                self.pools[address].close()
        return self.pools[address]

    def forget(self, address: Address) -> None:
        if (pool := self.pools.pop(address, None)) is not None:
            pool.close()

    def close(self) -> None:
        self._closed = True
        for address in list(self.pools):
            self.forget(address)


def logs_in(request: Exchange) -> bool:
    credentials = request.fields.get(b"authorization")
    return credentials is not None and _SCHEME(credentials) is not None


def pin(request: Exchange, connection: ClientConnection) -> bool:
    """Whether origins may know who is on this connection, from this request on."""
    login = connection.pinned
    if login is None and not logs_in(request):
        return False
    if not isinstance(login, Login) or not login.serves(request):
        connection.close()
        connection.pinned = Login(request)
    return True


def login_for(request: Exchange, connection: ClientConnection | None) -> Login | None:
    """What must carry this request, if the shared connections may not."""
    login = connection and connection.pinned
    # Never for a fill, whose response others may get. On HTTP/2, another user may have come since.
    if isinstance(login, Login) and request.bypass and login.serves(request):
        return login
    if not logs_in(request):
        return None
    once = Login(request)
    once.close()  # its connection ends with this response
    return once


def _user(request: Exchange) -> bytes | None:
    """A proxy in front of us may carry several users on one connection."""
    return request.fields.get(b"x-forwarded-for")
