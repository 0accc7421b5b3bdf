"""Loading hooks, and calling them so that nothing they do can harm more than one request."""

import asyncio
import logging
from collections.abc import Callable
from inspect import iscoroutine
from time import monotonic
from typing import Any, TypeVar

from hedgecache.errors import UserError
from hedgecache.hooks._loading import Hook, Hooks, load
from hedgecache.hooks._messages import Request
from hedgecache.proxy.hooking.watchdog import watchdog
from hedgecache.proxy.messages.failure import Failure, Fault
from hedgecache.semantics.patterns import shown
from hedgecache.settings.schema import Settings

log = logging.getLogger(__name__)

T = TypeVar("T")
End = Callable[[Any, object], T]
"""Checks what a hook did to its last argument, and what it returned."""

_LOADING = 10.0


def with_hooks(settings: Settings) -> Settings:
    """Reads and checks the file. Workers get those bytes, and never look at it themselves."""
    try:
        source = settings.hooks.read_bytes() if settings.hooks else b""
    except OSError as error:
        raise UserError(f"hooks: {settings.hooks}: {error.strerror}") from None
    hooks_of(settings := settings.with_hooks_source(source))
    return settings


def hooks_of(settings: Settings) -> Hooks | None:
    if settings.hooks is None:
        return None
    try:
        source, path = settings.hooks_source, str(settings.hooks)
        return watchdog.call(monotonic() + _LOADING, load, (source, path))
    except UserError:
        raise
    except BaseException as error:
        raise UserError(f"{settings.hooks}: {error}") from None
    finally:
        watchdog.rest()


class Caller:
    """Its calls raise nothing but `Failure`, unless their task is cancelled."""

    def __init__(self, hooks: Hooks, timeout: float) -> None:
        self.on_request, self.on_fetch, self.on_deliver = hooks
        self._timeout = timeout
        self._quiet_until: dict[str, float] = {}

    def call(self, hook: Hook, end: End[T], arguments: tuple[Any, ...]) -> T:
        try:
            result = watchdog.call(monotonic() + self._timeout, hook.function, arguments)
            return end(arguments[-1], result)
        except BaseException as error:
            self._log(hook, arguments[0], error)
        raise Failure(500, Fault.HOOK)

    async def wait(self, hook: Hook, end: End[T], arguments: tuple[Any, ...]) -> T:
        """For a hook of either kind."""
        try:
            deadline = monotonic() + self._timeout
            result = watchdog.call(deadline, hook.function, arguments)
            if hook.awaited and iscoroutine(result):
                result = await watchdog.wait(deadline, result)
            return end(arguments[-1], result)
        except BaseException as error:
            # The count alone would not do: in Python 3.11, a `TaskGroup` that fails raises it.
            task, cancelled = asyncio.current_task(), isinstance(error, asyncio.CancelledError)
            if task is None or (cancelled and task.cancelling()):  # the client has left
                raise asyncio.CancelledError from None
            self._log(hook, arguments[0], error)
        raise Failure(500, Fault.HOOK)

    def _log(self, hook: Hook, request: Request, error: BaseException) -> None:
        """Each hook once a second, since it may fail for every request."""
        if (now := monotonic()) >= self._quiet_until.get(hook.name, 0):
            self._quiet_until[hook.name] = now + 1
            path = shown(request.target.partition("?")[0].encode(errors="replace"))
            log.error("%s failed for %s", hook.name, path, exc_info=error)
