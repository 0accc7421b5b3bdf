"""Which requests each preset lets use the cache."""

from fnmatch import fnmatchcase
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hedgecache.proxy.chains import Chains
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.routing.router import Router
from hedgecache.semantics.globs import matcher
from hedgecache.settings.presets import PRESETS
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
    "mediawiki": [
        "/wiki/A | Cookie: my_wiki_session=1",
        "/wiki/A | Cookie: my_wikiUserName=Alice; my_wikiUserID=1; my_wikiToken=1",
        "/wiki/A | Cookie: centralauth_Session=1",
        "/wiki/A | Cookie: UseCDNCache=false",
        "/wiki/A | Cookie: mf_useformat=true",
        "/wiki/A | Remote-User: alice",
        "/w/api.php?action=feedwatchlist&wlowner=Alice&wltoken=1",
    ],
    "api": [
        "/ | Authorization: Bearer a",
        "/ | Cookie: sid=1",
        "/ | X-API-Key: 1",
        "/ | Ocp-Apim-Subscription-Key: 1",
        "/ | X-Amz-Server-Side-Encryption-Customer-Key: 1",
        "/ | Signature: a=:1:",
        "/ | X-Tenant-Id: 1",
        "/ | X-User-Id: 1",
        "/ | X-Forwarded-Client-Cert: Hash=1",
        "/ | X-Hasura-Role: admin",
        "/?api_key=1",
        "/?apiKey=1",
        "/?access_token=1",
    ],
}
SIGNED = [
    "Signature=a%2Bb%3D&Expires=1&AWSAccessKeyId=k",
    "X-Amz-Signature=1&X-Amz-Date=1&X-Amz-Credential=k%2F1",
    "X-Goog-Signature=1&X-Goog-Algorithm=GOOG4-RSA-SHA256",
    "x-goog-signature=1&x-goog-date=1",
    "Signature=1&GoogleAccessId=k&Expires=1",
    "sv=2022-11-02&se=2020-01-01T00%3A00Z&sp=r&sig=a%2B",
    "Signature=a~b_&Policy=e30_&Key-Pair-Id=k",
    "temp_url_sig=1&temp_url_expires=1",
    "md5=1&expires=1",
    "%73ig=1",
]


@cache
def router(preset):
    settings = load(Settings, {"origin": "http://127.0.0.1:1", "preset": preset})
    return Router(settings, Chains(settings).request)


def routed(preset, text):
    target, _, headers = text.partition(" | ")
    headers = f"{BROWSER} | {headers}"
    request = Exchange(b"GET", target.encode(), encoded(headers), fields(headers), b"a", b"http")
    router(preset).route(request)
    return request


@pytest.mark.parametrize("preset", PERSONAL)
def test_anonymous_visitors_have_one_key_and_no_credentials(preset):
    tracking = "" if preset == "api" else "?utm_source=b"
    first, second = routed(preset, "/a"), routed(preset, f"/a{tracking} | Cookie: _ga=1; _fbp=2")
    assert (first.bypass, second.bypass, first.url) == (None, None, second.url)
    assert b"cookie" not in second.fields


@pytest.mark.parametrize("preset", PERSONAL)
def test_what_may_be_personal_goes_past_the_cache(preset):
    assert [text for text in PERSONAL[preset] if not routed(preset, text).bypass] == []


SCRIPTS = (
    "OptanonConsent CookieConsent cookieyes-consent cmplz_marketing euconsent-v2 _iub_cs-123"
    " __stripe_mid hubspotutk intercom-session-ab1 crisp-client%2Fsession%2F1 mp_1a_mixpanel"
    " AMCV_1A%40AdobeOrg _rdt_uuid __kla_id __cfruid"
)
BALANCERS = "AWSALB AWSALBCORS GCLB ARRAffinitySameSite BIGipServer~web~pool SERVERID __cflb"
LOGINS = (
    "PHPSESSID JSESSIONID ASP.NET_SessionId laravel_session connect.sid _session_id _app_session"
    " session sid token jwt auth remember_token __session __Host-id sb-1-auth-token NSC_AAAC"
    " _gitlab_session _gateway_session _oauth2_proxy CF_Authorization AWSELBAuthSessionCookie-0"
    " AWSALBAuthNonce lang currency consent cookie_consent cart route"
)


