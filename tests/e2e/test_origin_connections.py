"""Who may use a connection to an origin, where it leads, and when none can be opened."""

import os
import resource
import signal
import socket

import pytest

from hedgecache.proxy.client.http1.heads import read_head
from hedgecache.proxy.messages.exchange import ClientConnection
from hedgecache.proxy.origin.logins import login_for, pin
from hedgecache.semantics.reasons import Reason
from tests.support.node import ENVIRONMENT
from tests.support.origin import Gate, Origin, reply
from tests.support.waiting import eventually

NO_STORE = {"Cache-Control": "no-store"}
# A resolver that reads a file for each name, and is asked again sooner for those that are `quick`.
RESOLVER = """
import pathlib, socket, uvloop
import hedgecache.proxy.origin.pool as pool

async def getaddrinfo(self, host, port, **options):
    file = pathlib.Path(__file__).with_name(str(host))
    hosts = file.read_text().split() if file.is_file() else [host]
    return [found for each in hosts for found in socket.getaddrinfo(each, port, **options)]

uvloop.Loop.getaddrinfo = getaddrinfo
pool.Pool._recheck = property(lambda self: 0.1 if "quick" in self._dialer.server_name else 1000)
"""


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    (folder / "sitecustomize.py").write_text(RESOLVER)

    def point(name, *addresses):
        (folder / "new").write_text(" ".join(addresses))
        os.replace(folder / "new", folder / name)

    point.env = {"PYTHONPATH": f"{folder}:{ENVIRONMENT.get('PYTHONPATH', folder)}"}
    return point


@pytest.fixture(scope="module")
def twin(origin):
    """On the origin's port, at another address."""
    with Origin(port=origin.port, host="127.0.0.2") as second:
        yield second


@pytest.fixture(scope="module")
def secure(authority):
    context, heard = authority.server("site.test"), []
    context.sni_callback = lambda _, name, __: heard.append(name)
    with Origin(context) as server:
        server.names = heard
        yield server


@pytest.fixture(scope="module")
def node(configure, origin, twin, secure, names, authority):
    by_ip = f'origin = "https://127.0.0.1:{secure.port}"'
    rules = {
        "both": f'origin = ["{origin.url}", "{twin.url}"]',
        "named": f'{by_ip}\norigin_server_name = "site.test"',
        "misnamed": f'{by_ip}\norigin_server_name = "other.test"',
        "unnamed": by_ip,
    }
    for name in ("quick", "slow", "half-dead"):
        rules[name] = f'origin = "http://{name}.test:{origin.port}"'
    text = "".join(f'[[rules]]\nhost = "{host}"\n{lines}\n' for host, lines in rules.items())
    return configure(text, origin_ca=authority.file, env=names.env)


def remember_user(request, wire):
    """As IIS does. The page is said to be public, so that only the proxy keeps it apart."""
    if credentials := request.get("authorization"):
        wire.user = credentials.split()[1]
    if user := getattr(wire, "user", None):
        reply(user.encode(), {"Cache-Control": "public, max-age=600"})(request, wire)
    else:
        reply(b"nobody", NO_STORE | {"WWW-Authenticate": "NTLM"}, 401)(request, wire)


@pytest.mark.parametrize("scheme", ["NTLM", "negotiate"])
def test_a_login_by_connection_serves_that_client_alone(node, origin, twin, scheme):
    page, host = origin.page(remember_user), {"Host": "both"}
    twin.page(remember_user, path=page)
    with node.connect() as ann, node.connect() as bob:
        users = {b"ann": ann, b"bob": bob}
        for name, client in users.items():
            login = {"Authorization": f"{scheme} {name.decode()}"}
            assert client.get(page, host | login).body == name
        for method in ("GET", "POST", "GET"):
            assert [node.get(page, host, method).body for _ in range(3)] == [b"nobody"] * 3
            assert [client.get(page, host, method).body for client in users.values()] == [*users]
    eventually(lambda: not any(hasattr(w, "user") for w in origin.connections | twin.connections))


