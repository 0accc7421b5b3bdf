"""The client's side of the wire: framing, limits, pipelining and upgrades."""

import socket
from itertools import cycle, islice

import pytest

from tests.support.node import Node
from tests.support.origin import FRESH, Gate, Silence, begin, chunked, in_turn, noise, reply, send
from tests.support.waiting import PATIENCE
from tests.support.wire import Cut, chunk, head

H2C = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}
WEBSOCKET = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Key": "a2V5"}


def request(target, headers=None, method="GET"):
    return head(f"{method} {target} HTTP/1.1", {"Host": "site.test"} | (headers or {}))


@pytest.fixture
def client(node):
    with node.connect() as connection:
        yield connection


@pytest.fixture
def hot(node, origin):
    page = origin.page(reply(b"hot"))
    assert [node.get(page).hit for _ in range(2)] == [False, True]
    return page


def test_pipelined_responses_keep_their_order_with_hot_hits_among_them(origin, client, hot):
    gate = Gate(reply(b"slow"))
    slow, post = origin.page(gate), origin.page(reply(b"posted"))
    posting = request(post, {"Content-Length": 3}, "POST") + b"abc"
    client.send(request(hot) + request(slow) + request(hot) + posting + request(hot))
    assert client.response().body == b"hot"
    gate.wait_for()
    client.send(request(hot, method="HEAD") + request(slow))
    gate.open()
    assert [client.response().body for _ in range(4)] == [b"slow", b"hot", b"posted", b"hot"]
    assert client.response("HEAD").hit
    assert client.response().body == b"slow"


def test_pipelined_hits_that_fill_the_socket_all_arrive(node, origin, client):
    bodies = [noise(100_000, seed) for seed in range(2)]
    pages = [origin.page(reply(body)) for body in bodies]
    for page in pages * 2:
        node.get(page)
    client.send(b"".join(map(request, pages)) * 150)
    assert all(client.response().body == body for body in bodies * 150)


def test_a_half_closed_client_still_gets_its_responses(origin, client, hot):
    client.send(request(hot) + request(origin.page(reply(b"miss"))) + request(hot))
    client.socket.shutdown(socket.SHUT_WR)
    assert [client.response().body for _ in range(3)] == [b"hot", b"miss", b"hot"]
    assert client.ended()


def test_http_1_0_gets_no_chunks_and_keeps_alive_only_if_it_asks(origin, client, hot):
    client.send(head(f"GET {hot} HTTP/1.0", {"Host": "site.test", "Connection": "keep-alive"}))
    assert client.response().get("connection") == "keep-alive"
    client.send(head(f"GET {origin.page(chunked(b'streamed', {}))} HTTP/1.0", {}))
    response = client.response()
    assert (response.body, response.get("transfer-encoding")) == (b"streamed", None)


def test_an_early_answer_to_an_upload_reaches_the_client(origin, client):
    page = origin.page(in_turn(begin({}, 0, 413), Silence()))
    client.send(request(page, {"Content-Length": 10**9}, "PUT") + noise(100_000))
    response = client.response()
    assert (response.status, response.get("connection")) == (413, "close")


def test_early_hints_are_relayed_but_not_stored(origin, client):
    hints = head("HTTP/1.1 103 Early Hints", {"Link": "</a.css>; rel=preload"})
    gate = Gate(reply())
    page = origin.page(in_turn(send(hints), gate))
    early = client.get(page)
    assert (early.status, early.get("link")) == (103, "</a.css>; rel=preload")
    gate.open()
    assert client.response().status == 200
    hit = client.get(page)
    assert (hit.status, hit.hit, hit.get("link")) == (200, True, None)


def test_trailers_never_pass_for_headers(origin, client):
    trailed = chunk(b"body") + b"0\r\nX-Late: 1\r\n\r\n"
    page = origin.page(in_turn(lambda r, wire: wire.read_body(r), begin(), send(trailed)))
    client.send(request(page, {"Transfer-Encoding": "chunked"}, "POST") + trailed)
    response = client.response()
    assert (response.body, response.get("x-late")) == (b"body", None)
    assert (page.requests[0].body, page.requests[0].get("x-late")) == (b"body", None)


