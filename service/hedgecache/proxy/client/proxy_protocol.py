"""HAProxy's PROXY protocol, versions 1 and 2, by which a TCP balancer names its client."""

import asyncio
import ipaddress
import socket
from typing import NamedTuple

_SIGNATURE = b"\r\n\r\n\x00\r\nQUIT\n"
_SHORTEST, _LONGEST_LINE = 15, 107
_SSL = 0x20
_UNKNOWN = "unknown"
"""Not the balancer's address, whose trust a client must not inherit."""


class Named(NamedTuple):
    address: str
    """Empty for the balancer's own health check."""
    tls: bool = False


async def read_header(connection: socket.socket) -> Named:
    """Takes not a byte more. Raises `ValueError` for anything else."""
    connection.setblocking(False)
    start = await _read(connection, _SHORTEST)
    if start.startswith(_SIGNATURE):
        start += await _read(connection, 1)
        return _binary(start[12], start[13], await _read(connection, int.from_bytes(start[14:])))
    while start.startswith(b"PROXY ") and len(start) <= _LONGEST_LINE:
        if start.endswith(b"\r\n"):
            return _text(start[:-2].decode("ascii").split(" "))
        start += await _read(connection, 1)
    raise ValueError("it sent no PROXY header")


async def _read(connection: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        try:
            piece = connection.recv(size - len(data))
        except BlockingIOError:
            piece = await asyncio.get_running_loop().sock_recv(connection, size - len(data))
        if not piece:
            raise ConnectionAbortedError
        data += piece
    return data


def _text(words: list[str]) -> Named:
    if words[1] == "UNKNOWN":
        return Named(_UNKNOWN)
    if len(words) != 6 or words[1] != f"TCP{(address := ipaddress.ip_address(words[2])).version}":
        raise ValueError("its PROXY header is malformed")
    return Named(str(address).partition("%")[0])


def _binary(command: int, family: int, data: bytes) -> Named:
    size = {0x11: 4, 0x21: 16}.get(family, 0)
    if command not in (0x20, 0x21) or (command == 0x21 and len(data) < (2 * size + 4) * bool(size)):
        raise ValueError("its PROXY header is malformed")
    if command == 0x20 or not size:
        return Named("" if command == 0x20 else _UNKNOWN)
    place, tls = 2 * size + 4, False
    while place + 3 < len(data):
        tls |= data[place] == _SSL and bool(data[place + 3] & 1)
        place += 3 + int.from_bytes(data[place + 1 : place + 3])
    return Named(str(ipaddress.ip_address(data[:size])), tls)
