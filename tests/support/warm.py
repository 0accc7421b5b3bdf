"""Runs the `hedgecache` command in a fork of a process that has already done its imports.

They are most of what a node costs to start. Unlike new interpreters, the forks all have one
environment and one seed for `hash`.
"""

import gc
import json
import os
import select
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from importlib import import_module

_OURS = ("node.supervisor", "cli", "admin.app", "admin.server", "admin.explain_command")
_IMPORTED_LATE = ("pydantic.v1", "uvicorn.protocols.http.auto")


class Launcher:
    """It starts the process to fork when that is first needed."""

    def __init__(self, env):
        self._env, self._server, self._lock = env, None, threading.Lock()

    def launch(self, arguments, stdout, stderr):
        ours, theirs = socket.socketpair()
        with self._lock, theirs:
            if self._server is None:
                self._start()
            descriptors = [each.fileno() for each in (theirs, stdout, stderr)]
            socket.send_fds(self._orders, [b"!"], descriptors)
        return Process(ours, arguments)

    def _start(self):
        self._orders, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-P", __file__]
            self._server = subprocess.Popen(command, stdin=theirs, env=self._env)

    def close(self):
        if self._server:
            self._orders.close()
            self._server.wait()


class Process:
    """What the tests use of `subprocess.Popen`."""

    returncode = None

    def __init__(self, line, arguments):
        self.args, self._line = arguments, line
        line.sendall(json.dumps([os.getcwd(), *arguments]).encode() + b"\n")
        self.pid = self._read()

    def _read(self):
        data = self._line.recv(4, socket.MSG_WAITALL)
        assert data, "the launcher has died"
        return int.from_bytes(data, signed=True)

    def wait(self, timeout=None):
        if self.returncode is None:
            ended = select.poll()
            ended.register(self._line, select.POLLIN)
            if not ended.poll(timeout and timeout * 1000):
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._line:
                self.returncode = self._read()
        return self.returncode

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _serve():
    """Returns only in a fork, with the arguments of its command."""
    orders, lines = socket.socket(fileno=0), {}

    def reap(*_):
        with suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                with lines.pop(ended[0]) as line, suppress(OSError):
                    line.sendall(os.waitstatus_to_exitcode(ended[1]).to_bytes(4, signed=True))

    signal.signal(signal.SIGCHLD, reap)
    while descriptors := socket.recv_fds(orders, 1, 3)[1]:
        line, outputs = socket.socket(fileno=descriptors[0]), descriptors[1:]
        with line.makefile("rb") as order:
            folder, *arguments = json.loads(order.readline())
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])  # until its line is listed
        if pid := os.fork():
            lines[pid] = line
            line.sendall(pid.to_bytes(4))
        else:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            for each in (orders, line, *lines.values()):
                each.close()
            os.set_inheritable(os.open(os.devnull, os.O_RDONLY), True)  # takes the place of stdin
            os.dup2(outputs[0], 1)
            os.dup2(outputs[1], 2)
            os.chdir(folder)
        for descriptor in outputs:
            os.close(descriptor)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGCHLD])
        if not pid:
            return arguments
    os._exit(0)


if __name__ == "__main__":
    gc.disable()
    for name in (*(f"hedgecache.{name}" for name in _OURS), *_IMPORTED_LATE):
        import_module(name)
    import_module("hedgecache.settings.schema").Settings.model_rebuild()
    gc.freeze()
    gc.enable()
    sys.argv[1:] = _serve()
    import_module("hedgecache.cli").main()