@pytest.mark.parametrize("named", ["Upgrade", "Upgrade, Content-Length, Transfer-Encoding"])
@pytest.mark.parametrize("framing", ["length", "chunked"])
def test_an_h2c_upgrade_is_ignored_and_its_body_kept(origin, client, hot, framing, named):
    page, body = origin.page(), chunk(b"") + request("/inside-the-body")
    if framing == "length":
        headers, sent = {"Content-Length": len(body)}, body
    else:
        headers, sent = {"Transfer-Encoding": "chunked"}, chunk(body) + chunk(b"")
    client.send(request(page, H2C | headers | {"Connection": named}, "POST") + sent + request(hot))
    assert [client.response().body for _ in range(2)] == [b"hello", b"hot"]
    assert [(r.body, r.get("upgrade")) for r in page.requests] == [(body, None)]


def test_a_long_run_of_ignored_upgrades_is_answered_in_order(origin, client, hot):
    other = origin.page(reply(b"other"))
    client.send((request(hot, H2C) + request(other, H2C)) * 600)
    assert [client.response().body for _ in range(1200)] == [b"hot", b"other"] * 600


def test_a_websocket_carries_bytes_both_ways_until_the_origin_closes(origin, client):
    data = noise(2**20)

    def mirror(_, wire):
        wire.send(head("HTTP/1.1 101 X", WEBSOCKET | {"Sec-WebSocket-Accept": "yes"}) + b"hi")
        wire.send(wire.read(len(data)))
        raise Cut

    page = origin.page(mirror)
    response = client.get(page, WEBSOCKET)
    assert (response.status, response.get("upgrade")) == (101, "websocket")
    assert (response.get("sec-websocket-accept"), client.read(2)) == ("yes", b"hi")
    client.send(data)
    assert client.read(len(data)) == data
    assert client.ended()
    assert {name: page.requests[0].get(name) for name in WEBSOCKET} == WEBSOCKET


def test_a_websocket_ends_when_the_client_leaves(origin, client):
    silence = Silence()
    page = origin.page(in_turn(send(head("HTTP/1.1 101 X", WEBSOCKET)), silence))
    assert client.get(page, WEBSOCKET).status == 101
    client.close()
    assert silence.released.wait(PATIENCE)


def test_a_refused_websocket_opens_no_tunnel(origin, client):
    page, hidden = origin.page(reply(b"no", FRESH, 403)), origin.page()
    client.send(request(page, WEBSOCKET) + request(hidden))
    assert client.response().status == 403
    assert client.ended()
    assert hidden.requests == []


def test_a_101_that_nobody_asked_for_is_a_502(node, origin):
    assert node.get(origin.page(send(head("HTTP/1.1 101 X", WEBSOCKET)))).status == 502


@pytest.mark.parametrize(
    "lines",
    [
        "Host: a|Content-Length: 5|Transfer-Encoding: chunked",
        "Host: a|Transfer-Encoding: chunked|Content-Length: 5",
        "Host: a|Content-Length: 5|Content-Length: 6",
        "Host: a|Content-Length: 5, 5",
        "Host: a|Content-Length: +5",
        "Host: a|Content-Length: 99999999999999999999999",
        "Host: a|Transfer-Encoding: gzip, chunked",
        "Host: a|Transfer-Encoding: chunked|Transfer-Encoding: chunked",
        "Host: a|Transfer-Encoding: identity",
        "Host: a|Transfer-Encoding : chunked",
        "Host: a|X-Folded: 1| Transfer-Encoding: chunked",
        "Host: a|X-Bare: 1\nTransfer-Encoding: chunked",
        "Host: a|X-Null: \0",
        "Content-Length: 5",
        "Host: a|Host: b",
        "Host: a|Host: a",
        "Host: ",
        "Host: a b",
        "Host: a/b",
        "Host: user@a",
    ],
)
def test_conflicting_framing_or_a_bad_host_is_a_400_that_reaches_no_origin(origin, client, lines):
    before = len(origin.requests)
    start = "\r\n".join(["POST / HTTP/1.1", *lines.split("|"), "", ""]).encode()
    client.send(start + chunk(b"") + request("/after"))
    response = client.response()
    assert (response.status, response.cache["detail"]) == (400, "bad-request")
    assert client.ended()
    assert len(origin.requests) == before


def test_a_bad_request_is_refused_in_its_turn(origin, client):
    client.send(request(origin.page()) + b"nonsense\r\n\r\n")
    assert [client.response().status for _ in range(2)] == [200, 400]


def test_a_bad_chunk_before_the_response_is_a_400(origin, client):
    silence = Silence()
    client.send(request(origin.page(silence), {"Transfer-Encoding": "chunked"}, "POST"))
    client.send(chunk(b"good"))
    assert silence.reached.wait(PATIENCE)
    client.send(b"bad\r\r")
    assert client.response().status == 400
    assert silence.released.wait(PATIENCE)


