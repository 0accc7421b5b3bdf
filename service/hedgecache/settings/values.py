"""The kinds of value that settings take, each with its checks."""

import ipaddress
import os
import re
from collections.abc import Callable, Collection
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from hedgecache.policy.shadows import ALL, EXPERTS
from hedgecache.semantics.storing import NEVER_STORED
from hedgecache.semantics.validation import CLIENT_CONDITIONS
from hedgecache.settings.units import (
    Address,
    parse_address,
    parse_duration,
    parse_size,
)

LEAST_SLICE = 1024


def words(value: object) -> object:
    """A list, from a list or from text with commas."""
    items = [value] if isinstance(value, str) else value
    if isinstance(items, list | tuple) and all(isinstance(item, str) for item in items):
        return [word.strip() for item in items for word in item.split(",") if word.strip()]
    return value


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def checked_experts(names: tuple[str, ...]) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(name.lower().replace("-", "") for name in names))
    if names == ("all",):
        return ALL
    for name in names or ("",):
        if name not in EXPERTS:
            raise ValueError(f"{name!r} is no expert: choose from {', '.join(EXPERTS)}, or all")
    return names


def _origin(url: str) -> str:
    if url.startswith("unix:"):
        path = "/" + url.removeprefix("unix:").lstrip("/")
        if (
            not url.startswith("unix:/")
            or not path.isprintable()
            or not 1 < len(path.encode()) < 104
        ):
            raise ValueError(f"{url!r} is not like unix:/run/app.sock, of at most 103 bytes")
        return "unix:" + path
    parts = urlsplit(url)
    if parts.username or parts.password:
        raise ValueError("an origin's URL may not hold a user name or password")
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError(f"{url!r} is not a URL such as http://127.0.0.1:3000")
    if not re.fullmatch(r"[\w.:\[\]-]+", parts.netloc, re.ASCII):
        raise ValueError(f"{url!r} has no valid host name")
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError(f"{url!r} has a path, but paths are forwarded as they are: leave it out")
    return f"{parts.scheme}://{parts.netloc.lower()}"


def checked_server_name(name: str) -> str:
    if name and not re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", name, re.ASCII):
        raise ValueError(f"{name!r} is not a host name such as www.example.com")
    return name.removesuffix(".")


def _network(text: str) -> str:
    return str(ipaddress.ip_network(text, strict=False))


def _path(text: str) -> str:
    if not text.startswith(("/", "*")) or not text.isprintable():
        raise ValueError(f"{text!r} does not start with /")
    return text


def _alias(text: str) -> str:
    part = r"[^*{}?#\x00-\x20\x7f-\U0010ffff]*"
    if not re.fullmatch(rf"(?:(?:/{part})?/\*)?(?:/{part})?\{{path}}{part}", text):
        raise ValueError(f"{text!r} is not a path such as /amp{{path}} or /data/*{{path}}.json")
    return text


def _header(name: str) -> str:
    if not re.fullmatch(r"[\w*-]+", name, re.ASCII):
        raise ValueError(f"{name!r} is not a header's name")
    return name.lower()


def checked_slice_size(size: int) -> int:
    if 0 < size < LEAST_SLICE:
        raise ValueError("a slice is at least 1KiB, or 0 for none")
    return size


def _file(path: Path) -> Path:
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    return path


def _paths(value: object) -> object:
    """As `words`, but a file that has a comma in its name is one file."""
    items = [value] if isinstance(value, str | Path) else value
    if not isinstance(items, list | tuple):
        return value
    lists = [[item] if os.path.isfile(str(item)) else words(item) or [item] for item in items]
    return [path for each in lists for path in (each if isinstance(each, list) else [each])]


ANY_CASE = BeforeValidator(_lower)
Size = Annotated[int, BeforeValidator(parse_size)]
Duration = Annotated[float, BeforeValidator(parse_duration)]
Timeout = Annotated[Duration, Field(gt=0)]
Listen = Annotated[Address, BeforeValidator(parse_address)]
File = Annotated[Path, AfterValidator(_file)]
Files = Annotated[tuple[File, ...], BeforeValidator(_paths)]
Words = Annotated[tuple[str, ...], BeforeValidator(words)]
Origins = Annotated[tuple[Annotated[str, AfterValidator(_origin)], ...], BeforeValidator(words)]
Names = Annotated[tuple[Annotated[str, AfterValidator(_header)], ...], BeforeValidator(words)]
Aliases = Annotated[tuple[Annotated[str, AfterValidator(_alias)], ...], BeforeValidator(words)]
Networks = Annotated[tuple[Annotated[str, AfterValidator(_network)], ...], BeforeValidator(words)]


def setting(default: Any, value: str, description: str, **limits: Any) -> Any:
    """`value` names the kind of value in `--help`; it is empty for an on/off flag."""
    return Field(default, title=value, description=description, **limits)


class Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True, defer_build=True)


def _one_or_more(check: Callable[[str], str]) -> BeforeValidator:
    """A pattern may hold a comma, so only a list is several."""

    def validate(value: object) -> object:
        items = [value] if isinstance(value, str) else value
        if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
            raise ValueError(f"{value!r} is neither a pattern nor a list of them")
        if not items:
            raise ValueError("an empty list matches nothing: leave it out to match everything")
        return check(value) if isinstance(value, str) else tuple(map(check, items))

    return BeforeValidator(validate)


