"""The access log. Lines are gathered in memory and written off the event loop."""

import asyncio
import json
import logging
import os
import re
import select
import stat
import sys
import time
from datetime import UTC, datetime
from functools import lru_cache

from hedgecache.errors import UserError
from hedgecache.metrics import Counters
from hedgecache.proxy.messages.exchange import Exchange

log = logging.getLogger(__name__)

_UNSAFE = re.compile(rb'[^ -~]|["\\]')
_MAX_BACKLOG = 2**24
_PAUSE = 0.1


def open_log(path: str) -> int:
    if path == "-":
        return os.dup(sys.stdout.fileno())
    try:
        return os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o640)
    except OSError as error:
        raise UserError(f"access_log: cannot write to {path}: {error.strerror}") from None


class AccessLog:
    def __init__(self, path: str, style: str, counters: Counters) -> None:
        self._path, self._counters = path, counters
        self._format = _json if style == "json" else _combined
        self._file = open_log(path)
        self._lines: list[bytes] = []
        self._size = 0
        self._reopen = self._closing = False

    def record(self, request: Exchange) -> None:
        if self._size > _MAX_BACKLOG:
            self._counters.add("dropped_log_lines")
            return
        line = self._format(request)
        self._lines.append(line)
        self._size += len(line)

    def reopen(self) -> None:
        self._reopen = True

    def close(self) -> None:
        """Lets `run` write what is left, and return."""
        self._closing = True

    async def run(self) -> None:
        while self._lines or not self._closing:
            await asyncio.sleep(0 if self._closing else _PAUSE)
            lines, self._lines, self._size = self._lines, [], 0
            try:
                if self._reopen:
                    self._reopen, rotated, self._file = False, self._file, open_log(self._path)
                    os.close(rotated)
                if lines:
                    await asyncio.to_thread(self._write, lines)
            except (OSError, UserError) as error:
                self._reopen = False
                self._counters.add("dropped_log_lines", "", len(lines))
                log.error("the access log was not written: %s", error)
        os.close(self._file)

    def _write(self, lines: list[bytes]) -> None:
        # Workers share the file. A pipe keeps only short writes in one piece.
        most = _MAX_BACKLOG if stat.S_ISREG(os.fstat(self._file).st_mode) else select.PIPE_BUF
        batch = bytearray()
        for line in (*lines, b""):
            while batch and (not line or len(batch) + len(line) > most):
                del batch[: os.write(self._file, batch)]
            batch += line


def _escape(text: bytes) -> bytes:
    return _UNSAFE.sub(lambda match: b"\\x%02X" % match[0][0], text)


@lru_cache(maxsize=1)
def _stamp(second: int) -> bytes:
    return time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(second)).encode()


def _combined(request: Exchange) -> bytes:
    return b'%b - - [%b] "%b %b HTTP/%b" %d %d "%b" "%b" %b\n' % (
        request.peer.encode(),
        _stamp(int(time.time())),
        request.method,
        _escape(request.sent_target),
        request.version.encode(),
        request.status,
        request.sent,
        _escape(request.fields.get(b"referer", b"-")),
        _escape(request.fields.get(b"user-agent", b"-")),
        request.outcome.encode(),
    )


def _json(request: Exchange) -> bytes:
    def text(value: bytes) -> str:
        return value.decode(errors="backslashreplace")

    record = {
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "client": request.peer,
        "method": text(request.method),
        "host": text(request.host),
        "target": text(request.sent_target),
        "protocol": f"HTTP/{request.version}",
        "status": request.status,
        "bytes": request.sent,
        "duration": round(time.monotonic() - request.began, 6),
        "outcome": request.outcome,
        "detail": request.detail,
        "referer": text(request.fields.get(b"referer", b"")),
        "user_agent": text(request.fields.get(b"user-agent", b"")),
    }
    return json.dumps(record).encode() + b"\n"
