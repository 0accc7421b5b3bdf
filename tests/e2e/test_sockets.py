"""The PROXY protocol in front, and a Unix socket behind."""

import socket
import struct
import tempfile
from ipaddress import ip_address

import pytest

from tests.support.origin import Origin, echo
from tests.support.wire import Client, Cut, Wire

NONE = {"Cache-Control": "no-store"}


@pytest.fixture(scope="module")
def node(configure, authority):
    trusted = {"proxy_protocol": True, "trusted_proxies": "127.0.0.1", "purge_from": "127.0.0.1"}
    return configure("", tls_listen=0, tls_cert=authority.certificate(), head_timeout=1, **trusted)


def binary(source, more=b"", command=0x21):
    address = ip_address(source).packed
    data = address * 2 + bytes(4) + more
    family = 0x11 if len(address) == 4 else 0x21
    return b"\r\n\r\n\0\r\nQUIT\n" + struct.pack("!BBH", command, family, len(data)) + data


TLS = b"\x04\0\2ab" + b"\x20\0\5\1\0\0\0\0"


@pytest.mark.parametrize(
    ("header", "address", "scheme"),
    [
        (b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n", "192.0.2.1", "http"),
        (b"PROXY TCP6 2001:db8::1 ::1 1 2\r\n", "2001:db8::1", "http"),
        (b"PROXY UNKNOWN\r\n", "unknown", "http"),
        (binary("192.0.2.1"), "192.0.2.1", "http"),
        (binary("2001:db8::1", TLS), "2001:db8::1", "https"),
    ],
)
@pytest.mark.parametrize("split", [False, True])
def test_the_header_names_the_client_who_inherits_no_trust(
    node, origin, header, address, scheme, split
):
    page = origin.page(echo("x-forwarded-for", NONE))
    with Client(node.port) as client:
        for piece in [bytes([byte]) for byte in header] if split else [header]:
            client.send(piece)
        for _ in range(2):
            assert client.get(page, {"X-Forwarded-For": "127.0.0.1"}).body == address.encode()
        assert client.get(page, method="PURGE").status == 403
    assert page.requests[0].get("x-forwarded-proto") == scheme


def test_tls_follows_the_header_and_a_health_check_keeps_its_own_address(node, origin, authority):
    page = origin.page(echo("x-forwarded-for", NONE))
    with socket.create_connection(("127.0.0.1", node.tls_port)) as plain:
        plain.sendall(binary("192.0.2.1", command=0x20))
        with Wire(authority.client().wrap_socket(plain, server_hostname="localhost")) as wire:
            wire.send(b"GET %b HTTP/1.1\r\nHost: a\r\n\r\n" % page.encode())
            assert wire.read_body(wire.read_head()).body == b"127.0.0.1"


@pytest.mark.parametrize(
    "start",
    [b"", b"PROXY TCP4 ::1 ::1 1 2\r\n", b"PROXY " + b"1" * 200, binary("192.0.2.1", command=0x31)],
)
def test_a_trusted_peer_with_no_sound_header_is_closed(node, origin, start):
    with Client(node.port) as client, pytest.raises((Cut, ConnectionError)):
        client.send(start)
        client.get(origin.page())
    assert "--proxy-protocol: a connection from 127.0.0.1 was closed" in node.log


def test_a_silent_peer_is_closed_and_a_strangers_header_is_not_believed(node, origin):
    with Client(node.port) as client:
        assert client.ended()
    for start, status in ((b"", 200), (b"PROXY TCP4 127.0.0.1 192.0.2.2 1 2\r\n", 400)):
        stranger = socket.create_connection(
            ("127.0.0.1", node.port), source_address=("127.0.0.2", 0)
        )
        with Wire(stranger) as wire:
            wire.send(start + b"GET %b HTTP/1.1\r\nHost: a\r\n\r\n" % origin.page().encode())
            assert wire.read_head().status == status


def test_an_origin_on_a_unix_socket_is_cached_and_found_again(start, stack):
    path = stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")) + "/app.sock"
    node = start(f"unix:{path}")
    assert node.get("/").status == 502
    page = stack.enter_context(Origin(path=path)).page(echo("host"))
    assert [(r.body, r.hit) for r in (node.get(page), node.get(page))] == [
        (b"localhost", False),
        (b"localhost", True),
    ]
