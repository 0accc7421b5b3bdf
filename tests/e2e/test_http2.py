"""What is HTTP/2's own. `make test-http2` repeats the tests of caching over it."""

import signal
import socket
import threading

import pytest
from h2.errors import ErrorCodes
from hpack import Encoder

from tests.support.http2 import Reset, Session, Stream
from tests.support.origin import FRESH, Gate, Silence, begin, hang_up, in_turn, noise, reply, send
from tests.support.waiting import PATIENCE, eventually
from tests.support.wire import Client, Cut, chunk, head

MIB = 2**20
GET = [(":method", "GET"), (":scheme", "http"), (":authority", "site.test")]
PRIVATE = {"Cache-Control": "private"}


@pytest.fixture(scope="module")
def node(configure):
    return configure("", http2=True, ignore_cookies="_ga")


@pytest.fixture(scope="module")
def hasty(configure):
    """Short of time and of descriptors: 140 allow it 19 clients."""
    limit = ("sh", "-c", 'ulimit -n 140 && exec "$@"', "-")
    return configure("", http2=True, client_timeout="0.6s", head_timeout="0.6s", prefix=limit)


@pytest.fixture
def session(node, stack):
    return stack.enter_context(Session(node.port))


def hot(node, page):
    assert eventually(lambda: node.get(page).hit)
    return page


def code_of(stream):
    with pytest.raises(Reset) as reset:
        stream.response()
    return reset.value.args[0]


def test_both_versions_share_a_port_and_its_entries(node, origin, session):
    page = origin.page(reply(b"same", FRESH | {"X-Mixed-Case": "Kept", "Keep-Alive": "timeout=5"}))
    assert not session.request(page).response().hit
    old, *new = [node.get(page), *(session.request(page).response() for _ in range(3))]
    assert [(r.hit, r.body, r.get("x-mixed-case")) for r in (old, *new)] == [
        (True, b"same", "Kept")
    ] * 4
    assert [name for name, _ in new[-1].headers] == [name.lower() for name, _ in old.headers]
    assert [request.get("via") for request in page.requests] == ["2.0 hedgecache"]


def test_a_preface_may_come_in_pieces(node, catch_up):
    with Client(node.port) as client:
        for piece in (b"PR", b"I * HTTP/2.0\r\n", b"\r\nS", b"M\r\n\r\n"):
            client.send(piece)
            catch_up()
        assert client.read(9)[3] == 4  # SETTINGS


def test_split_cookies_reach_the_origin_as_one_line(origin, session):
    page = origin.page()
    crumbs = [("cookie", "a=1"), ("accept", "*/*"), ("cookie", "_ga=x"), ("cookie", "b=2")]
    for method in ("GET", "POST"):
        session.request(page, crumbs, method).response()
    assert [request.all("cookie") for request in page.requests] == [
        ["a=1; b=2"],
        ["a=1; _ga=x; b=2"],
    ]


def test_a_client_cannot_choose_its_scheme(origin, session):
    page = origin.page()
    session.open([GET[0], (":scheme", "https"), GET[2], (":path", page)]).response()
    assert page.requests[0].get("x-forwarded-proto") == "http"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("x", f"a{bad}b") for bad in ("\r\nInjected: 1", "\n", "\r", "\0", "\x01", "\x7f")),
        *((name, "1") for name in ("a b", "a:b", "a\r\nb", "Upper", "\xe9", ":other")),
        ("x", " padded"),
        ("transfer-encoding", "chunked"),
        ("connection", "x"),
        ("upgrade", "websocket"),
        ("content-length", "5"),
        ("content-length", "+0"),
        ("host", "other.test"),
        *((":path", f"{{}}{bad}") for bad in (" HTTP/1.1", "\r\nX: y", "\t", "\x7f")),
        (":path", "http://other.test{}"),
        (":method", "GET /"),
        (":scheme", "ftp"),
        *((":authority", bad) for bad in ("a b", "user@site.test", "a,b", "a/b")),
    ],
    ids=ascii,
)
def test_what_http1_forbids_never_reaches_the_origin(origin, session, catch_up, name, value):
    page, before = origin.page(), len(origin.requests)
    fields = dict([*GET, (":path", page)]) | {name: value.format(page)}
    try:
        assert session.open(fields.items()).response().status == 400
    except Reset as reset:
        assert reset.args[0] == ErrorCodes.PROTOCOL_ERROR
    except Cut:
        assert session.goaways[0][1] == ErrorCodes.PROTOCOL_ERROR
    catch_up()
    assert len(origin.requests) == before + 2  # those of `catch_up`


