"""What the workers have learnt of each site's lifetimes, in a hash of the first partition."""

from contextlib import suppress
from dataclasses import astuple, replace
from math import isfinite

from hedgecache.policy.lifetimes import Account, Learner
from hedgecache.store.partition import Partition, pack, unpack


async def read(partition: Partition, name: bytes) -> tuple[bytes, Account | None]:
    packed = await partition.link.call("HGET", partition.prefix + b"lifetimes", name) or b""
    with suppress(ValueError, TypeError):  # whatever is damaged is learnt again
        if len(numbers := unpack(packed)[:6]) == 6 and all(map(isfinite, numbers)):
            return packed, Account(*numbers)
    return packed, None


async def share(partition: Partition, name: bytes, learner: Learner, now: float) -> Account | None:
    """Adds the learner's news to the others', and takes theirs. None if another came between."""
    packed, theirs = await read(partition, name)
    given, merged = replace(learner.account), learner.merged(theirs, now)
    if not await partition.run("swap", name, packed, pack(astuple(merged))):
        return None
    learner.adopt(merged, given)
    return merged
