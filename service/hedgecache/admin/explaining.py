"""What happens to one request, by the proxy's own rules and the origin's real answer."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from hedgecache.admin.held import held, span
from hedgecache.admin.purging import host_and_target
from hedgecache.metrics import Counters
from hedgecache.proxy.chains import Chains
from hedgecache.proxy.client.http1.heads import read_head
from hedgecache.proxy.editing import targets
from hedgecache.proxy.fill.fetch import Fetch, begin, judge, process
from hedgecache.proxy.messages.body import Stream
from hedgecache.proxy.messages.exchange import ClientConnection, Exchange
from hedgecache.proxy.messages.failure import Failure
from hedgecache.proxy.origin.forwarding import request_headers
from hedgecache.proxy.origin.origins import Origins
from hedgecache.proxy.origin.response import OriginResponse
from hedgecache.proxy.routing.bypassing import bypasses_header, param_names
from hedgecache.proxy.routing.cookies import role_of
from hedgecache.proxy.routing.router import Router
from hedgecache.semantics.cookies import name_of, split_cookies
from hedgecache.semantics.cures import ADVICE, advice_for, why_expired, why_unstored
from hedgecache.semantics.fields import Fields, index
from hedgecache.semantics.globs import header_matcher, matcher
from hedgecache.semantics.keys import CODED, SLICED, vary_of
from hedgecache.semantics.reasons import Reason
from hedgecache.semantics.spellings import escaped
from hedgecache.semantics.storing import Basis
from hedgecache.semantics.tags import tag_headers
from hedgecache.semantics.validation import CLIENT_CONDITIONS
from hedgecache.settings.resolving import Resolved
from hedgecache.settings.schema import Settings
from hedgecache.settings.values import listed
from hedgecache.store.partition import Partition

_Text = Annotated[str, Field(min_length=1, max_length=16 * 1024)]
_TELLING = frozenset(
    b"cache-control cdn-cache-control surrogate-control expires pragma age etag last-modified vary"
    b" set-cookie location content-type content-encoding".split()
)
_BASES = {
    Basis.STATED: "as the origin states it",
    Basis.DEFAULT: "from `default_ttl`",
    Basis.BY_STATUS: "from `status_ttl`",
    Basis.FORCED: "from the rule's `force_ttl`",
    Basis.GUESSED: "guessed from `Last-Modified`",
    Basis.NONE: "since the origin states none, and there is no `default_ttl`",
}
_KEPT_COOKIES = {
    "key": "`key_cookies` puts {} in the key",
    "forwarded": "`forward_cookies` passes {} on to the origin, outside the key",
}


class ExplainRequest(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    url: _Text = Field(description="An absolute URL, or a path at the client listener.")
    headers: list[_Text] = Field([], description="Lines such as `Cookie: a=1`.")

    @model_validator(mode="after")
    def _is_a_request(self) -> Self:
        for line in self.headers:
            if not line.isprintable() or _read(b"/", b"localhost", [line], b"http").fault:
                raise ValueError(f"{line[:200]!r} is not a header such as 'Cookie: a=1'")
        if self.exchange(b"localhost", b"http").fault:
            raise ValueError(
                "the proxy would refuse this request: is it too long, or its Host odd?"
            )
        return self

    def exchange(self, own_host: bytes, scheme: bytes) -> Exchange:
        host, target = host_and_target(self.url)
        scheme = self.url.partition(":")[0].lower().encode() if host else scheme
        return _read(escaped(target), host or own_host, self.headers, scheme)


def _read(target: bytes, host: bytes, headers: list[str], scheme: bytes) -> Exchange:
    lines = [line.encode() for line in headers]
    if not any(line.lower().startswith(b"host:") for line in lines):
        lines.append(b"Host: " + host)
    head = b"\r\n".join([b"GET %b HTTP/1.1" % target, *lines])
    return read_head(head, ClientConnection("127.0.0.1", scheme))


async def explain(
    asked: ExplainRequest, settings: Settings, partitions: Sequence[Partition] = ()
) -> dict[str, Any]:
    """Lines of text by their headings. `reason` is the word that `Cache-Status` would give."""
    scheme = b"https" if settings.tls_cert else b"http"
    address = str(settings.tls_listen or settings.listen).encode()
    chains = Chains(settings)
    request, router = asked.exchange(address, scheme), Router(settings, chains.request)
    sent = dict(request.fields)
    router.route(request)
    rule = request.route.rule
    facts: dict[str, Any] = {
        "rule": _named(request.route.resolved),
        "request": list(_edits(request, sent)),
        "key": [_text(request.url)],
    }
    if site := request.route.resolved.site:
        hosts = ", ".join(listed(settings.sites[site - 1].hosts))
        preset = request.route.resolved.group.preset
        facts["site"] = [
            f"number {site}, for {hosts}" + (f", with the preset {preset}" if preset else "")
        ]
    facts["response"] = [
        *[f"`remove_response_headers` takes {name}" for name in rule.remove_response_headers],
        *[
            f"`set_response_headers` sets {name}: {value}"
            for name, value in rule.set_response_headers
        ],
    ]
    if (own := await targets.own_answer(request)) is not None:
        said = own.head.fields.get(b"location") or (own.body.whole or b"").splitlines()[-1]
        decision = f"we answer {own.head.status}, and the origin is not asked: {_text(said)}"
        return facts | {"decision": [decision], "reason": own.detail}
    origins = Origins(settings, Counters.zero(settings.experts))
    names = " or ".join(rule.origin)
    try:
        response = await origins.of(request).send(request, None, CLIENT_CONDITIONS, [])
        response.close()
    except Failure as error:
        return facts | {
            "origin": [f"no response from {names}: {error.fault}"],
            "decision": [f"a stale entry if there is one, or else {error.status}"],
            "reason": error.fault,
            "cure": ["Check that the origin runs, and that `origin` names it"],
        }
    finally:
        origins.close_idle()
    facts["origin"] = [f"{response.status} from {names}", *_telling(request, response)]

    plan = request.bypass or request.reads_only or await _plan(request, response, chains)
    if partitions and not request.bypass:
        facts |= await held(
            partitions, None if isinstance(plan, Reason) else plan.entry.key, request
        )
    if isinstance(plan, Reason):
        return facts | _unstored(request, sent, plan, response.status)
    varies = [name for name in vary_of(plan.entry.key) if name not in (CODED, SLICED)]
    facts["key"] += [f"and the request's {_text(name)}" for name in varies]
    return facts | _stored(request, plan)


async def _plan(request: Exchange, response: OriginResponse, chains: Chains) -> Fetch | Reason:
    if isinstance(terms := judge(request, response), Reason):
        return terms
    fetch = begin(request, response, terms)
    fetch.body = Stream()  # which is never read
    return await process(chains.fetch, fetch) or fetch


def _named(resolved: Resolved) -> list[str]:
    if not resolved.stack:
        return [
            "none, so the site's settings" if resolved.site else "none, so the top-level settings"
        ]
    first, *presets = (resolved.group.rules[index] for index in resolved.stack)
    host, path = (", ".join(listed(each)) for each in (first.host, first.path))
    given = [name for name in ("method", "query") if name in first.model_fields_set]
    more = "".join(f" and {name} {', '.join(listed(getattr(first, name)))}" for name in given)
    return [
        f"number {resolved.stack[0] + 1}, for host {host} and path {path}{more}",
        *[f"and on top of it the preset's rule for path {rule.path}" for rule in presets],
    ]


def _unstored(request: Exchange, sent: Fields, reason: Reason, status: int) -> dict[str, Any]:
    why = request.bypass or request.reads_only or why_unstored(reason, status)
    cause, cure = advice_for(why, bool(request.route.settings.max_objects))
    blamed = ", ".join(map(_text, dict.fromkeys(_blamed(request, sent, why))))
    decision = [f"not stored ({reason})", cause + (f". Here: {blamed}" if blamed else "")]
    if request.reads_only and not request.bypass:
        decision.append("By `reuse_with_cookies` it still gets a fresh file that others stored")
    return {"decision": decision, "reason": reason, "cure": [cure]}


def _stored(request: Exchange, fetch: Fetch) -> dict[str, Any]:
    entry, stored, rule = fetch.entry, fetch.entry.stored, request.route.rule
    form = " compressed" if entry.coding else " in slices" if entry.slice_size else ""
    lifetime = (stored.cookie_lifetime if b"cookie" in request.fields else stored.lifetime) or 0
    why, basis = why_expired(stored, request, rule, False, False), _BASES[fetch.terms.basis]
    if lifetime < stored.lifetime:
        basis = "as the origin states it: no setting lengthens that for a request with cookies"
    elif why == "expired-learnt":
        basis += f", which learning may lengthen to {span(rule.learn_ttl)}"
    cure, left = ADVICE[why].cure, round(lifetime - (fetch.response.received - stored.born))
    if left > 0:
        decision, cure = f"stored{form}, and fresh for {left} s", f"For a longer life: {cure}"
    elif lifetime:
        decision = f"stored{form}, but that lifetime has ended by the time it arrives"
    else:
        decision = "stored, but never fresh: each request goes to the origin to revalidate it"
    lasts = f"{span(lifetime) if lifetime else 'none'}, {basis}"
    return {"lifetime": [lasts], "decision": [decision], "reason": None, "cure": [cure]}


def _edits(request: Exchange, sent: Fields) -> Iterator[str]:
    rule = request.route.rule
    if hooks := request.route.settings.hooks:
        yield f"the hooks in {hooks} were not run, and may change all that follows"
    if request.target != request.sent_target:
        shaping = [
            name for name in ("drop_params", "keep_params", "sort_params") if getattr(rule, name)
        ]
        yield f"`{'` with `'.join(shaping or ['keep_params'])}` makes it {_text(request.target)}"
    if request.rewritten:
        yield f"`rewrite` asks the origin for {_text(request.rewritten)}"
    if removed := [*filter(header_matcher(rule.remove_request_headers), sent)]:
        yield f"`remove_request_headers` takes {_text(b', '.join(removed))}"
    if rule.set_request_headers:  # their values may be secrets
        yield "`set_request_headers` sets " + ", ".join(dict(rule.set_request_headers))
    if not request.bypass and not request.reads_only:
        kept = _cookie_names(index(request_headers(request, ())))
        if ignored := [name for name in _cookie_names(sent) if name not in kept]:
            setting = "ignore_cookies" if rule.keep_cookies is None else "keep_cookies"
            yield f"`{setting}` removes {_text(b', '.join(ignored))}"
        for role, words in _KEPT_COOKIES.items():
            if names := [name for name in kept if role_of(rule, name) == role]:
                yield words.format(_text(b", ".join(names)))
    if not rule.preserve_host:
        yield "the origin gets its own Host, since `preserve_host` is off"


def _blamed(request: Exchange, sent: Fields, why: str) -> list[bytes]:
    route = request.route
    blamed: dict[str, list[bytes]] = {
        Reason.COOKIE: _cookie_names(request.fields),
        Reason.BYPASS_COOKIE: [
            name for name in _cookie_names(sent) if role_of(route.rule, name) in ("bypass", "other")
        ],
        Reason.BYPASS_HEADER: [*filter(bypasses_header(route), request.fields)],
        Reason.BYPASS_PARAM: [*filter(matcher(route.rule.bypass_params), param_names(request))],
    }
    return blamed.get(why, [])


def _cookie_names(fields: Fields) -> list[bytes]:
    return [name_of(cookie) for cookie in split_cookies(fields.get(b"cookie", b"")) if cookie]


def _telling(request: Exchange, response: OriginResponse) -> Iterator[str]:
    telling = _TELLING | tag_headers(request.route.rule.tag_headers)
    for name, value in response.headers:
        if name.lower() == b"set-cookie":  # people paste this output, and it may be a session
            yield _text(b"%b: %b=..." % (name, name_of(value.partition(b";")[0])))
        elif name.lower() in telling:
            yield _text(b"%b: %b" % (name, value))
    if b"cache-control" not in response.fields:
        yield "no Cache-Control"


def _text(raw: bytes) -> str:
    return raw[:300].decode(errors="replace") + "..." * (len(raw) > 300)
