"""Flask's `send_file` on the current folder, with a line of JSON in `log` for each request."""

import json
import logging
import sys
from pathlib import Path

from flask import Flask, abort, request, send_file
from werkzeug.serving import make_server

settings, app = json.loads(sys.argv[1]), Flask(__name__)


@app.get("/<path:name>")
def file(name):
    path = Path(name).resolve()
    if not path.is_file() or not path.is_relative_to(Path.cwd()):
        abort(404)
    response = send_file(path, conditional=True)
    del response.headers["Cache-Control"], response.headers["Date"]  # the server adds a date too
    response.headers.update(settings["terms"][path.stem])
    return response


@app.after_request
def note(response):
    sent = 0 if request.method == "HEAD" or response.status_code == 304 else response.content_length
    line = [request.method, request.environ["RAW_URI"], response.status_code, sent]
    with open("log", "a") as log:
        log.write(json.dumps([*line, *map(request.headers.get, settings["logged"])]) + "\n")
    return response


logging.getLogger("werkzeug").setLevel(logging.ERROR)
server = make_server("127.0.0.1", settings["port"], app, threaded=True)
Path("ready").touch()
server.serve_forever()
