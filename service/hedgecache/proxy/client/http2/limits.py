"""What one HTTP/2 connection may ask of a worker, and for how long a stream may stand still."""

from collections.abc import Container, Mapping
from dataclasses import dataclass

import ngh2
from ngh2 import ErrorCode, Setting

from hedgecache.proxy.client.connections import LINGER
from hedgecache.proxy.client.http2.backlog import HIGH_WATER, Backlog
from hedgecache.proxy.client.http2.stream import Http2Stream
from hedgecache.proxy.client.requests import MAX_HEAD
from hedgecache.proxy.origin.head import MAX_HEAD as MAX_RESPONSE_HEAD

STREAMS = 128
WIDE_STREAMS, WIDE_WINDOW = 4, 2**20
"""So many uploads at a time get this window. The others keep the protocol's 64 KiB."""
CONTROL_BURST, CONTROL_RATE = 1000.0, 100
"""PING, SETTINGS and PRIORITY_UPDATE frames: at once, and a second."""
UNANSWERED = 2**20
"""The bytes that are read from a client that itself reads nothing."""
_PACE = 2**14
"""A response is stalled until it has advanced by this much."""
_TURN = 5.0
"""So long it may wait for its turn, on a connection that is busy with others."""

_CONFIGURATION = ngh2.Configuration(
    auto_window_update=False,
    stream_reset_rate_limit=(1000, 33),
    glitch_rate_limit=(10_000, 330),
    max_continuations=8,
    # Beyond these the connection ends. Below them, a head that is too large gets its 431.
    max_inbound_header_list_size=2 * MAX_HEAD,
    max_inbound_header_count=1024,
    # nghttp2 compares this with an estimate, which is several times too high for short lines.
    max_send_header_block_length=8 * MAX_RESPONSE_HEAD,
)
# Without ENABLE_CONNECT_PROTOCOL, browsers open their WebSockets over HTTP/1.1.
_SETTINGS = {
    Setting.MAX_CONCURRENT_STREAMS: STREAMS,
    Setting.MAX_HEADER_LIST_SIZE: MAX_HEAD,
    Setting.NO_RFC7540_PRIORITIES: 1,
}


def new_session() -> ngh2.Connection:
    session = ngh2.Connection(ngh2.Role.SERVER, _CONFIGURATION)
    session.initiate_connection(_SETTINGS)
    # The streams' windows bound the memory. If this one did, a stalled upload would stop the rest.
    session.set_local_window_size(2**30)
    return session


@dataclass(slots=True)
class _Mark:
    """How far a stream had come, and how long ago."""

    progress: int
    waited: float = 0.0


class Stalls:
    """The streams that wait for their client."""

    def __init__(self, session: ngh2.Connection, backlog: Backlog) -> None:
        self._session, self._backlog = session, backlog
        self._still: dict[int, _Mark] = {}
        self._slow: dict[int, _Mark] = {}

    def overdue(
        self, streams: Mapping[int, Http2Stream | None], seconds: float, timeout: float
    ) -> list[tuple[int, ErrorCode]]:
        """Those to reset, now that `seconds` more have passed."""
        session, still, slow, found = self._session, self._still, self._slow, []
        self._still, self._slow = {}, {}
        for number, stream in streams.items():
            queued = self._backlog.size(number)
            answered = stream is None or stream.complete
            progress = (stream.given if stream else 0) - queued
            if queued > (HIGH_WATER if answered else 0):
                self._slow[number] = _advanced(slow.get(number), progress, _PACE, seconds)
            progress += stream.received if stream else 0
            patience, code = timeout, ErrorCode.CANCEL
            if (queued or answered) and session.stream_remote_window_size(number) <= 0:
                pass
            elif stream and answered and stream.more_body and not queued and _is_sent(session):
                # The rest of its body is of no use (RFC 9113, section 8.1).
                progress, patience, code = -1, LINGER, ErrorCode.NO_ERROR
            elif stream is None or stream.arrival is None:
                continue
            mark = _advanced(still.get(number), progress, 1, seconds)
            if mark.waited > patience:
                found.append((number, code))
            else:
                self._still[number] = mark
        return found

    def costly(self, streams: Container[int], moving: bool) -> list[int]:
        """Those that are stalled with much of a response to go, the longest stalled first."""
        window = self._session.stream_remote_window_size
        waits = [
            (-mark.waited, number)
            for number, mark in self._slow.items()
            if mark.waited
            and number in streams
            and (mark.waited > _TURN or not moving or window(number) <= 0)
        ]
        return [number for _, number in sorted(waits)]


def _advanced(mark: _Mark | None, progress: int, enough: int, seconds: float) -> _Mark:
    if mark is None or abs(progress - mark.progress) >= enough:
        return _Mark(progress)
    mark.waited += seconds
    return mark


def _is_sent(session: ngh2.Connection) -> bool:
    """Whether the frames that end responses have left, as far as the streams' windows allow."""
    return not session.want_write and session.remote_window_size > 0