def test_requests_beyond_a_limit_are_refused_in_words_and_the_connection_lasts(origin, session):
    page = origin.page()
    session.barrier()
    refused = [
        session.request(page + "x" * 2**14),
        session.request(page, {"X-Large": "x" * 2**16}),
        session.open([(":method", "CONNECT"), (":authority", "site.test:443")], end=False),
    ]
    assert [stream.response().status for stream in refused] == [414, 431, 501]
    assert session.request(page, {"X-Large": "x" * 60_000}).response().status == 200
    assert len(page.requests) == 1


@pytest.mark.parametrize("sent", [b"abc", b"abcdefGET / HTTP/1.1\r\n\r\n"], ids=["less", "more"])
def test_a_body_that_belies_its_length_never_looks_whole_to_the_origin(origin, session, sent):
    silence = Silence()
    stream = session.request(origin.page(silence), {"Content-Length": 6}, "POST", end=False)
    stream.send(sent[:1])
    assert silence.reached.wait(PATIENCE)
    stream.send(sent[1:], end=True)
    assert silence.released.wait(PATIENCE)
    assert silence.heard in (b"", b"a")


def test_a_body_of_unknown_length_goes_on_in_chunks_without_its_trailers(origin, session):
    page, body = origin.page(), noise(3 * MIB)
    stream = session.request(page, method="PUT", end=False).send(body)
    session.h2.send_headers(stream.number, [(b"x-late", b"1")], end_stream=True)
    session.flush()
    assert stream.response().status == 200
    assert (page.requests[0].body == body, page.requests[0].get("x-late")) == (True, None)


@pytest.fixture(
    params=["head", "empty data", "later data", "trailers", "length", "length and data"]
)
def ask_bodiless(request, session):
    """Sends a request whose frames say, in one of their ways, that it has no body."""
    ending, h2 = request.param, session.h2

    def ask(page, method):
        number = h2.get_next_available_stream_id()
        fields = [(":method", method), *GET[1:], (":path", str(page))]
        fields += [("content-length", "0")] * ("length" in ending)
        h2.send_headers(number, fields, end_stream=ending in ("head", "length"))
        if ending == "later data":
            h2.send_data(number, b"")
            session.barrier()
        if "data" in ending:
            h2.end_stream(number)
        elif ending == "trailers":
            h2.send_headers(number, [("x-late", "1")], end_stream=True)
        session.flush()
        return Stream(session, number).response()

    return ask


def test_a_get_with_no_body_is_cached_however_its_frames_say_so(origin, ask_bodiless):
    page = origin.page()
    assert [ask_bodiless(page, m).hit for m in ("GET", "GET", "HEAD")] == [False, True, True]
    assert [request.get("transfer-encoding") for request in page.requests] == [None]


def test_a_post_with_no_body_states_its_length_however_its_frames_say_so(origin, ask_bodiless):
    page = origin.page()
    assert [ask_bodiless(page, method).status for method in ("POST", "PUT", "PATCH")] == [200] * 3
    framing = [(r.all("content-length"), r.get("transfer-encoding")) for r in page.requests]
    assert framing == [(["0"], None)] * 3


def test_a_get_whose_body_comes_later_passes_the_cache_with_it(node, origin, session):
    page = hot(node, origin.page())
    stream = session.request(page, end=False)
    session.barrier()
    assert not stream.send(b"query", end=True).response().hit
    assert page.requests[-1].body == b"query"


def test_early_hints_and_100_continue_precede_the_response(origin, session):
    hints = send(head("HTTP/1.1 103 X", {"Link": "</a.css>; rel=preload"}))
    page = origin.page(in_turn(hints, reply()))
    stream = session.request(page, {"Expect": "100-continue"}, "POST", end=False)
    assert stream.response().status == 100
    stream.send(b"body", end=True)
    assert stream.response().get("link") == "</a.css>; rel=preload"
    assert (stream.response().status, page.requests[0].body) == (200, b"body")


