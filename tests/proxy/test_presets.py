"""Which requests each preset lets use the cache."""

import pytest

from hedgecache.proxy.chains import Chains
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.routing.router import Router
from hedgecache.settings.schema import Settings
from hedgecache.settings.sources import load
from tests.support.messages import encoded, fields

BROWSER = (
    "User-Agent: Mozilla/5.0 | Accept: text/html | Sec-Fetch-User: ?1 | Sec-CH-UA-Platform: Linux"
    " | Referer: https://a.test/ | Upgrade-Insecure-Requests: 1 | Priority: u=0 | Sec-GPC: 1"
)
PERSONAL = {
    "wordpress": [
        "/ | Cookie: _ga=1; wordpress_logged_in_1a=alice",
        "/ | Cookie: wp-postpass_1a=x",
        "/ | Cookie: comment_author_email_1a=x",
        "/ | Cookie: woocommerce_items_in_cart=1",
        "/ | Cookie: a_plugins_member=1",
        "/ | X-WP-Nonce: 1",
        "/ | Cart-Token: 1",
        "/?p=1&preview=true",
        "/?rest.route=/wc/store/cart",
        "/post/?unapproved=1&moderation-hash=a",
        "/blog/wp-json/wc/store/cart",
        "/wp-admin/",
        "/wp-login.php",
        "/wp-includes/../wp-admin/",
    ],
    "django": [
        "/ | Cookie: sessionid=1",
        "/ | Cookie: csrftoken=1",
        "/ | Cookie: __Host-session=1",
        "/api/ | X-API-Key: 1",
        "/ | Remote-User: alice",
        "/admin/login/",
    ],
    "nextjs": [
        "/ | Cookie: __prerender_bypass=1",
        "/ | Cookie: authjs.session-token=1",
        "/ | Authorization: Basic YTpi",
        "/ | x-middleware-prefetch: 1",
        "/ | x-now-route-matches: 1",
        "/?__nextDataReq=1",
    ],
}


def routed(preset, text):
    target, _, headers = text.partition(" | ")
    headers = f"{BROWSER} | {headers}"
    request = Exchange(b"GET", target.encode(), encoded(headers), fields(headers), b"a", b"http")
    settings = load(Settings, {"origin": "http://127.0.0.1:1", "preset": preset})
    Router(settings, Chains(settings).request).route(request)
    return request


@pytest.mark.parametrize("preset", PERSONAL)
def test_anonymous_visitors_have_one_key_and_no_credentials(preset):
    first, second = routed(preset, "/a"), routed(preset, "/a?utm_source=b | Cookie: _ga=1; _fbp=2")
    assert (first.bypass, second.bypass, first.url) == (None, None, second.url)
    assert b"cookie" not in second.fields


@pytest.mark.parametrize("preset", PERSONAL)
def test_what_may_be_personal_goes_past_the_cache(preset):
    assert [text for text in PERSONAL[preset] if not routed(preset, text).bypass] == []


@pytest.mark.parametrize("preset", PERSONAL)
def test_no_preset_lets_anyone_purge(preset):
    assert load(Settings, {"origin": "http://127.0.0.1:1", "preset": preset}).purge_from == ()
