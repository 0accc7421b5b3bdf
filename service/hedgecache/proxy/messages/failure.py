"""Why a client gets no response of the origin's, or only part of one."""

from enum import StrEnum


class Fault(StrEnum):
    """These are words of `Cache-Status`, the access log and the metrics."""

    UNREACHABLE = "unreachable"
    TIMEOUT = "timeout"
    BAD_RESPONSE = "bad-response"
    CUT = "cut"
    """The body ended early."""
    OVERLOADED = "overloaded"
    LOOP = "loop"
    """The request has passed through us too often."""
    LEFT_BEHIND = "left-behind"
    """The client read too slowly, and its bytes had to make room."""
    CHANGED = "changed"
    """The origin no longer gives the rest of what the client has begun."""
    ONLY_IF_CACHED = "only-if-cached"
    HOOK = "hook-failed"
    INTERNAL = "internal"


class Failure(Exception):
    def __init__(self, status: int, fault: Fault, cause: str = "") -> None:
        """`cause` is for the log, unless that has it already."""
        super().__init__(status, fault)
        self.status, self.fault, self.cause = status, fault, cause