@pytest.mark.parametrize("preset", PERSONAL)
def test_scripts_cookies_are_removed_and_a_balancers_goes_on(preset):
    plain = routed(preset, "/a")
    for name, sent in [(n, None) for n in SCRIPTS.split()] + [(n, n) for n in BALANCERS.split()]:
        request = routed(preset, f"/a | Cookie: _ga=1; {name}=1")
        assert (request.bypass, request.url) == (None, plain.url), name
        assert request.edits[b"cookie"] == (sent and f"{sent}=1".encode())
        assert b"cookie" not in request.fields


@pytest.mark.parametrize("preset", PERSONAL)
def test_no_pattern_takes_a_login_or_a_setting(preset):
    assert [n for n in LOGINS.split() if not routed(preset, f"/ | Cookie: {n}=1").bypass] == []


def test_tracking_parameters_go_and_those_that_origins_read_stay():
    read = "/?ref=1&source=1&id=1&cid=1&s=1&si=1&pk=1&pk_id=1&campaign=1&code=1&tag=1"
    tracking = "&mtm_campaign=1&hsa_cam=1&epik=1&_kx=1&ScCid=1&rdt_cid=1&igsh=1"
    assert routed("site", read + tracking).target == read.encode()


@pytest.mark.parametrize(
    ("preset", "file", "never"),
    [
        ("wordpress", "/wp-content/uploads/a.png", "/wp-content/plugins/a/get.php"),
        ("wordpress", "/blog/wp-includes/js/a.js", "/wp-admin/wp-includes/a.js"),
        ("django", "/media/a.png", "/admin/media/a.png"),
        ("nextjs", "/_next/image?url=/a.png", "/_next/data/1/a.json"),
        ("mediawiki", "/w/load.php?modules=a", "/w/index.php/A/load.php"),
        ("mediawiki", "/images/a/ab/A.png", "/img_auth.php/images/A.png"),
    ],
)
def test_an_unknown_cookie_may_only_read_files(preset, file, never):
    request = routed(preset, f"{file} | Cookie: unknown=1")
    assert (request.bypass, request.url) == (None, routed(preset, file).url)
    assert request.reads_only
    assert routed(preset, f"{never} | Cookie: unknown=1").bypass


@pytest.mark.parametrize("signature", SIGNED)
def test_a_signed_url_goes_past_the_cache_as_it_came(signature):
    request = routed("api", target := f"/a?z=1&utm_source=b&{signature}&b=%7e")
    assert (bool(request.bypass), request.target) == (True, target.encode())


def test_an_api_gets_every_parameter_sorted_by_name():
    request = routed("api", "/a?utm_source=b&tag=2&author=c&tag=1")
    assert (request.bypass, request.target) == (None, b"/a?author=c&tag=2&tag=1&utm_source=b")


def test_a_wikis_former_user_shares_pages_and_its_login_form_knows_them():
    request = routed("mediawiki", "/wiki/A | Cookie: wikiUserName=A; wikimwuser-sessionId=1")
    assert (request.bypass, request.url) == (None, routed("mediawiki", "/wiki/A").url)
    assert request.edits[b"cookie"] == b"wikiUserName=A"


@pytest.mark.parametrize("preset", PRESETS)
def test_no_preset_overrules_the_origin_on_what_may_be_shared(preset):
    settings = load(Settings, {"origin": "http://127.0.0.1:1", "preset": preset})
    for rule in (each.rule for each in settings.resolved()):
        assert not (rule.cache_post or rule.force_cache or rule.learn_ttl or rule.store_set_cookie)


def test_an_operators_lists_replace_what_is_removed_and_add_to_what_is_forwarded():
    own = {"ignore_cookies": "a", "drop_params": "b", "forward_cookies": "c"}
    settings = load(Settings, {"origin": "http://127.0.0.1:1", "preset": "site"} | own)
    assert (settings.ignore_cookies, settings.drop_params) == (("a",), ("b",))
    assert {"c", "GCLB"} < set(settings.forward_cookies)


@given(st.lists(st.text("ab*?[]!", max_size=7), max_size=6), st.text("ab]", max_size=7))
def test_a_list_of_patterns_takes_what_any_of_them_does(globs, name):
    fits = any(fnmatchcase(name, glob) for glob in globs)
    assert bool(matcher(tuple(globs))(name.encode())) == fits


@pytest.mark.parametrize("preset", PERSONAL)
def test_no_preset_lets_anyone_purge(preset):
    assert load(Settings, {"origin": "http://127.0.0.1:1", "preset": preset}).purge_from == ()
