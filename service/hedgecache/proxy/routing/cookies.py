"""What each of a request's cookies is to the cache."""

from functools import partial
from typing import Literal

from hedgecache.memo import Memo
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.semantics.cookies import only_named, split_cookies
from hedgecache.semantics.globs import matcher
from hedgecache.semantics.reasons import Reason
from hedgecache.settings.schema import Rule


def sort(route: Route) -> Stage | None:
    """Ignored ones are removed. The origin gets those in the key, but they are no credentials."""
    rule = route.rule
    named = rule.bypass_cookies + rule.key_cookies
    only_ignored = only_named(rule.ignore_cookies, named)
    roles = Memo(partial(role_of, rule), 512, 100)

    def stage(request: Exchange) -> None:
        value = request.fields.get(b"cookie")
        if value is None or request.bypass:
            return None
        signed = b"authorization" in request.fields  # so it is sent as it came
        if not signed and only_ignored(value):  # the usual visitor, who has only analytics cookies
            return request.edit(b"cookie", None)
        cookies = [(roles[each.partition(b"=")[0]], each) for each in split_cookies(value) if each]
        if any(role == "bypass" for role, _ in cookies):
            request.bypass = Reason.BYPASS_COOKIE
            return None
        kept = [(role, cookie) for role, cookie in cookies if signed or role != "ignored"]
        sent = b"; ".join([cookie for _, cookie in kept])
        credentials = b"; ".join([cookie for role, cookie in kept if role != "key"])
        # On a second line, some origins would not see a cookie that is in the key.
        if len(kept) < len(cookies) or not kept or rule.key_cookies:
            request.edit(b"cookie", credentials or None, value if signed else sent)
        return None

    return stage if named or rule.ignore_cookies or rule.bypass_other_cookies else None


def role_of(rule: Rule, name: bytes) -> Literal["bypass", "key", "ignored", "credential"]:
    name = name.strip()
    if matcher(rule.bypass_cookies)(name):
        return "bypass"
    if matcher(rule.key_cookies)(name):
        return "key"
    if matcher(rule.ignore_cookies)(name):
        return "ignored"
    return "bypass" if rule.bypass_other_cookies else "credential"
