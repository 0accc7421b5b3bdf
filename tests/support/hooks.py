"""A node with a file of hooks."""

import re
from contextlib import contextmanager

from tests.support.node import Node


@contextmanager
def serving(origin, file, source, **settings):
    """Tracebacks are expected in its log, but only those of hooks."""
    file.write_text(source)
    node = Node(origin.url, hooks=file, **settings)
    try:
        yield node
        assert not re.search("could not be handled|crashed|never awaited", node.log), node.log
    finally:
        node.stop()
        node._log.close()
