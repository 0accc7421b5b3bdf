"""Reads an origin's response with no socket."""

from hedgecache.proxy.origin.reader import Reader


class Feeder:
    """Stands where the connection does, to cut the bytes just where a test wants."""

    loop, retired, fate = None, False, "open"

    def __init__(self, pieces):
        self.owner, reader = self, Reader(self, False, None)
        for piece in pieces:
            if piece and self.fate == "open":
                reader.feed(piece)
            elif piece:
                self.close()
        self.body = reader.take_whole()
        self.head = (reader.status, reader.headers) if self.body is not None else None

    def release(self, _):
        self.fate = "reused"

    def close(self):
        self.fate = "closed"