def _pairs(value: object) -> list[tuple[str, object]]:
    """From a table, or from texts such as `Name: value` or `404=10s`, one to a line."""
    if isinstance(value, dict):
        return [(str(name), each) for name, each in value.items()]
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple):
        raise ValueError(f"{value!r} is not a table")
    pairs = [item for item in items if isinstance(item, tuple)]
    for line in [
        line for item in items if not isinstance(item, tuple) for line in str(item).splitlines()
    ]:
        if found := re.fullmatch(r"\s*([^:=]*?)\s*[:=](.*)", line):
            pairs.append((found[1], found[2]))
        elif line.strip():
            raise ValueError(f"{line!r} has no name and value")
    return pairs


def _headers(fixed: Collection[str]) -> BeforeValidator:
    def validate(value: object) -> object:
        table: dict[str, tuple[str, str]] = {}
        for name, text in _pairs(value):
            if not re.fullmatch(r"[\w!#$%&'+.^`|~-]+", name, re.ASCII):
                raise ValueError(f"{name!r} is not a header's name")
            if name.lower().replace("_", "-") in fixed:
                raise ValueError(f"{name} frames the message, so it cannot be edited")
            if name.lower() in table:
                raise ValueError(f"{name} is given twice")
            if isinstance(text, bool) or not isinstance(text, str | int):
                raise ValueError(f"the value of {name} should be text in quotes, not {text!r}")
            if not str(text).isprintable() or len(str(text)) > _LONGEST_VALUE:
                raise ValueError(f"the value of {name} should be one line, of at most 8 KiB")
            table[name.lower()] = name, str(text).strip()
        return tuple(table.values())

    return BeforeValidator(validate)


def _removable(fixed: Collection[str]) -> AfterValidator:
    def validate(patterns: tuple[str, ...]) -> tuple[str, ...]:
        for pattern, name in product(patterns, sorted(fixed)):
            if fnmatchcase(name, pattern.replace("_", "-")):
                raise ValueError(f"{pattern!r} takes {name}, which frames the message")
        return patterns

    return AfterValidator(validate)


def _status_ttls(value: object) -> object:
    texts = [value] if isinstance(value, str) else value
    if isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
        value = [part for text in texts for part in text.split(",")]
    table: dict[str, float] = {}
    for status, time in _pairs(value):
        if not re.fullmatch(r"[2-5](?:\d\d|xx)", status := status.strip().lower()):
            raise ValueError(f"{status!r} is neither a status such as 404 nor a class such as 5xx")
        if status.isdigit() and int(status) in NEVER_STORED:
            raise ValueError(f"a {status} answers one request only, and is never stored")
        if status in table:
            raise ValueError(f"{status} is given twice")
        table[status] = parse_duration(time)
    return tuple(table.items())


def _template(starts: str, example: str) -> AfterValidator:
    def validate(text: str) -> str:
        if text and not (re.match(starts, text) and text.isprintable()):
            raise ValueError(f"{text!r} is not like {example}")
        return text

    return AfterValidator(validate)


def _page(path: Path) -> Path:
    if _file(path).stat().st_size > _LARGEST_PAGE:
        raise ValueError(f"{path} is larger than 1 MiB")
    if not os.access(path, os.R_OK):
        raise ValueError(f"{path} may not be read")
    return path


def _method(text: str) -> str:
    if not re.fullmatch(r"[\w*?\[\]!-]+", text := text.strip(), re.ASCII):
        raise ValueError(
            f'{text!r} is not a method: for several, give a list such as ["GET", "HEAD"]'
        )
    return text.upper()


_LONGEST_VALUE, _LARGEST_PAGE = 8192, 2**20
_FRAMING = {"content-length", "content-encoding", "content-range", "expect"} | {
    "connection", "keep-alive", "te", "trailer", "transfer-encoding", "upgrade"
}  # fmt: skip
_CONDITIONS = {name.decode() for name in CLIENT_CONDITIONS}

Patterns = str | tuple[str, ...]
Hosts = Annotated[Patterns, _one_or_more(lambda text: text.strip().lower())]
Paths = Annotated[Patterns, _one_or_more(_path)]
Methods = Annotated[Patterns, _one_or_more(_method)]
Queries = Annotated[Patterns, _one_or_more(lambda text: text.removeprefix("?"))]
RequestHeaders = Annotated[tuple[tuple[str, str], ...], _headers(_FRAMING | _CONDITIONS)]
ResponseHeaders = Annotated[tuple[tuple[str, str], ...], _headers(_FRAMING)]
RemovedFromRequests = Annotated[Names, _removable(_FRAMING | {"host"})]
RemovedFromResponses = Annotated[Names, _removable(_FRAMING)]
StatusTtls = Annotated[tuple[tuple[str, float], ...], BeforeValidator(_status_ttls)]
Location = Annotated[
    str,
    _template(
        r"/(?![/\\])|https?://[\w.:\[\]-]+(?:$|[/?]|\$[1-9](?:$|[/?#]))",
        "/new/$1 or https://example.com$1",
    ),
]
Rewrite = Annotated[str, _template(r"(?:/|\$[1-9])[^#]*$", "/v2/$1")]
Page = Annotated[Path, AfterValidator(_page)]


def listed(patterns: Patterns) -> tuple[str, ...]:
    return (patterns,) if isinstance(patterns, str) else patterns
