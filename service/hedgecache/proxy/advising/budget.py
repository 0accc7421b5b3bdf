"""Comparing gets a small share of a worker's CPU. Beyond that, responses go unwatched."""

from time import monotonic, thread_time

_SHARE = 0.015
_BURST = 2.0
"""Seconds of CPU that a quiet spell saves up."""


class Budget:
    """`with budget:` charges it for the work inside, which must not await."""

    def __init__(self) -> None:
        self._spent_until, self._began = monotonic() - _BURST / _SHARE, 0.0

    @property
    def left(self) -> bool:
        return self._spent_until < monotonic()

    def charge(self, seconds: float) -> None:
        self._spent_until = max(self._spent_until, monotonic() - _BURST / _SHARE) + seconds / _SHARE

    def __enter__(self) -> None:
        self._began = thread_time()

    def __exit__(self, *_: object) -> None:
        self.charge(thread_time() - self._began)
