"""The flag that would read a refused line, with a first draft of its value."""

import re
from collections.abc import Sequence
from contextlib import suppress
from operator import le

from hedgecache.lab.traces.clock import Clock
from hedgecache.lab.traces.records import BadLine
from hedgecache.lab.traces.tables import SEPARATORS, split_row

_LONGEST = 2000
_METHOD = "GET|HEAD|POST|PUT|DELETE|PATCH|OPTIONS"
_TOKEN = re.compile(r'"[^"]*"|\[[^\]]*\]|[^\s|]+')
# In this order, each is given to the first cell that looks like it.
_LOOKS = {
    "request": re.compile(rf"(?:{_METHOD}) \S+ HTTP/[\d.]+"),
    "method": re.compile(_METHOD),
    "url": re.compile(r"(?:https?:/)?/\S*"),
    "status": re.compile(r"[1-5][0-2]\d"),
    "host": re.compile(r"(?:[a-z\d-]+\.)+[a-z]{2,}"),
}
_SEVERITY = re.compile(r"\[(?:\w+:)?(?:debug|info|notice|warn|error|crit|alert|emerg)\]")
_VARIABLES = {"method": "request_method", "url": "request_uri", "size": "body_bytes_sent"}


def suggest(line: str, others: Sequence[str] = ()) -> str:
    """`others` are the lines that were refused with it."""
    line = line[:_LONGEST]
    if line[0] == "{":
        return "name its fields, as in --columns target=FIELD,status=FIELD,size=FIELD"
    if _SEVERITY.search(line[:80]):
        return "that is a server's error log, and this needs its access log"
    rows: list[list[str]] = []
    for separator in SEPARATORS:
        with suppress(BadLine):
            row = split_row(line, separator)
            if len(row) > 1 and not (separator != "\t" and re.search(r' ["\[]|^\[', line)):
                split = (split_row(other, separator) for other in others or [line])
                rows = [[cell.strip() for cell in each] for each in split if len(each) == len(row)]
                break
    cells = rows[0] if rows else []
    roles = _roles(cells)
    if {"url", "request", "time"} & set(roles) or any(map(_is_number, cells)):
        if draft := _columns(rows, roles):
            return f"if it is a table, name its columns, perhaps --columns {draft}"
        return (
            "if it is a table, name its columns with --columns: key, time, size, or - to skip one"
        )
    if draft := _template(line):
        return f"give its nginx or Apache format, perhaps --log-format '{draft}'"
    return (
        "give a log's nginx or Apache format with --log-format, or a table's header with --columns"
    )


def _is_number(cell: str) -> bool:
    return cell.removeprefix("-").isdigit()


def _roles(cells: list[str]) -> list[str]:
    roles = [""] * len(cells)
    for role, looks in _LOOKS.items():
        if role in ("method", "url") and "request" in roles:
            continue
        if role == "status" and not {"request", "method"} & set(roles):
            continue
        if found := [p for p, cell in enumerate(cells) if not roles[p] and looks.fullmatch(cell)]:
            roles[found[0]] = role
    if found := [p for p, cell in enumerate(cells) if not roles[p] and _is_time(cell)]:
        roles[found[0]] = "time"
        before = found[0] - 1
        if before >= 0 and not roles[before] and _is_time(f"{cells[before]} {cells[before + 1]}"):
            roles[before] = "date"
    anchors = [roles.index(role) for role in ("status", "url", "request") if role in roles]
    for place in range(anchors[0] + 1 if anchors else len(cells), len(cells)):
        if not roles[place] and cells[place].isdigit():
            roles[place] = "size"
            break
    return roles


def _columns(rows: list[list[str]], roles: list[str]) -> str | None:
    """A key is what comes again, a time only rises, and a size follows from the key."""
    if "url" not in roles and "request" not in roles:
        columns = list(zip(*rows, strict=True))
        if "time" not in roles and len(rows) > 2 and _rises(columns[0]):
            roles[0] = "time"
        free = [place for place, role in enumerate(roles) if not role]
        keys = [p for p in free if 1 < len(set(columns[p])) < len(rows)] or free
        if not keys:
            return None
        key, names = keys[0], set(columns[keys[0]])
        # Were it the size, and the key before it, every line would be read as new.
        repeats = len(names) < len(rows) and key == free[0]
        if not repeats and "time" not in roles and not any(re.search("[a-z]", n) for n in names):
            return None
        roles[key] = "key"
        for place in free:
            pairs = set(zip(columns[key], columns[place], strict=True))
            follows = 2 * len(pairs) <= len(names) + len(rows)
            if place > key and follows and all(map(str.isdigit, columns[place])):
                roles[place] = "size"
                break
    return ",".join(role or "-" for role in roles)


def _rises(cells: Sequence[str]) -> bool:
    times = list(map(Clock(), cells))
    return times[0] < times[-1] and sum(map(le, times, times[1:])) >= 0.9 * (len(times) - 1)


def _is_time(cell: str) -> bool:
    """A date or a time of day, or seconds since 1970 that fall between 1990 and 2040."""
    time = Clock()(cell)
    return time < 0 or 6.3e8 < time < 2.2e9


def _template(line: str) -> str | None:
    tokens = list(_TOKEN.finditer(line))
    roles = _roles([token[0].strip('"[]') for token in tokens])
    if line[0] == "<" or ("url" not in roles and "request" not in roles):
        return None
    draft, at = "", 0
    for place in range(max(place for place, role in enumerate(roles) if role) + 1):
        token, role = tokens[place], roles[place]
        variable = f"${_VARIABLES.get(role, role or f'f{place + 1}')}"
        if token[0][0] + token[0][-1] in ('""', "[]"):
            variable = token[0][0] + variable + token[0][-1]
        draft, at = draft + line[at : token.start()] + variable, token.end()
    draft = draft.replace("\t", "\\t")
    return draft if draft.isprintable() else None
