"""A route: one rule, compiled, and the edits that it makes to a request."""

from collections.abc import Callable
from typing import Literal, TypeVar
from urllib.parse import unquote_to_bytes

from hedgecache.semantics.cookies import key_part, only_named, split_cookies
from hedgecache.semantics.fields import render, without
from hedgecache.semantics.globs import matcher
from hedgecache.semantics.keys import digest
from hedgecache.semantics.messages import Request
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.tags import tag_headers
from hedgecache.settings.presets import preset_values
from hedgecache.settings.schema import Rule

_MOST_NAMES, _LONGEST_NAME = 512, 100
_NO_VALUES = digest(b"")

Role = Literal["bypass", "key", "ignored", "credential"]
T = TypeVar("T")


class _ByName(dict[bytes, T]):
    """Remembers a verdict on each name, since all visitors send much the same few."""

    def __init__(self, judge: Callable[[bytes], T]) -> None:
        self._judge = judge

    def __missing__(self, name: bytes) -> T:
        verdict = self._judge(name)
        if len(name) <= _LONGEST_NAME:
            if len(self) >= _MOST_NAMES:
                self.clear()
            self[name] = verdict
        return verdict


class Route:
    def __init__(self, rule: Rule, esi: bool = False, preset: str | None = None) -> None:
        self.rule = rule
        self.host, self.path = matcher((rule.host,)), matcher((rule.path,))
        self.bypass = Reason.RULE if rule.bypass else None
        self.esi = esi if rule.esi is None else rule.esi
        self.hidden = tag_headers(rule.tag_headers) if rule.hide_tags else frozenset()
        """Response headers that clients do not get."""
        self.drops_params = bool(rule.drop_params)
        self.screens = bool(rule.bypass_headers or rule.bypass_params)
        self.marks = bool(rule.key_cookies or rule.key_headers)
        self.reads_cookies = rule.bypass_other_cookies or bool(
            rule.ignore_cookies or rule.bypass_cookies or rule.key_cookies
        )
        self.role_of_cookie = _ByName(lambda name: _role(name.strip(), rule)).__getitem__
        self.bypasses_header = _bypass_matcher(rule, preset)
        self.bypasses_param = matcher(rule.bypass_params)
        self._keys_header = _header_matcher(rule.key_headers)
        self._drops = matcher(rule.drop_params)
        self._only_ignored = only_named(rule.ignore_cookies, rule.bypass_cookies + rule.key_cookies)

    def clean_target(self, target: bytes) -> bytes:
        path, mark, query = target.partition(b"?")
        if not mark:
            return target
        parameters = query.split(b"&")
        kept = [p for p in parameters if not (p and self._drops(p.partition(b"=")[0]))]
        if len(kept) == len(parameters):
            return target
        return path + b"?" + b"&".join(kept) if kept else path

    def screen(self, request: Request) -> Reason | None:
        """Whether a header or a parameter sends the request past the cache."""
        if any(map(self.bypasses_header, request.fields)):
            return Reason.BYPASS_HEADER
        if b"?" in request.target and any(map(self.bypasses_param, param_names(request.target))):
            return Reason.BYPASS_PARAM
        return None

    def edit_cookies(self, request: Request) -> tuple[Reason | None, bytes]:
        """Removes those that are ignored, unless one sends the request past the cache.

        Key cookies stay in `headers`, for the origin, but leave `fields`: they are no credentials.
        Their part of the key is returned.
        """
        value = request.fields[b"cookie"]
        if self._only_ignored(value):  # the usual visitor, who has only analytics cookies
            try:
                request.headers.remove((b"Cookie", value))
            except ValueError:  # in another letter case, or on several lines
                request.headers = without(request.headers, (b"cookie",))
            del request.fields[b"cookie"]
            return None, b""
        cookies = split_cookies(value)
        sent, credentials = [], []
        for cookie in filter(None, cookies):
            role = self.role_of_cookie(cookie.partition(b"=")[0])
            if role == "bypass":
                return Reason.BYPASS_COOKIE, b""
            if role != "ignored":
                sent.append(cookie)
            if role == "credential":
                credentials.append(cookie)
        # On a second line, some origins would not see a cookie that is in the key.
        if len(sent) < len(cookies) or self.rule.key_cookies:
            request.headers = without(request.headers, (b"cookie",))
            if sent:
                request.headers.append((b"Cookie", b"; ".join(sent)))
        if not credentials:
            del request.fields[b"cookie"]
        elif len(credentials) < len(cookies):
            request.fields[b"cookie"] = b"; ".join(credentials)
        return None, key_part(sent, self.rule.key_cookies) if self.rule.key_cookies else b""

    def mark(self, request: Request, cookies: bytes) -> bytes:
        """Also for a request with none of them, since an unmarked entry may be anyone's."""
        names = sorted(filter(self._keys_header, request.fields))
        if not names and not cookies:
            return _NO_VALUES
        return digest(render([(name, request.fields[name]) for name in names]) + cookies)


def param_names(target: bytes) -> list[bytes]:
    """As sent, and as PHP reads them."""
    names = [part.partition(b"=")[0] for part in target.partition(b"?")[2].split(b"&")]
    plain = [unquote_to_bytes(name.replace(b"+", b" ")).partition(b"[")[0] for name in names]
    return names + [name.lstrip().replace(b".", b"_").replace(b" ", b"_") for name in plain]


def _role(cookie: bytes, rule: Rule) -> Role:
    if matcher(rule.bypass_cookies)(cookie):
        return "bypass"
    if matcher(rule.key_cookies)(cookie):
        return "key"
    if matcher(rule.ignore_cookies)(cookie):
        return "ignored"
    return "bypass" if rule.bypass_other_cookies else "credential"


def _header_matcher(globs: tuple[str, ...]) -> Callable[[bytes], bool]:
    """Many frameworks read an underscore as a dash."""
    matches = matcher(tuple(glob.replace("_", "-") for glob in globs))
    return _ByName(lambda name: bool(matches(name.replace(b"_", b"-")))).__getitem__


def _bypass_matcher(rule: Rule, preset: str | None) -> Callable[[bytes], bool]:
    """The operator's `key_headers` beat a preset's `bypass_headers`."""
    given = preset_values(preset) if preset else {}
    named = _header_matcher(rule.bypass_headers)
    own, keyed = (
        _header_matcher(tuple(set(getattr(rule, name)).difference(given.get(name, ()))))
        for name in ("bypass_headers", "key_headers")
    )
    return _ByName(lambda name: own(name) or (named(name) and not keyed(name))).__getitem__
