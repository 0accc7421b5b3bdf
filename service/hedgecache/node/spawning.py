"""Making a worker's process, which then waits to be told its settings.

The first ones are forks, which need not import the proxy again. A fork would be unsafe once the
supervisor has a loop, threads and connections, so any later one is a new interpreter.
"""

import asyncio
import ctypes
import gc
import os
import signal
import socket
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, NoReturn

from hedgecache.node import worker


class Fork(NamedTuple):
    pid: int

    def kill(self) -> None:
        os.kill(self.pid, signal.SIGKILL)

    async def wait(self) -> int:
        _, status = await asyncio.to_thread(os.waitpid, self.pid, 0)
        return os.waitstatus_to_exitcode(status)


class Child(NamedTuple):
    process: Fork | asyncio.subprocess.Process
    control: socket.socket
    """The supervisor's end of the channel. The child ends when this closes."""


@contextmanager
def forked(count: int, listeners: Sequence[socket.socket]) -> Iterator[list[Child]]:
    """Up to `count`. The caller must have no loop, no other thread and no other socket."""
    children: list[Child] = []
    gc.freeze()  # or a collection would copy the pages that they share
    # macOS's own libraries do not survive a fork. And `spawn` reports a lack of resources.
    with suppress(OSError):
        while sys.platform == "linux" and len(children) < count:
            ours, theirs = socket.socketpair()
            with theirs:
                if (pid := os.fork()) == 0:
                    _become_worker(theirs, listeners, [ours, *(c.control for c in children)])
            children.append(Child(Fork(pid), ours))
    try:
        yield children
    finally:
        for child in children:  # one that was never put to work would hold the port a moment longer
            child.control.close()
            with suppress(ChildProcessError):
                os.waitpid(child.process.pid, 0)


async def spawn(listeners: Sequence[socket.socket]) -> Child:
    ours, theirs = socket.socketpair()
    descriptors = [each.fileno() for each in (theirs, *listeners)]
    try:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", worker.__name__, *map(str, descriptors)),
            stdin=asyncio.subprocess.DEVNULL,
            pass_fds=descriptors,
        )
    except OSError:
        ours.close()
        raise
    finally:
        theirs.close()
    return Child(process, ours)


def _become_worker(
    control: socket.socket, listeners: Sequence[socket.socket], foreign: list[socket.socket]
) -> NoReturn:
    try:
        for each in foreign:
            each.close()
        _retitle(worker.__name__.encode())
        worker.main(*(each.detach() for each in (control, *listeners)))
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _retitle(title: bytes) -> None:
    """Or `ps` and `pkill` would take a worker for the supervisor, whose arguments it inherits."""
    with suppress(OSError, ValueError):
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        start, end = map(int, fields[45:47])  # arg_start and arg_end, in proc(5)
        if len(title) < end - start:
            ctypes.memmove(start, title.ljust(end - start, b"\0"), end - start)
        Path("/proc/self/comm").write_bytes(b"hedge-worker")
