"""Compiles a line format, written as nginx's `log_format` is, to a parser."""

import re

from hedgecache.lab.traces.formats import plain
from hedgecache.lab.traces.records import Record
from hedgecache.lab.traces.roles import Choice, Columns

_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))", re.ASCII)
_QUOTED = r'[^"\\]*+(?:\\.[^"\\]*+)*+'
# nginx writes `a, b : c` for a request that passed several proxies or upstreams.
_WORD = r"\S*+(?:(?<=,) \S++| : \S++)*+"
_TEXT = r".{0,2000}?"
_TO_THE_SECOND = r"(?:.{0,60}?\d:\d\d:\d\d(?: [AP]M)?(?: [+-]\d{4})?)?"
_NUMBER = r"\d++|-"
_PORT = r"(?::\d++)?"
_HOST = r"""[^\s/"|,;]*"""
_TIME = r"[^\]\[]{6,40}+"

# What variables hold, where the text that follows them would not show their end.
_SHAPES = {
    "status": r"\d{1,3}|-1?",
    "size": _NUMBER,
    "method": r"[A-Za-z_-]*+",
    "host": _HOST,
}
_NAMED_SHAPES = {
    "time_local": r"\d\d?/\w+/\d{4}:[\d:.]++(?: [+-]\d{4})?",
    "request": r"[^\s\"]++(?: \S++(?: HTTP/[\d.]++)?)??",
    "is_args": r"\??",
    "scheme": r"[a-z]*+",
    "server_port": r"\d++",
}
_FREE_TEXT = ("_", "http_user_agent", "http_cookie", "request_body", "time_formatted")
# These tell the built-in formats apart.
_SIGNS = {
    "time": _TIME,
    # What Envoy puts after the status is its flags or the request's size.
    "time_not_envoy": r'(?![\d-]++T[\d:]++\.\d++Z\] "[^"]*+" \d++ (?:- |\d++ \d))' + _TIME,
    "ip": r"\d++(?:\.\d++){3}|[\da-f]*+:[\da-f]*+:[\da-f:.]*+",
    "time_iso8601": r"\d{4}-\d\d-\d\dT[\d:.]++(?:Z|[+-][\d:]++)",
    "msec": r"\d++\.\d++|\d{9,}+",
    "elapsed": r"-?\d++",
    "timers": r"[-+]?\d++(?:/[-+]?\d++){4}",
    "flags": r"-|[A-Z][A-Za-z,]*+",
    "bytes_received": r"\d++",
    "remote_addr": r"[^\s-]\S*+(?:(?<=,) \S++)*+",
}
_NAME_SIGNS = {
    "vhost": r"(?=[\d.-]*+[A-Za-z_])[\w.*-]++",
    "domain": r"(?:[\w-]++\.)++[A-Za-z][\w-]*+" + _PORT,
}
# A Content-Length with no prefix is the request's.
_NO_ROLE = ("content_length", "version")


class Template:
    """`built_in` templates are stricter about fields, since they must not fit other formats' lines.

    `any_host` lets addresses into a place that is known to hold the names of sites.
    """

    def __init__(self, name: str, text: str, built_in: bool = False, any_host: bool = False):
        parts = _VARIABLE.split(text)
        literals = parts[::3]
        names = [braced or bare for braced, bare in zip(parts[1::3], parts[2::3], strict=True)]
        offered = ["" if name[0] == "_" or name in _NO_ROLE else f"${name}" for name in names]
        roles = {place: role for role, place in Choice().places(offered).items()}
        self.columns = Columns(name, [offered[place] for place in sorted(roles)], Choice())
        self.free_texts = 0

        signs = (_SIGNS | _NAME_SIGNS) if built_in else {}
        if any_host:
            signs |= dict.fromkeys(_NAME_SIGNS, r'[^\s,"|]+')
        pattern = _literal(literals[0], built_in)
        for place, (variable, after) in enumerate(zip(names, literals[1:], strict=True)):
            rest = literals[place + 1 :]
            shape = signs.get(variable) or _shape(variable, roles.get(place), rest)
            self.free_texts += shape == _TEXT
            if shape == _TEXT and variable == "time_formatted":
                shape = _TO_THE_SECOND + shape
            pattern += f"({shape})" if place in roles else f"(?:{shape})"
            pattern += _literal(after, built_in)
        self._match = re.compile(pattern + r"(?!\S)", re.ASCII | re.DOTALL)

    def __call__(self, line: str) -> Record | None:
        """None if the line does not fit."""
        match = self._match.match(line)
        return self.columns.record(match.groups()) if match else None


def _literal(text: str, any_spacing: bool) -> str:
    return r"\s++".join(map(re.escape, text.split(" "))) if any_spacing else re.escape(text)


def _shape(name: str, role: str | None, literals: list[str]) -> str:
    """`literals` are those after the variable."""
    end = literals[0][:1] or (" " if len(literals) == 1 else "")
    if end == '"' and name != "_" and role not in ("status", "size", "host"):
        return _QUOTED
    if role in _SHAPES and name != "request":
        return _SHAPES[role]
    if name in _NAMED_SHAPES and end in (" ", "", ":", "/"):
        return _NAMED_SHAPES[name] + ("(?= |$)" if name == "request" else "")
    if name in _FREE_TEXT and (end in (" ", "", ":", "/", "-", ",") or name == "_"):
        return _TEXT
    if end == " ":
        return _WORD
    if end in ("", "?"):  # the next variable follows at once, as in $uri$is_args$args
        stop = re.escape("".join(literals)[:1])
        is_path = role == "target" or plain(name) == "uri"
        return rf'[^\s?"{stop}]*+' if is_path else r'[^\s/"]{0,255}'
    return f"[^{re.escape(end)}]*+"
