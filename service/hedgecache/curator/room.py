"""Whether Redis is full. It then answers every heartbeat, and refuses every entry."""

import time
from contextlib import suppress

from hedgecache.metrics import Counters
from hedgecache.semantics.reasons import Reason
from hedgecache.store.entry import CHUNK
from hedgecache.store.link import Reply, StoreError
from hedgecache.store.partition import Partition

_PAUSE = 1.0


class Room:
    def __init__(self, partition: Partition) -> None:
        self._partition = partition
        self._full, self._refusals, self._asked_at = False, 0, 0.0

    def lacking(self, counters: Counters) -> bool:
        """As Redis last said. It is asked once an upload has failed, and until it has room."""
        refusals, now = counters.other["uncacheable", Reason.STORE_UNAVAILABLE], time.monotonic()
        if (self._full or refusals != self._refusals) and now - self._asked_at > _PAUSE:
            self._refusals, self._asked_at = refusals, now
            # This writes nothing. It is large, since a Redis just below its limit takes a byte.
            write = "SET", self._partition.prefix + b"room", bytes(CHUNK), "XX"
            with suppress(StoreError):
                self._partition.link.call(*write).add_done_callback(self._hear)
        return self._full

    def _hear(self, reply: Reply) -> None:
        self._full = not reply.cancelled() and "maxmemory" in str(reply.exception())