def test_a_bad_chunk_during_the_response_breaks_it_off(node, origin, client, catch_up):
    gate = Gate(send(chunk(b"more")))
    page = origin.page(in_turn(begin({}), gate, Silence()))
    client.send(request(page, {"Transfer-Encoding": "chunked"}, "POST") + chunk(b"good"))
    response = client.read_head()
    client.send(b"bad\r\r")
    with pytest.raises(Cut):
        client.read_body(response)
    gate.open()
    catch_up()
    assert "Traceback" not in node.log


@pytest.mark.parametrize(
    ("start", "status"),
    [
        (request("/" + "a" * 16_000, {"X-Big": "a" * 48_000}), 404),
        (request("/" + "a" * 17_000), 414),
        (b"GET /" + b"a" * 17_000, 414),
        (request("/", {"X-Big": "a" * 66_000}), 431),
        (request("/", {f"X-{number}": "a" for number in range(8000)}), 431),
        (b"GET / HTTP/1.1\r\nX-Endless: " + b"a" * 66_000, 431),
    ],
    ids=["within", "target", "endless target", "header", "many headers", "endless header"],
)
def test_a_head_over_64_kib_is_a_431_and_a_target_over_16_kib_a_414(client, start, status):
    client.send(start)
    assert client.response().status == status


@pytest.fixture(scope="module")
def impatient(origin):
    with Node(origin.url, head_timeout="0.5s", client_timeout="0.5s") as running:
        yield running


@pytest.fixture(scope="module")
def short_of_heads(configure):
    """Only the time for a head is short."""
    return configure("", head_timeout="0.4s")


@pytest.mark.parametrize("used", [False, True], ids=["new", "used"])
@pytest.mark.parametrize(
    ("start", "drips"),
    [
        (b"GET / HTTP/1.1\r\nX-Slow: ", [b"a"]),
        (b"", [b"\r", b"\n"]),
        (b"", [b"\r\n"]),
        (b"\r", [b"\n\r"]),
    ],
    ids=ascii,
)
def test_a_head_that_drips_is_a_408(short_of_heads, origin, start, drips, used):
    with short_of_heads.connect() as client:
        if used:
            client.get(origin.page())
        client.send(start)
        for drip in islice(cycle(drips), PATIENCE * 20):
            client.send(drip)
            if client.has_news(0.05):
                break
        else:
            pytest.fail("each byte put the timeout off")
        assert client.response().status == 408


def test_a_blank_line_after_a_body_is_not_the_start_of_a_head(short_of_heads, origin):
    page = origin.page()
    with short_of_heads.connect() as client:
        for _ in range(2):
            client.send(request(page, {"Content-Length": 1}, "POST") + b"a\r\n")
            assert client.response().status == 200
            with short_of_heads.connect() as silent:
                assert silent.ended()  # so the timeout has passed


def test_thousands_of_headers_that_connection_names_are_dropped_both_ways(node, origin):
    names = [f"x{number:x}" for number in range(4000)]
    many = dict.fromkeys(names, "") | {"Connection": ",".join(names[1:])}
    page = origin.page(reply(b"", many))
    for message in (node.get(page, many), page.requests[0]):
        assert [name for name, _ in message.headers if name in many] == ["x0"]


def test_clients_that_idle_or_stall_are_dropped(impatient, origin, stack):
    unread, unsent = Silence(begin({}, 2**30), *[send(bytes(2**20))] * 1024), Silence()
    connections = (stack.enter_context(impatient.connect()) for _ in range(4))
    silent, idle = next(connections), next(connections)
    idle.get(origin.page())
    next(connections).ask(origin.page(unread))
    writer = next(connections).ask(origin.page(unsent), {"Content-Length": 100}, "POST", b"some")
    assert silent.ended() and idle.ended() and writer.ended()
    assert unread.released.wait(PATIENCE) and unsent.released.wait(PATIENCE)


def test_a_crowd_that_connects_at_once_is_all_answered(node, origin, stack):
    page = origin.page()
    node.get(page)
    [worker] = node.workers()
    worker.suspend()  # so that they all wait to be accepted
    try:
        crowd = [stack.enter_context(node.connect()).ask(page) for _ in range(120)]
    finally:
        worker.resume()
    assert [client.response().body for client in crowd] == [b"hello"] * len(crowd)