def test_a_login_does_not_pass_to_the_next_user_of_a_proxy_in_front(node, origin):
    page, ann = origin.page(remember_user), {"X-Forwarded-For": "192.0.2.1"}
    with node.connect() as balancer:
        balancer.get(page, ann | {"Authorization": "NTLM ann"})
        assert balancer.get(page, ann).body == b"ann"
        assert balancer.get(page, {"X-Forwarded-For": "192.0.2.2"}).body == b"nobody"


def test_a_request_that_the_next_user_overtakes_does_not_get_that_users_login():
    connection = ClientConnection("192.0.2.9", b"https")  # as on HTTP/2, with two streams
    heads = (b"X-Forwarded-For: 192.0.2.1", b"X-Forwarded-For: 192.0.2.2\r\nAuthorization: NTLM b")
    first, second = (read_head(b"POST / HTTP/1.1\r\nHost: a\r\n" + h, connection) for h in heads)
    first.bypass = second.bypass = Reason.METHOD
    assert pin(second, connection)
    assert (login_for(first, connection), login_for(second, connection)) == (
        None,
        connection.pinned,
    )


def test_the_server_name_is_sent_and_checked(node, secure):
    page = secure.page()
    hosts = ("named", "misnamed", "unnamed")
    assert [node.get(page, {"Host": host}).status for host in hosts] == [200, 502, 502]
    assert secure.names[:2] == ["site.test", "other.test"]
    assert len(page.requests) == 1


@pytest.mark.parametrize("name", ["quick", "slow"])
def test_a_busy_connection_follows_its_name_in_time_or_at_sighup(node, origin, twin, names, name):
    page, host = origin.page(reply(b"old", NO_STORE)), {"Host": name}
    twin.page(reply(b"new", NO_STORE), path=page)
    names(f"{name}.test", "127.0.0.1")
    assert node.get(page, host).body == b"old"
    with node.connect() as client:
        gate = Gate(reply(b"under way", NO_STORE))
        client.ask(origin.page(gate), host)
        gate.wait_for()
        assert node.get(page, host).body == b"old"
        names(f"{name}.test", "127.0.0.2")
        if name == "slow":
            assert node.get(page, host).body == b"old"
            node.process.send_signal(signal.SIGHUP)
        eventually(lambda: node.get(page, host).body == b"new")
        gate.open()
        assert client.response().body == b"under way"
    assert node.get(page, host).body == b"new"


def test_the_next_address_is_tried_when_one_is_silent_and_one_refuses(node, origin, names, stack):
    silent = ("127.0.0.3", origin.port)
    stack.enter_context(socket.create_server(silent, backlog=0))
    stack.enter_context(socket.create_connection(silent))  # a full backlog drops the next
    names("half-dead.test", "127.0.0.3", "127.0.0.4", "127.0.0.1")
    assert node.get(origin.page(), {"Host": "half-dead"}, "POST", b"order").body == b"hello"


def test_a_lack_of_descriptors_is_a_503_that_names_the_limit_and_not_the_origin(
    node, origin, stack
):
    [worker], client, page = node.workers(), stack.enter_context(node.connect()), origin.page()
    assert client.get(origin.page()).status == 200
    limits, before = worker.rlimit(resource.RLIMIT_NOFILE), len(node.log)
    worker.rlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
    try:
        for server_side in list(origin.connections):
            server_side.socket.shutdown(socket.SHUT_RDWR)
        response = client.get(page)
    finally:
        worker.rlimit(resource.RLIMIT_NOFILE, limits)
    assert (response.status, response.get("retry-after")) == (503, "1")
    [line] = [line for line in node.log[before:].splitlines() if "descriptors" in line]
    assert "its 3 file descriptors" in line and "ulimit -n" in line and "origin" not in line
    assert node.metric("origin_up", origin=origin.url) == 1
    assert client.get(page).body == b"hello"
