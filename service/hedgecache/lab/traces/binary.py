"""libCacheSim's binary traces: records of a fixed size, with no signature."""

from collections.abc import Callable, Iterator
from struct import Struct
from typing import NamedTuple

from hedgecache.lab.traces.files import Readable
from hedgecache.lab.traces.records import Layout, Record

_NEVER = 2**63 - 1


class Binary(NamedTuple):
    layout: Layout
    record: Struct
    key: int
    size: int
    time: int
    unit: str
    plausible: Callable[[tuple[int, ...]], bool]
    """Whether a record's other fields make sense. Text would make them absurd."""

    def fits(self, head: bytes) -> bool:
        rows = list(self.record.iter_unpack(head[: len(head) - len(head) % self.record.size]))
        return any(row[self.size] for row in rows) and all(map(self.plausible, rows))

    def records(self, stream: Readable) -> Iterator[Record]:
        while data := stream.read(self.record.size * 4096):
            if len(data) % self.record.size:
                raise EOFError(f"the last {self.layout.format} record is incomplete")
            for row in self.record.iter_unpack(data):
                time = f"{row[self.time]}{self.unit}"
                yield Record(self.layout, str(row[self.key]), row[self.size], time=time)


_ORACLE = Layout("oracleGeneral", target="obj_id", size="obj_size", time="clock_time")
_VSCSI = Layout("vscsi", target="lbn", size="len", time="ts")
BINARIES = (
    Binary(_VSCSI, Struct("<4xI6xHQQ"), 2, 0, 3, "us", lambda row: row[1] == 0x100),
    Binary(_VSCSI, Struct("<2xH4xI4xQQ8x"), 2, 1, 3, "us", lambda row: row[0] == 0x200),
    Binary(
        _ORACLE, Struct("<IQIq"), 1, 2, 0, "", lambda row: -2 <= row[3] < 2**40 or row[3] == _NEVER
    ),
)
