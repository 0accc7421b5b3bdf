"""`error_page`: the operator's file, in place of our own 502, 503 and 504."""

import logging
import mimetypes
from pathlib import Path

from hedgecache.proxy.messages.body import Body
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Response
from hedgecache.settings.schema import Settings

log = logging.getLogger(__name__)


class ErrorPages:
    def __init__(self, settings: Settings) -> None:
        self._pages: dict[Path, tuple[bytes, bytes]] = {}
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        """They are read now, since the disk may be what fails later."""
        for path in {rule.error_page for rule in settings.resolved_rules() if rule.error_page}:
            try:
                self._pages[path] = _type_of(path, text := path.read_bytes()), text
            except OSError as error:
                log.warning("error_page: %s: %s", path, error.strerror)

    def replace(self, request: Exchange, response: Response, _: object) -> Response:
        if response.outcome != "error" or not 502 <= response.head.status <= 504:
            return response
        path = request.route.rule.error_page
        if path is None or path not in self._pages or response.detail == "purge":
            return response
        kind, text = self._pages[path]
        head = response.head.edited((b"content-type",), [(b"Content-Type", kind)], len(text))
        return response.changed(head, Body(text))


def _type_of(path: Path, text: bytes) -> bytes:
    kind = (mimetypes.guess_type(path.name)[0] or "text/html").encode()
    try:
        text.decode()
    except UnicodeDecodeError:  # its own mark or <meta> must say what it is
        return kind
    return kind + b"; charset=utf-8" if kind.startswith(b"text/") else kind
