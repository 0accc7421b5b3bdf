"""A worker process: it answers HTTP on the supervisor's socket, and takes its turn as curator."""

import asyncio
import gc
import logging
import os
import signal
import socket
import sys
import time
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

import uvloop

from hedgecache.curator.member import Member
from hedgecache.errors import UserError
from hedgecache.metrics import Report
from hedgecache.node.channel import Channel, set_up_logging
from hedgecache.proxy.app import Proxy
from hedgecache.proxy.client.connections import Connections
from hedgecache.proxy.client.listener import Listener
from hedgecache.proxy.client.tls import server_context
from hedgecache.proxy.fill.prefetch import Prefetcher
from hedgecache.settings.schema import Settings
from hedgecache.store.link import StoreError
from hedgecache.store.locator import without_secrets
from hedgecache.store.sync import LEASE, Disagreement

log = logging.getLogger("hedgecache.node.worker")


class Worker:
    def __init__(self, settings: Settings, redis: str, name: str, channel: Channel) -> None:
        self._settings, self._channel = settings, channel
        self._proxy = Proxy(settings, redis, name)
        self._members = self._proxy.cache.members
        self._connections = Connections(self._proxy, settings)
        self._tls = server_context(settings)
        self._listeners: list[Listener] = []
        self._stopping = asyncio.Event()

    async def run(self, sockets: list[socket.socket], first: bool) -> None:
        """The node's `first` workers must reach Redis. Their replacements can do without.

        Of the `sockets`, the last is the one for any certificate.
        """
        proxy = self._proxy
        if self._settings.redirect_to_https:
            proxy.chains.redirect.port = self._settings.https_port or sockets[-1].getsockname()[1]
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, self._stopping.set)
        jobs = [_vital(self._obey())]
        for outcome in await asyncio.gather(*map(_join, self._members), return_exceptions=True):
            if isinstance(outcome, BaseException) and first:
                await asyncio.gather(*[member.close() for member in self._members])
                raise outcome
        prefetcher = Prefetcher(proxy.fills, proxy.router.route)
        heartbeats = [_vital(member.run()) for member in self._members]
        jobs += map(_vital, (self._sweep(), proxy.origins.watch()))
        prefetching = _vital(prefetcher.run(self._settings.prefetch_rate))
        logging_ = _vital(proxy.log.run()) if proxy.log else None

        # Requests make few cycles, so the collector need not run often, nor look at all this.
        gc.freeze()
        gc.set_threshold(20_000, 10, 100)
        gc.enable()
        self._channel.send("ready")
        self._listeners = [Listener(each, self._connections, None) for each in sockets]
        self._listeners[-1].tls = self._tls
        await self._stopping.wait()

        for listener in self._listeners:
            listener.close()
        await self._connections.drain()
        prefetching.cancel()
        if fetching := [fill.task for fill in proxy.fills.running if fill.task]:
            await asyncio.wait(fetching, timeout=1)
        proxy.origins.close_idle()
        await asyncio.gather(*[member.leave() for member in self._members])
        for task in heartbeats:
            task.cancel()
        await asyncio.gather(*[member.close() for member in self._members])
        if proxy.log and logging_:
            proxy.log.close()
            await logging_
        self._channel.send("report", self._report())
        for task in jobs:
            task.cancel()

    async def _obey(self) -> None:
        while True:
            kind, content = await self._channel.receive()
            if kind == "report":
                self._channel.send("report", self._report())
            elif kind == "reload":
                self._reload(content)
            elif kind == "stop":
                self._stopping.set()
            else:  # the supervisor was killed, and nothing else would end us
                os._exit(1)

    def _reload(self, settings: Settings | None) -> None:
        if self._proxy.log:
            self._proxy.log.reopen()
        if settings is not None:
            self._proxy.reload(settings)
            with suppress(UserError):  # the supervisor has just checked these files
                self._tls = server_context(settings)
            if self._listeners:
                self._listeners[-1].tls = self._tls

    def _report(self) -> Report:
        return Report(
            self._proxy.counters.totals(),
            [member.describe() for member in self._members],
            self._proxy.origins.health(),
            len(self._connections),
            self._proxy.cache.hot.size,
            self._proxy.origins.costs.highest(),
            pulses=self._proxy.origins.pulses(),
            ledger=self._proxy.chains.watcher.report(),
        )

    async def _sweep(self) -> None:
        timeouts = (self._settings.head_timeout, self._settings.client_timeout)
        pause = min(0.25, min(timeouts) / 4)
        while True:
            await asyncio.sleep(pause)
            self._connections.tick(pause)
            self._proxy.fills.tick()


async def _join(member: Member) -> None:
    # The workers that disagree may be the last run's, killed a moment ago.
    deadline = time.monotonic() + LEASE + 0.5
    while True:
        try:
            return await member.join()
        except Disagreement:
            if time.monotonic() > deadline:
                raise
            await asyncio.sleep(0.25)


def _vital(job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
    """If a background job crashes, the worker ends, so that the supervisor replaces it."""

    def check(task: asyncio.Task[None]) -> None:
        if not task.cancelled() and task.exception():
            log.critical("a worker's job crashed", exc_info=task.exception())
            os._exit(1)

    task = asyncio.create_task(job)
    task.add_done_callback(check)
    return task


async def _main(control: int, *listeners: int) -> None:
    channel = await Channel.open(socket.socket(fileno=control))
    kind, content = await channel.receive()
    if kind == "start":
        settings, redis, name, first = content
        set_up_logging(settings.log_level)
        try:
            sockets = [socket.socket(fileno=listener) for listener in listeners]
            await Worker(settings, redis, name, channel).run(sockets, first)
        except UserError as error:
            channel.send("failed", str(error))
        except StoreError as error:
            channel.send("failed", f"cannot use Redis at {without_secrets(redis)}: {error}")
    await channel.close()
    os._exit(0)  # freeing a large policy object by object would take seconds


def main(control: int, *listeners: int) -> None:
    # A terminal sends these to the whole process group. The supervisor acts on them.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    uvloop.run(_main(control, *listeners))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
