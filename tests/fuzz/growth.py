"""Whether ten times the input costs about ten times the work.

The measure is this thread's CPU time, which counts the work within regular expressions too, and
leaves out other processes. Only a ratio is judged: 10 if linear, and 100 if quadratic.
"""

import gc
from time import thread_time

from tests.fuzz.inputs import pumped

_MOST = 35
_NOISE = 50e-6
_TRIES = 6


def _cost(read, given):
    gc.disable()
    try:
        began = thread_time()
        read(given)
        return thread_time() - began
    finally:
        gc.enable()


def is_linear(read, family, size, feed=bytes):
    """Noise only adds time, so the best of several counts. Each is shorter, to defeat any memo."""
    small, large = [], []
    for more in range(_TRIES):
        step = size // 10 * (100 - 4 * more) // 100
        small.append(_cost(read, feed(pumped(family, step))))
        large.append(_cost(read, feed(pumped(family, step * 10))))
        if min(large) < _MOST * min(small) + _NOISE:
            return True
    # A parser may change to a slower method between the two sizes, and be linear from there on.
    third = min(_cost(read, feed(pumped(family, step * (30 + more) // 10))) for more in range(3))
    return min(large) < 6 * third  # about 3.3 if linear, and 11 if quadratic


def assert_linear(read, families, size, feed=bytes):
    failed = [family for family in families if not is_linear(read, family, size, feed)]
    assert not failed, f"the work grows faster than the input: {failed}"
