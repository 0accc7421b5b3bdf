"""The supervisor of a node: its sockets, embedded server, workers and admin listener."""

import asyncio
import gc
import logging
import os
import resource
import signal
import socket
from collections.abc import Callable
from contextlib import AsyncExitStack, ExitStack, suppress

from hedgecache.admin.history import History
from hedgecache.errors import UserError
from hedgecache.node.channel import set_up_logging
from hedgecache.node.listening import BACKLOG, listen
from hedgecache.node.spawning import Child, forked
from hedgecache.node.workers import Workers
from hedgecache.proxy.client.access_log import open_log
from hedgecache.proxy.client.tls import server_context
from hedgecache.proxy.hooking.calling import with_hooks
from hedgecache.proxy.origin.tls import tls_context
from hedgecache.proxy.purging.purger import Purger
from hedgecache.settings.schema import RouteSettings, Settings
from hedgecache.settings.units import Address
from hedgecache.settings.vetting import unreachable
from hedgecache.store.embedded import EmbeddedServer
from hedgecache.store.locator import Locator

log = logging.getLogger(__name__)

_RELOADABLE = {*RouteSettings.model_fields, "rules", "sites", "trusted_proxies", "purge_from"}
_RELOADABLE |= {"hooks", "hook_timeout"}


def preflight(settings: Settings) -> None:
    """Find out now, and once, what would otherwise fail in every worker."""
    if settings.redis:
        Locator(settings.redis, settings.redis_timeout)
    if settings.origin_ca:
        tls_context(settings.origin_ca)
    server_context(settings)


def serve(settings: Settings, reread: Callable[[], Settings]) -> None:
    set_up_logging(settings.log_level)
    _allow_many_connections()
    preflight(settings := with_hooks(settings))
    if settings.access_log:
        os.close(open_log(settings.access_log))
    with ExitStack() as stack:
        listeners = [stack.enter_context(listen(settings.listen, "--listen"))]
        if settings.tls_listen:
            listeners.append(stack.enter_context(listen(settings.tls_listen, "--tls-listen")))
        forks = stack.enter_context(forked(settings.workers, listeners))
        asyncio.run(_supervise(settings, reread, listeners, forks))


async def _supervise(
    settings: Settings,
    reread: Callable[[], Settings],
    listeners: list[socket.socket],
    forks: list[Child],
) -> None:
    stopping = asyncio.Event()
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGHUP, lambda: None)
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stopping.set)

    async with AsyncExitStack() as stack:
        admin_listener = stack.enter_context(listen(settings.admin_listen, "--admin-listen"))
        redis = settings.redis or await _embed(settings, stack)
        purger = Purger(settings, redis)
        stack.push_async_callback(purger.close)
        await purger.connect()

        workers = Workers(settings, redis, listeners, purger.strike_off, forks)
        try:
            await workers.start()
            loop.add_signal_handler(signal.SIGHUP, _reload, workers, reread)
            _administer(workers, purger, admin_listener, stack)
            stack.callback(asyncio.create_task(workers.watch()).cancel)
            gc.freeze()
            gc.enable()
            urls = [f"{'https' if settings.tls_cert else 'http'}://{_bound(listeners[-1])}"]
            urls += [f"http://{_bound(plain)}" for plain in listeners[:-1]]
            log.info(
                "serving %s at %s, with status and metrics at http://%s",
                ", ".join(settings.origin or [f"{len(settings.sites)} sites"]),
                *(" and at ".join(urls), _bound(admin_listener)),
            )
            for line in unreachable(settings.resolved()):
                log.warning("%s", line)
            if not settings.preset and not settings.sites:
                log.info(
                    "no preset: for a web site, --preset site passes on the client's Host,"
                    " compresses, slices large files and ignores tracking parameters and cookies"
                )
            await stopping.wait()
            log.info("draining; Ctrl-C stops at once")
            loop.add_signal_handler(signal.SIGINT, workers.kill)
        finally:
            draining = asyncio.create_task(workers.stop())
            await asyncio.sleep(0)
            for listener in listeners:
                listener.close()
            await draining


def _administer(
    workers: Workers, purger: Purger, listener: socket.socket, stack: AsyncExitStack
) -> None:
    # FastAPI is slow to import. By now the workers answer, and they have no copy of it.
    from hedgecache.admin.app import create_app
    from hedgecache.admin.server import AdminServer

    history = History(workers.collect, workers.settings)
    server = AdminServer(create_app(workers, purger, history), BACKLOG)
    stack.push_async_callback(asyncio.gather, asyncio.create_task(server.serve([listener])))
    stack.callback(server.stop)
    stack.callback(asyncio.create_task(history.record()).cancel)


async def _embed(settings: Settings, stack: AsyncExitStack) -> str:
    server = EmbeddedServer(settings.data_dir)
    stack.push_async_callback(server.stop)
    await server.start()
    stack.callback(asyncio.create_task(server.keep_running()).cancel)
    return server.url


def _reload(workers: Workers, reread: Callable[[], Settings]) -> None:
    old = workers.settings
    try:
        new = with_hooks(reread())
        preflight(old)
    except UserError as error:
        log.error("the old settings stay: %s", error)
        workers.tell("reload")
        return
    fixed = [name for name in Settings.model_fields if name not in _RELOADABLE]
    if waiting := [name for name in fixed if getattr(new, name) != getattr(old, name)]:
        log.warning("these change only with a restart: %s", ", ".join(waiting))
    workers.settings = old.model_copy(update={name: getattr(new, name) for name in _RELOADABLE})
    workers.settings = workers.settings.with_hooks_source(new.hooks_source)
    workers.tell("reload", workers.settings)
    log.info("rules and origins reloaded")


def _bound(listener: socket.socket) -> Address:
    return Address(*listener.getsockname()[:2])


def _allow_many_connections() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        wanted = 65536 if hard == resource.RLIM_INFINITY else min(hard, 2**20)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
