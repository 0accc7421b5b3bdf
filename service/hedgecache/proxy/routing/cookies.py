"""What each of a request's cookies is to the cache."""

from functools import partial
from typing import Literal

from hedgecache.memo import Memo
from hedgecache.proxy.messages.exchange import Amend, Exchange
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.semantics.codings import is_page
from hedgecache.semantics.cookies import only_named, split_cookies
from hedgecache.semantics.fields import tokens
from hedgecache.semantics.globs import Matcher, matcher
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.reuse import Use
from hedgecache.settings.schema import Rule
from hedgecache.store.entry import Entry

_IGNORED_BY: dict[bytes, Matcher] = {}
"""One memo for all routes, so that many sites take no more memory."""
_MOST, _LONGEST = 4096, 300


def sort(route: Route) -> Stage | None:
    """Ignored ones are removed. The origin gets those in the key, but they are no credentials."""
    rule = route.rule
    named = rule.bypass_cookies + rule.key_cookies + rule.forward_cookies
    only_ignored = only_named(rule.ignore_cookies, named + (rule.keep_cookies or ()))
    roles = Memo(partial(role_of, rule), 512, 100)

    def stage(request: Exchange) -> None:
        value = request.fields.get(b"cookie")
        if value is None or request.bypass:
            return None
        signed = b"authorization" in request.fields  # so it is sent as it came
        # The usual visitor has only analytics cookies, and sends them again and again.
        if not signed and (_IGNORED_BY.get(value) is only_ignored or _note(value, only_ignored)):
            return request.edit(b"cookie", None)
        cookies = [(roles[each.partition(b"=")[0]], each) for each in split_cookies(value) if each]
        found = {role for role, _ in cookies}
        if "bypass" in found or ("other" in found and (signed or not rule.reuse_with_cookies)):
            request.bypass = Reason.BYPASS_COOKIE
            return None
        if "other" in found:
            request.reads_only = Reason.BYPASS_COOKIE
            request.amend = partial(_only_files, request.amend)
            return request.edit(b"cookie", None, value)
        kept = [(role, cookie) for role, cookie in cookies if signed or role != "ignored"]
        sent = b"; ".join([cookie for _, cookie in kept])
        credentials = b"; ".join(
            [cookie for role, cookie in kept if role not in ("key", "forwarded")]
        )
        # On a second line, some origins would not see a cookie that is in the key.
        if len(kept) < len(cookies) or not kept or rule.key_cookies or "forwarded" in found:
            request.edit(b"cookie", credentials or None, value if signed else sent)
        return None

    sorts = named or rule.ignore_cookies or rule.bypass_other_cookies
    return stage if sorts or rule.keep_cookies is not None else None


def _note(value: bytes, only_ignored: Matcher) -> bool:
    if not only_ignored(value):
        return False
    if len(_IGNORED_BY) >= _MOST:
        _IGNORED_BY.clear()
    if len(value) <= _LONGEST:
        _IGNORED_BY[value] = only_ignored
    return True


def role_of(
    rule: Rule, name: bytes
) -> Literal["bypass", "key", "forwarded", "ignored", "other", "credential"]:
    name = name.strip()
    if matcher(rule.bypass_cookies)(name):
        return "bypass"
    if matcher(rule.key_cookies)(name):
        return "key"
    if matcher(rule.forward_cookies)(name):
        return "forwarded"
    if rule.keep_cookies is not None:
        return "credential" if matcher(rule.keep_cookies)(name) else "ignored"
    if matcher(rule.ignore_cookies)(name):
        return "ignored"
    return "other" if rule.bypass_other_cookies else "credential"


def _only_files(
    earlier: Amend | None, request: Exchange, entry: Entry, use: Use, now: float
) -> Use:
    """A stranger's 403, or a page that asks them to log in, is not what this visitor would get."""
    fields = entry.stored.fields()
    personal = b"cookie" in tokens(fields.get(b"vary", b""))
    if entry.stored.status != 200 or personal or is_page(fields.get(b"content-type", b"")):
        return Use.NONE
    return earlier(request, entry, use, now) if earlier else use
