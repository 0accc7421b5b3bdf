"""`cache_post`: a POST is keyed by its body. It is never collapsed, retried or served stale."""

from dataclasses import dataclass
from functools import partial

from hedgecache.proxy.messages.exchange import ClientConnection, Exchange
from hedgecache.proxy.messages.response import Response
from hedgecache.proxy.origin.origins import Caller
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.proxy.steps import Answer, Steps
from hedgecache.semantics.keys import digest
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.reuse import Use

_LARGEST = 2**16


def take(route: Route) -> Stage | None:
    return _stage if route.rule.cache_post else None


def _stage(request: Exchange) -> None:
    if request.method != b"POST" or request.bypass or request.answer is None:
        return
    if request.route.clean_target(request.target) != request.target:
        request.bypass = Reason.METHOD  # it is sent as it came, and no purge would find that key
    else:
        request.answer = partial(_answer, request.answer)


async def _answer(
    forward: Answer, request: Exchange, caller: Caller | None, steps: Steps
) -> Response:
    assert caller is not None
    body, length = bytearray(), int(request.fields.get(b"content-length") or 0)
    while not caller.body_ended and max(length, len(body)) <= _LARGEST:
        body += await caller.read_body()
    if len(body) > _LARGEST or not caller.body_ended or request.reads_only:
        request.bypass = Reason.METHOD
    else:
        about = [request.fields.get(name, b"") for name in (b"content-type", b"content-encoding")]
        request.url += b"#post" + digest(b"\n".join([*about, bytes(body)]))
        request.alone, request.amend = True, _only_fresh
    return await forward(request, _Again(caller, caller.connection, bytes(body)), steps)


def _only_fresh(request: Exchange, entry: object, use: Use, now: float) -> Use:
    return use if use is Use.FRESH else Use.NONE


@dataclass(slots=True)
class _Again:
    """The client, with what has been read of its body put back."""

    _caller: Caller
    connection: ClientConnection
    _read: bytes

    @property
    def body_ended(self) -> bool:
        return not self._read and self._caller.body_ended

    async def read_body(self) -> bytes:
        read, self._read = self._read, b""
        return read or await self._caller.read_body()

    def inform(self, status: int, lines: bytes, /) -> None:
        self._caller.inform(status, lines)