@pytest.mark.parametrize("length", [100, None])
def test_a_cut_body_resets_its_stream_alone(origin, session, length):
    part = send(b"part" if length else chunk(b"part"))
    page = origin.page(in_turn(begin(length=length), part, hang_up), reply(b"whole"))
    assert code_of(session.request(page)) == ErrorCodes.INTERNAL_ERROR
    assert session.request(page).response().body == b"whole"


def test_a_cancelled_stream_releases_the_origin(origin, session):
    silence = Silence()
    stream = session.request(origin.page(silence), method="POST")
    assert silence.reached.wait(PATIENCE)
    stream.cancel()
    assert silence.released.wait(PATIENCE)
    assert session.request(origin.page()).response().status == 200


def test_a_stalled_download_holds_back_its_origin_and_no_other_stream(node, origin, session):
    blocked, block = threading.Event(), noise(MIB)

    def flood(request, wire):
        wire.socket.settimeout(0.3)
        try:
            for _ in range(64):
                wire.send(block)
        except TimeoutError:
            blocked.set()
        wire.socket.settimeout(PATIENCE)

    stalled = session.request(origin.page(in_turn(begin(PRIVATE, 1024 * MIB), flood, Silence())))
    stalled.read_head()
    assert session.request(origin.page(reply(block * 3, PRIVATE))).response().body == block * 3
    assert blocked.wait(PATIENCE)
    assert stalled.read(2 * MIB) == block * 2


def test_a_stalled_upload_is_held_back_and_holds_up_no_other(origin, session):
    gate, body, sent = Gate(reply()), noise(MIB), 0
    stalled = session.request(origin.page(gate), method="PUT", end=False)
    while window := stalled.window:
        stalled.send(bytes(window))
        sent += window
        assert sent < 64 * MIB
        for _ in range(3):
            session.barrier()
    page = origin.page()
    assert session.request(page, method="PUT", end=False).send(body, True).response().status == 200
    assert page.requests[0].body == body
    gate.open()
    assert stalled.send(b"!", end=True).response().status == 200


def test_hot_hits_for_a_client_that_reads_nothing_are_not_copied(node, origin, stack, catch_up):
    body, worker = noise(MIB), node.workers()[0]
    page = hot(node, origin.page(reply(body)))
    session = stack.enter_context(Session(node.port, window=2 * MIB))
    for _ in range(2):
        session.request(page).response()
    before = worker.memory_info().rss
    streams = [session.request(page) for _ in range(64)]
    catch_up()
    assert worker.memory_info().rss - before < 24 * MIB
    assert all(stream.response().body == body for stream in streams)


def test_the_bodies_of_cancelled_streams_are_freed_at_once(node, origin, stack):
    page, worker = origin.page(reply(noise(MIB), PRIVATE)), node.workers()[0]
    session, before = stack.enter_context(Session(node.port, window=1)), worker.memory_info().rss
    for _ in range(150):
        stream = session.request(page, method="POST", end=False).send(bytes(60_000), end=True)
        stream.read_head()
        stream.next_event()
        stream.cancel()
    assert worker.memory_info().rss - before < 8 * MIB


@pytest.mark.parametrize("login", ["NTLM abc", "negotiate abc"])
def test_a_login_that_is_bound_to_a_connection_is_sent_to_http1(origin, session, login):
    page = origin.page()
    stream = session.request(page, {"Authorization": login})
    assert (code_of(stream), page.requests) == (ErrorCodes.HTTP_1_1_REQUIRED, [])


def test_a_stream_beyond_the_stated_number_is_refused(origin, session):
    session.barrier()
    assert session.h2.remote_settings.max_concurrent_streams == 128
    session.h2.remote_settings.max_concurrent_streams = 129
    session.h2.remote_settings.acknowledge()
    page = origin.page()
    for _ in range(129):
        session.request(page, method="POST", end=False)
    assert session.until_closed()[0][1] == ErrorCodes.PROTOCOL_ERROR
    assert page.requests == []


def test_a_head_of_too_many_fields_ends_the_connection(origin, session):
    page = origin.page()
    session.barrier()
    session.request(page, [("x", "y")] * 1024)
    assert (session.until_closed(), page.requests) == ([(0, ErrorCodes.ENHANCE_YOUR_CALM)], [])


