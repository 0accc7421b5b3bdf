"""Sizes, durations and addresses, as people write them."""

import math
import re
from typing import NamedTuple

_QUANTITY = re.compile(r"\s*(\d[\d_]{0,24}(?:\.\d{1,12})?|\.\d{1,12})\s*([a-z]*)\s*", re.ASCII)
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", start=1)
    for suffix, base in (("", 1000), ("b", 1000), ("i", 1024), ("ib", 1024))
}
_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}


def _quantity(value: object, units: dict[str, int] | dict[str, float], expected: str) -> float:
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < math.inf:
        return value
    match = _QUANTITY.fullmatch(value.lower()) if isinstance(value, str) else None
    if match is None or match[2] not in units:
        raise ValueError(f"{value!r} is not {expected}")
    return float(match[1].replace("_", "")) * units[match[2]]


def parse_size(value: object) -> int:
    """Bytes. `MB` is 10^6 and `MiB` is 2^20."""
    return round(_quantity(value, _BYTES, "a size such as 4096, 256MB or 1GiB"))


def parse_duration(value: object) -> float:
    """Seconds."""
    return float(_quantity(value, _SECONDS, "a time such as 250ms, 30s or 5m"))


def parse_percent(value: object) -> float:
    """`1%` and `1` are both one in a hundred."""
    bare = value.strip().removesuffix("%") if isinstance(value, str) else value
    percent = float(_quantity(bare, {"": 1}, "a share such as 1% or 0.5%"))
    if not 0 < percent <= 100:
        raise ValueError(f"{value!r} is not above 0% and at most 100%")
    return percent


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(value: object) -> Address:
    """`host:port`, `[v6]:port`, or a bare port, which means loopback."""
    if isinstance(value, Address):
        return value
    host, _, port = str(value).strip().rpartition(":")
    if not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535 or "/" in host:
        raise ValueError(f"{value!r} is not an address such as 127.0.0.1:8080")
    return Address(host.strip("[]") or "127.0.0.1", int(port))
