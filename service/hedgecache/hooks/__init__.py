"""What a file of hooks, and its tests, can import. docs/hooks.md is the guide.

These four names are a public interface. The modules that hold them are not.
"""

from hedgecache.hooks._headers import Headers
from hedgecache.hooks._messages import Request, Response
from hedgecache.hooks._testing import run_hooks

__all__ = ["Headers", "Request", "Response", "run_hooks"]