@pytest.mark.parametrize("frame", ["ping", "settings", "reset"])
def test_too_many_control_frames_end_the_connection(node, origin, session, frame):
    page, h2 = hot(node, origin.page()), session.h2
    with pytest.raises((Cut, ConnectionError)):
        for _ in range(20):
            for _ in range(200):
                if frame == "reset":
                    number = h2.get_next_available_stream_id()
                    h2.send_headers(number, [*GET, (":path", str(page))], end_stream=True)
                    h2.reset_stream(number)
                else:
                    h2.ping(bytes(8)) if frame == "ping" else h2.update_settings({})
            session.barrier()
    assert session.goaways[0][1] != ErrorCodes.NO_ERROR
    assert node.get(page).hit


def test_clients_that_stand_still_lose_their_streams_and_then_the_connection(hasty, origin):
    page, gate = hot(hasty, origin.page(reply(bytes(1000)))), Gate(reply(b"."))
    with Session(hasty.port, window=10) as session:
        slow_origin = session.request(origin.page(gate))
        unread = [session.request(page) for _ in range(2)]
        unread.append(session.request(origin.page(reply(bytes(MIB), PRIVATE))))
        unsent = session.request(origin.page(), method="POST", end=False)
        assert code_of(unsent) == ErrorCodes.CANCEL
        for stream in unread:
            stream.read_head()
            with pytest.raises(Reset):
                while stream.next_event():
                    pass
        gate.open()
        assert slow_origin.response().body == b"."
        assert session.until_closed() == [(unsent.number, ErrorCodes.NO_ERROR)]


PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes.fromhex("000000 04 00 00000000")
PING = bytes.fromhex("000008 06 00 00000000") + bytes(8)


@pytest.mark.parametrize("habit", ["a head without end", "pings", "pings, and a closed window"])
def test_a_client_that_only_drips_bytes_is_dropped(hasty, origin, habit):
    fields = Encoder().encode([*GET, (":path", str(origin.page(reply(bytes(MIB), PRIVATE))))])
    wide_streams = bytes.fromhex("000006 04 00 00000000 0004 7fffffff")
    headers = bytes.fromhex("01 05 00000001") + fields
    start, drip = {
        "a head without end": ((2**14).to_bytes(3) + headers, b"\x00\x01a\x01b"),
        "pings": (b"", PING),
        "pings, and a closed window": (wide_streams + len(fields).to_bytes(3) + headers, PING),
    }[habit]
    with Client(hasty.port) as client, pytest.raises((Cut, ConnectionError)):
        client.send(PREFACE + start)
        for _ in range(PATIENCE * 10):
            if not client.has_news(0.05):
                client.send(drip)
            elif not client.socket.recv(2**16):
                raise Cut


def test_an_upload_that_was_answered_early_is_told_to_stop(origin, session):
    page = origin.page(in_turn(begin(PRIVATE, 0, 413), Silence()))
    stream = session.request(page, method="PUT", end=False).send(b"some")
    assert stream.response().status == 413
    assert code_of(stream) == ErrorCodes.NO_ERROR


def test_streams_wait_for_descriptors_and_leave_some_for_new_clients(hasty, origin):
    gate = Gate(reply(b"late", PRIVATE))
    page = origin.page(gate)
    with Session(hasty.port) as session:
        streams = [session.request(f"{page}{number}") for number in range(120)]
        gate.wait_for(20)
        assert hasty.get(origin.page()).status == 200
        assert len(page.requests) < 38
        gate.open()
        assert [stream.response().body for stream in streams] == [b"late"] * 120


def test_a_drain_sends_goaway_and_finishes_the_streams_under_way(start, origin):
    node, body = start(http2=True), noise(4 * MIB)
    gate = Gate(reply(body, PRIVATE))
    with Session(node.port) as busy, Session(node.port) as idle:
        stream = busy.request(origin.page(gate))
        gate.wait_for()
        idle.barrier()
        node.process.send_signal(signal.SIGTERM)
        assert idle.until_closed() == [(2**31 - 1, 0), (0, 0)]
        idle.socket.shutdown(socket.SHUT_RDWR)
        gate.open()
        assert stream.response().body == body
        assert busy.until_closed() == [(2**31 - 1, 0), (stream.number, 0)]
    assert node.process.wait(PATIENCE) == 0
