"""What a worker holds for its clients is bounded, and goes when they do."""

import pytest
from h2.errors import ErrorCodes

from tests.support.http2 import Reset, Session
from tests.support.origin import Gate, noise, reply
from tests.support.waiting import PATIENCE, eventually
from tests.support.wire import Client, head

MIB = 2**20


@pytest.fixture(scope="module")
def node(configure):
    return configure("", hot_size="1MiB")


def memory(node):
    return node.workers()[0].memory_info().rss


@pytest.fixture(scope="module")
def secure(configure, authority):
    return configure("", http2=True, tls_listen=0, tls_cert=authority.certificate())


def hot(node, origin, body):
    page = origin.page(reply(body))

    def from_memory():
        before = node.metric("hot_hits_total")
        node.get(page)
        return node.metric("hot_hits_total") > before

    eventually(from_memory)
    return page


def settle(node, origin):
    """Each miss takes several turns of the loop, in which the worker writes what it can."""
    for _ in range(10):
        node.get(origin.page(reply(headers={})))


@pytest.mark.parametrize("window", [0, 2**16, 2**30])
@pytest.mark.parametrize("asked", [None, "bytes=1-"], ids=["whole", "range"])
def test_stalled_streams_of_a_hot_file_hold_little(secure, origin, stack, window, asked):
    body = noise(6 * MIB)
    page, before = hot(secure, origin, body), memory(secure)
    sessions = [stack.enter_context(Session(secure.port, window=window)) for _ in range(2)]
    streams = [each.request(page, {"Range": asked}) for each in sessions for _ in range(128)]
    settle(secure, origin)
    assert memory(secure) - before < 256 * 50_000
    for stream in streams[1:128]:
        stream.cancel()
    sessions[0].h2.increment_flow_control_window(MIB, streams[0].number)
    sessions[0].flush()
    assert streams[0].response().body == body[bool(asked) :]


@pytest.mark.parametrize("size", [MIB, 6 * MIB], ids=["sent whole", "streamed"])
def test_stalled_readers_over_tls_hold_little(secure, origin, authority, stack, size):
    body, tls = noise(size), authority.client()
    page = hot(secure, origin, body)
    clients = [stack.enter_context(Client(secure.tls_port, tls)) for _ in range(60)]
    before = memory(secure)
    for client in clients:  # more than the system's buffers take
        for number in range(8):
            client.ask(page, {"Connection": "close" if number == 7 else None})
    settle(secure, origin)
    assert memory(secure) - before < 60 * 700_000  # mostly the buffers of TLS, and gaps between
    assert all(clients[0].response().body == body for _ in range(8))
    assert clients[0].ended()


@pytest.mark.parametrize("window", [1, 2**30], ids=["closed windows", "unread sockets"])
def test_a_worker_bounds_its_stalled_streams_and_spares_those_who_have_few(
    start, origin, stack, window
):
    node, body = start(http2=True, access_log="-"), noise(6 * MIB)
    page = hot(node, origin, body)
    modest, *greedy = [
        stack.enter_context(Session(node.port, window=w)) for w in [MIB] + [window] * 6
    ]
    spared = [modest.request(page) for _ in range(6)]
    streams = [each.request(page, {"User-Agent": "greedy"}) for each in greedy for _ in range(128)]
    eventually(lambda: node.log.count('"greedy"') >= len(streams) - 512 - len(greedy))
    assert "streams are not being read" in node.log
    assert all(stream.response().body == body for stream in spared)
    assert node.log.count('"greedy"') <= len(streams) - 500
    if window == 1:
        streams[0].read_head()
        with pytest.raises(Reset) as reset:
            while streams[0].next_event():
                pass
        assert reset.value.args[0] == ErrorCodes.ENHANCE_YOUR_CALM


@pytest.mark.parametrize("status", [304, 200], ids=["revalidated", "fetched again"])
def test_a_large_body_is_freed_when_its_reader_leaves(configure, origin, status):
    node, headers = configure(""), {"Cache-Control": "no-cache", "ETag": '"one"'}
    body = noise(6 * MIB)
    page = origin.page(
        lambda request, wire: reply(body, headers, status if request.get("if-none-match") else 200)(
            request, wire
        )
    )
    before = memory(node)
    with node.connect() as client:
        assert all(client.get(page).body == body for _ in range(40))
    assert memory(node) - before < 100 * MIB


def test_stalled_readers_move_to_the_stored_copy_and_leave_room_for_others(start, origin, stack):
    node, body = start(max_size="1GiB"), noise(60 * MIB)
    page, readers = origin.page(reply(body)), []
    for number in range(5):  # more than the buffers may hold
        readers.append(stack.enter_context(node.connect()).ask(f"{page}{number}"))
        eventually(lambda: node.metric("stored_objects") == len(readers))
    assert memory(node) < 280 * MIB
    assert readers[0].response().body == body
    assert len(page.requests) == 5


def test_reading_stops_at_a_small_depth_of_pipelined_requests(node, origin, ask):
    gate = Gate(reply())
    page, before = origin.page(gate), memory(node)
    client = ask(page)
    client.socket.settimeout(1)
    with pytest.raises(TimeoutError):
        client.send(head(f"GET {page} HTTP/1.1", {"Host": "site.test"}) * 1_000_000)
    assert memory(node) - before < 5 * MIB
    client.socket.settimeout(PATIENCE)
    gate.open()
    assert {client.response().body for _ in range(1000)} == {b"hello"}


def test_with_few_descriptors_every_client_is_served_and_the_log_names_the_limit(start, origin):
    node = start(prefix=("prlimit", "--nofile=200"))
    page = origin.page(gate := Gate(reply()))
    clients = [node.connect().ask(f"{page}{number}") for number in range(300)]
    eventually(lambda: "limit of 200 open files" in node.log)
    gate.open()
    for client in clients:
        with client:
            assert client.response().status == 200
    assert node.metric("origin_errors_total") == 0
