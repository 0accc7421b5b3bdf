"""The body store: where a body lies that is too large to go with its entry's head.

A body is written once and never changes. Only an entry names it, and whatever removes that entry
frees it. So the rest of the proxy needs no more than `write`, `open` and `delete`.
"""

import asyncio
import secrets
from collections.abc import Iterable, Iterator

from hedgecache.store.entry import CHUNK, Entry, checksum
from hedgecache.store.link import Argument, Link, StoreError

_STAGING_SECONDS = 600


class Bodies:
    """Each is a hash of chunks in Redis."""

    def __init__(self, link: Link, prefix: bytes, pin: tuple[Argument, ...]) -> None:
        self._link, self._prefix, self._pin = link, prefix, pin

    async def write(self, entry: Entry, pieces: Iterable[bytes], epoch: bytes) -> None:
        """Names the body in the entry. It expires unless that entry is then stored."""
        entry.body_id = epoch + secrets.token_hex(8).encode()
        name, checksums = self._prefix + entry.body_id, []
        for number, chunk in enumerate(_chunks(pieces)):
            checksums.append(checksum(chunk))
            self._link.send("HSET", name, number, chunk)
            await self._link.call("EXPIRE", name, _STAGING_SECONDS)
        # A refused write has no reply of ours to fail, but it leaves the hash short.
        if await self._link.call("HLEN", name) != len(checksums):
            self.delete(entry)
        entry.checksums = b"".join(checksums)

    async def open(self, entry: Entry) -> "OpenBody | None":
        """It then outlasts its entry, until it is closed. None if it is lost."""
        body = OpenBody(self._link, self._prefix + entry.body_id, (*self._pin, entry.body_id))
        try:
            return body if await self._link.call(*self._pin, entry.body_id, 1) else None
        except StoreError:
            return None
        except asyncio.CancelledError:
            body.close()
            raise

    def delete(self, entry: Entry) -> None:
        """A body whose entry was not stored after all."""
        self._link.send("UNLINK", self._prefix + entry.body_id)


class OpenBody:
    def __init__(self, link: Link, name: bytes, pin: tuple[Argument, ...]) -> None:
        self._link, self._name, self._pin = link, name, pin

    async def chunks(self, numbers: range) -> list[bytes | None]:
        """Unchecked: the entry has their checksums. Raises `StoreError`."""
        found: list[bytes | None] = await self._link.call("HMGET", self._name, *numbers)
        return found

    def close(self) -> None:
        self._link.send(*self._pin, -1)


def _chunks(pieces: Iterable[bytes]) -> Iterator[bytes]:
    held = bytearray()
    for piece in pieces:
        held += piece
        while len(held) >= CHUNK:
            yield bytes(memoryview(held)[:CHUNK])
            del held[:CHUNK]
    if held:
        yield bytes(held)
