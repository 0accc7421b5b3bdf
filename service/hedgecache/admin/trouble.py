"""What is wrong with an origin's address, by what all workers have lately heard from it."""

from collections import Counter
from typing import Any

from hedgecache.metrics import Pulse

_RECENT = 10
_LAST_WORD = 30
"""On a quiet site a failure stands for so many seconds, unless a good answer follows it."""
_FAILING = 0.05
_CROWD = 5
"""Fewer overdue requests than this, while others are answered, may be long polls or reports."""


def trouble(up: bool, pulses: list[Pulse], patience: float, now: float) -> dict[str, Any] | None:
    """A request is overdue after `patience` seconds."""
    results = sorted(result for pulse in pulses for result in pulse.results)
    waits = [now - sent for pulse in pulses for sent in pulse.waiting if now - sent >= patience]
    answering = any(now - when < patience and not fault for when, fault in results)
    if len(waits) >= (_CROWD if answering else 1):
        return {"kind": "hanging", "requests": len(waits), "seconds": round(max(waits))}

    recent = [fault for when, fault in results if now - when < _RECENT]
    recent = recent or [fault for when, fault in results[-1:] if now - when < _LAST_WORD]
    faults = Counter(filter(None, recent))
    if not up and not (recent and recent[-1].isdigit()):  # a health check's 500 says more
        return {"kind": "down"}
    if faults.total() > _FAILING * len(recent):
        [(fault, _)] = faults.most_common(1)
        return {"kind": "failing", "fault": fault, "requests": faults.total(), "of": len(recent)}
    return None
