"""`redirect` and `rewrite`, and the 421 for a host that has no origin."""

from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Forward, Response, own
from hedgecache.proxy.routing.route import Route, Stage
from hedgecache.semantics.spellings import escaped
from hedgecache.semantics.templates import redirected, rewritten


def send_on(route: Route) -> Stage | None:
    rule = route.rule

    def stage(request: Exchange) -> None:
        if rule.redirect or not rule.origin:
            request.answer = _redirect if rule.redirect else _misdirected
        elif request.target != b"*":
            stars = route.resolved.stars["rewrite"]
            request.rewritten = rewritten(rule.rewrite, stars, request.target) or b""
            if not request.rewritten:
                request.answer = _refuse

    return stage if rule.redirect or rule.rewrite or not rule.origin else None


async def own_answer(request: Exchange) -> Response | None:
    """For `explain`."""
    mine = [answer for answer in (_redirect, _misdirected, _refuse) if answer is request.answer]
    return await mine[0](request) if mine else None


async def _redirect(request: Exchange, *_: object) -> Response:
    rule, stars = request.route.rule, request.route.resolved.stars["redirect"]
    # As it was sent, since scripts in the page read the parameters that the key drops.
    target = request.sent_target if request.sent_target.startswith(b"/") else request.target
    location = [(b"Location", escaped(redirected(rule.redirect, stars, target)))]
    response = own(rule.redirect_status, Forward.BYPASS, "redirect")
    return response.edited((b"cache-control",), location)


async def _misdirected(request: Exchange, *_: object) -> Response:
    return own(421, Forward.BYPASS, "no-site", "no site here has that host\n")


async def _refuse(request: Exchange, *_: object) -> Response:
    return own(400, Forward.BYPASS, "bad-request", "the path may not hold ..\n")
