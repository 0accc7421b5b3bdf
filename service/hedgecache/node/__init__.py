"""One `hedgecache serve`: the supervisor, its workers, and the sockets between and before them."""

import sys

# httpx imports its own command line, with rich and pygments, unless it finds that it cannot.
sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
