"""Drawing inputs from a parser's samples and the words of its grammar."""

from dataclasses import dataclass
from itertools import pairwise

_ODD = [b"\0", b"\r", b"\n", b"\t", b" ", b"\x7f", b"\xff", b"0", b"a", b"9" * 20]


@dataclass
class Grammar:
    samples: list[bytes]
    words: list[bytes]

    def phrase(self, rng, most=3):
        return b"".join(rng.choices(self.words * 3 + _ODD, k=rng.randint(1, most)))

    def damaged(self, rng):
        """A sample with a few parts cut out, doubled or replaced."""
        text = rng.choice(self.samples)
        for _ in range(rng.randint(0, 3)):
            start = rng.randint(0, len(text))
            stop = start + rng.choice((0, 0, 1, 2, 10))
            new = rng.choice((b"", text[start:stop] * 2, self.phrase(rng), self.phrase(rng, 1)))
            text = text[:start] + new + text[stop:]
        return text

    def family(self, rng):
        """A prefix, a unit to repeat, and a suffix."""
        text = rng.choice(self.samples)
        at = rng.randint(0, len(text))
        unit = rng.choice((self.phrase(rng), text[at : at + rng.randint(1, 30)] or b"a"))
        return text[:at], unit, rng.choice((text[at:], self.phrase(rng), b""))


def pumped(family, size):
    """Each `@@` in the unit becomes its number. A family may also be a function of the size."""
    if callable(family):
        return family(size)
    prefix, unit, suffix = family
    count = max(1, size // len(unit.replace(b"@@", b"0000")))
    if b"@@" not in unit:
        return prefix + unit * count + suffix
    return prefix + b"".join(unit.replace(b"@@", b"%04x" % n) for n in range(count)) + suffix


def dripped(data):
    return [data[at : at + 1] for at in range(len(data))]


def cut(data, rng):
    places = sorted(rng.randint(0, len(data)) for _ in range(rng.randint(1, 4)))
    return [data[start:stop] for start, stop in pairwise([0, *places, len(data)]) if start < stop]
