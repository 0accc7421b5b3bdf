"""Ends a call that has passed its deadline, even if it never yields.

One alarm serves many calls: it is set only if none is due sooner, and when it rings it looks at
what is running then. So a busy worker makes a system call for each timeout, not for each hook.
"""

import asyncio
import signal
import sys
from collections.abc import Callable, Coroutine, Generator
from contextlib import suppress
from math import inf
from time import monotonic
from types import FrameType, coroutine
from typing import Any, TypeVar

T = TypeVar("T")

_GRACE = 0.02
"""For a call to clean up, before it is interrupted again."""


class Overdue(BaseException):
    """No `Exception`, so that a hook's own handlers let it by."""

    def __str__(self) -> str:
        return "it took too long"


class _Watchdog:
    def __init__(self) -> None:
        self._deadline, self._alarm, self._rung = 0.0, inf, 0

    def call(self, deadline: float, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        try:
            self._deadline = (
                deadline  # first, or an alarm that rang just now would not be set again
            )
            if deadline < self._alarm:
                self._set(deadline)
            result = function(*arguments)
        finally:
            self._deadline = 0.0
            if rung := self._rung:
                self._rung = 0
                if rung > 1:
                    sys.settrace(None)
        if rung:  # and it was caught
            raise Overdue
        return result

    async def wait(self, deadline: float, work: Coroutine[Any, Any, T]) -> T:
        """Once it is cancelled, it has as long again to clean up."""
        seconds = deadline - monotonic()
        async with asyncio.timeout(2 * seconds) as last, asyncio.timeout(seconds) as timeout:
            result: T = await self._step(lambda: deadline + seconds * timeout.expired(), work, last)
        if timeout.expired():
            raise Overdue
        return result

    def rest(self) -> None:
        """A process that forks, or starts anew, must have no alarm pending."""
        signal.setitimer(signal.ITIMER_REAL, 0)
        self._alarm = inf

    @coroutine
    def _step(
        self, deadline: Callable[[], float], work: Coroutine[Any, Any, T], timeout: asyncio.Timeout
    ) -> Generator[Any, Any, T]:
        """As `await work`, with each stretch between two of its waits under the alarm."""
        resume: Callable[[Any], Any] = work.send
        value = None
        try:
            while True:
                awaited = self.call(deadline(), resume, (value,))
                if timeout.expired():  # it was cancelled, and goes on all the same
                    raise Overdue
                try:
                    resume, value = work.send, (yield awaited)
                except BaseException as error:
                    resume, value = work.throw, error
        except StopIteration as stop:
            result: T = stop.value
            return result
        finally:
            value = None  # an error's traceback refers to this frame
            with suppress(BaseException):
                self.call(deadline(), work.close, ())

    def _set(self, when: float) -> None:
        self._alarm = when
        signal.signal(signal.SIGALRM, self._ring)
        signal.setitimer(signal.ITIMER_REAL, max(when - monotonic(), _GRACE))

    def _ring(self, _: int, frame: FrameType | None) -> None:
        self._alarm = inf
        if not self._deadline:
            return
        self._set(self._deadline)
        if monotonic() < self._deadline or frame is None or frame.f_code is _CALL:
            return
        self._rung += 1
        if self._rung > 1:  # a bare `except` in a loop: raise again from within its handler
            sys.settrace(lambda *_: None)
            while frame is not None and frame.f_code is not _CALL:
                frame.f_trace, frame = _raise_at_a_line, frame.f_back
        raise Overdue


def _raise_at_a_line(frame: FrameType, event: str, _: object) -> Any:
    if event == "line":
        raise Overdue
    return _raise_at_a_line


_CALL = _Watchdog.call.__code__
watchdog = _Watchdog()
"""A process has one alarm."""
