"""The supervisor's side of the workers: starting them, replacing them, hearing their figures."""

import asyncio
import logging
import secrets
import socket
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any

from hedgecache.errors import UserError
from hedgecache.metrics import Report, Totals
from hedgecache.node.channel import Channel
from hedgecache.node.spawning import Child, Fork, spawn
from hedgecache.settings.schema import Settings

log = logging.getLogger(__name__)

_REPORT_PATIENCE = 1.0
_FROZEN = 30.0


class _Process:
    def __init__(self, process: Fork | asyncio.subprocess.Process, channel: Channel) -> None:
        self.process, self.channel = process, channel
        self.report: Report | None = None
        self.questions: deque[asyncio.Future[Report]] = deque()
        self.ready = False
        self.heard = time.monotonic()

    def ask(self) -> asyncio.Future[Report]:
        """Each scrape has its own answer, since an earlier one may lack the latest requests."""
        self.questions.append(asyncio.get_running_loop().create_future())
        self.channel.send("report")
        return self.questions[-1]

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            self.process.kill()


class Workers:
    def __init__(
        self,
        settings: Settings,
        redis: str,
        listeners: list[socket.socket],
        strike_off: Callable[[str], Awaitable[None]],
        forks: Iterable[Child] = (),
    ) -> None:
        """`strike_off` frees a dead worker's leases and locks, ahead of their expiry."""
        self.settings = settings
        self._redis, self._listeners, self._strike_off = redis, listeners, strike_off
        self._forks = list(forks)
        self._running: set[_Process] = set()
        self._keepers: list[asyncio.Task[None]] = []
        self._retired = Totals()  # so that no counter falls when a worker dies
        self._stopping = False

    @property
    def ready(self) -> int:
        return 0 if self._stopping else sum(worker.ready for worker in self._running)

    async def start(self) -> None:
        loop = asyncio.get_running_loop()
        starts = [loop.create_future() for _ in range(self.settings.workers)]
        self._keepers = [asyncio.create_task(self._keep_one(started)) for started in starts]
        for problem in await asyncio.gather(*starts):
            if problem:
                raise UserError(problem)

    def tell(self, kind: str, content: Any = None) -> None:
        for worker in self._running:
            worker.channel.send(kind, content)

    async def collect(self) -> tuple[Totals, list[Report]]:
        """The node's totals, and the reports of those workers that answer in time."""
        answers = [worker.ask() for worker in self._running if worker.ready]
        if answers:
            await asyncio.wait(answers, timeout=_REPORT_PATIENCE)
        totals = Totals(self._retired)
        for worker in self._running:
            totals.update(worker.report.totals if worker.report else {})
        return totals, [answer.result() for answer in answers if answer.done()]

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(2)
            await self.collect()
            for worker in self._running:
                if worker.ready and time.monotonic() - worker.heard > _FROZEN:
                    log.error("worker %d is frozen: killing it", worker.process.pid)
                    worker.kill()

    async def stop(self) -> None:
        self._stopping = True
        self.tell("stop")
        if self._keepers:
            await asyncio.wait(self._keepers, timeout=self.settings.drain_timeout + _FROZEN)
            self.kill()
            await asyncio.wait(self._keepers)

    def kill(self) -> None:
        self._stopping = True
        for worker in self._running:
            worker.kill()

    async def _keep_one(self, started: asyncio.Future[str]) -> None:
        while not self._stopping:
            name, began = secrets.token_hex(6), time.monotonic()
            try:
                worker = await self._spawn()
            except OSError as error:  # out of memory or of processes, which may pass
                if not started.done():
                    started.set_result(f"cannot start a worker: {error}")
                    return
                log.error("cannot start a worker: %s", error)
                await asyncio.sleep(1)
                continue
            worker.channel.send("start", (self.settings, self._redis, name, not started.done()))
            if self._stopping:
                worker.channel.send("stop")
            self._running.add(worker)
            problem = await self._listen(worker, started)
            self._running.remove(worker)
            self._retired.update(worker.report.totals if worker.report else {})
            await worker.channel.close()
            status = await worker.process.wait()
            problem = problem or f"a worker ended with status {status}"
            if not started.done():
                started.set_result(problem)
                return
            if not self._stopping:
                log.error("%s (process %d): replacing it", problem, worker.process.pid)
                self._retired["worker_restarts", "", ""] += 1
                await self._strike_off(name)
                await asyncio.sleep(max(0, began + 1 - time.monotonic()))

    async def _spawn(self) -> _Process:
        process, control = self._forks.pop() if self._forks else await spawn(self._listeners)
        return _Process(process, await Channel.open(control))

    async def _listen(self, worker: _Process, started: asyncio.Future[str]) -> str:
        problem = ""
        while True:
            kind, content = await worker.channel.receive()
            worker.heard = time.monotonic()
            if kind == "ready":
                worker.ready = True
                if not started.done():
                    started.set_result("")
            elif kind == "report":
                worker.report = content
                if worker.questions:
                    worker.questions.popleft().set_result(content)
            elif kind == "failed":
                problem = content
            else:
                return problem
