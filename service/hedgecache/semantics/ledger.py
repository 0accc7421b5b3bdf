"""What comparisons have shown of each name, in bounded memory. Workers' ledgers add up."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from xxhash import xxh3_64_intdigest

from hedgecache.semantics.names import Name, is_sensitive

ENOUGH = 100
MOST_NAMES = 128
_MOST_PLACES = 32
_MOST_GROUPS = 16
_BITS = 2**17

Place = tuple[str, str]
"""A host and a path."""
ELSEWHERE: Place = ("", "")
"""Any place that is not plain, or that there was no room for. Nothing is ever proved there."""
Group = frozenset[Name]


@dataclass(slots=True)
class Record:
    requests: int = 0
    """Those that reached the origin."""
    pairs: int = 0
    exceptions: int = 0
    set_by_origin: bool = False
    shared: set[Group] = field(default_factory=set)
    """The other names of requests whose answers differed. Any of them may be to blame."""
    cleared: set[Place] = field(default_factory=set)
    """Where it changed nothing."""
    doubts: dict[Place, Group] = field(default_factory=dict)
    """Where it may matter, for all that we know, unless one of these other names does."""
    disputes: int = 0
    """Differences that may yet turn out to be edits."""

    @property
    def barred(self) -> bool:
        return bool(self.exceptions) or self.set_by_origin

    def doubt(self, place: Place, others: Group) -> None:
        if place in self.cleared:
            return
        if place not in self.doubts and len(self.doubts) >= _MOST_PLACES:
            place = ELSEWHERE
        self.doubts[place] = self.doubts.get(place, others) & others

    def clear(self, place: Place) -> None:
        if place != ELSEWHERE:
            self.doubts.pop(place, None)
            if len(self.cleared) < _MOST_PLACES:
                self.cleared.add(place)

    def add(self, other: "Record") -> None:
        self.requests += other.requests
        self.pairs += other.pairs
        self.exceptions += other.exceptions
        self.disputes += other.disputes
        self.set_by_origin |= other.set_by_origin
        self.shared |= other.shared
        self.cleared |= other.cleared
        for place, others in other.doubts.items():
            self.doubts[place] = self.doubts.get(place, others) & others
        self.doubts = {p: others for p, others in self.doubts.items() if p not in self.cleared}


@dataclass(slots=True)
class Ledger:
    records: dict[Name, Record] = field(default_factory=dict)
    dropped: int = 0
    """A Bloom filter of the names that were dropped with something against them."""

    def record(self, name: Name) -> Record:
        if (record := self.records.get(name)) is None:
            if len(self.records) >= MOST_NAMES:
                self._drop_half()
            record = self.records[name] = Record()
        return record

    def rules_out(self, name: Name) -> bool:
        return is_sensitive(name[1]) or (name in self.records and self.records[name].barred)

    def was_dropped(self, name: Name) -> bool:
        return self.dropped & (bits := _bits(name)) == bits

    def differed(self, names: Group) -> None:
        if len(names) > 1 and any(map(self.rules_out, names)):
            return
        for name in names:
            record, others = self.record(name), names - {name}
            if any(group <= others for group in record.shared):
                record.exceptions += not others
            elif others and len(record.shared) < _MOST_GROUPS:
                record.shared.add(others)
            else:
                record.exceptions += 1

    @classmethod
    def total(cls, ledgers: Iterable["Ledger"]) -> "Ledger":
        total = cls()
        for ledger in ledgers:
            total.dropped |= ledger.dropped
            for name, record in ledger.records.items():
                total.records.setdefault(name, Record()).add(record)
        return total

    def _drop_half(self) -> None:
        """Another worker may have pairs for a name, so what bars it must outlast its record."""
        ranked = sorted(self.records.items(), key=lambda row: (row[1].pairs, row[1].requests))
        for name, record in ranked[: MOST_NAMES // 2]:
            del self.records[name]
            if record.barred or record.shared:
                self.dropped |= _bits(name)


def _bits(name: Name) -> int:
    number = xxh3_64_intdigest(" ".join(name).encode())
    return 1 << number % _BITS | 1 << (number >> 20) % _BITS | 1 << (number >> 40) % _BITS
