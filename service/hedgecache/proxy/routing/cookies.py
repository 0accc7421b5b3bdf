"""What each of a request's cookies is to the cache."""

from functools import partial
from typing import Literal

from hedgecache.memo import Memo
from hedgecache.proxy.messages.exchange import Amend, Exchange
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.semantics.codings import is_page
from hedgecache.semantics.cookies import only_named, split_cookies
from hedgecache.semantics.fields import tokens
from hedgecache.semantics.globs import matcher
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.reuse import Use
from hedgecache.settings.schema import Rule
from hedgecache.store.entry import Entry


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
        if not signed and only_ignored(value):  # the usual visitor, who has only analytics cookies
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
