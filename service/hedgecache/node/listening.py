"""Listening sockets."""

import socket

from hedgecache.errors import UserError
from hedgecache.settings.units import Address

BACKLOG = 4096


def listen(address: Address, flag: str) -> socket.socket:
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
        family, *_, where = min(found, key=lambda choice: choice[0] != socket.AF_INET)
        both = address.host == "::" and socket.has_dualstack_ipv6()
        listener = socket.create_server(where, family=family, backlog=BACKLOG, dualstack_ipv6=both)
    except (OSError, UnicodeError) as error:
        cause = (getattr(error, "strerror", None) or str(error)).partition(" (while")[0]
        raise UserError(f"{flag}: cannot listen on {address}: {cause}") from None
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)  # finds dead tunnels
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
