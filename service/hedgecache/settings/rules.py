"""Settings that may differ from request to request: at the top level, in a site or in a rule."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

from hedgecache.settings.presets import PRESETS, preset_name
from hedgecache.settings.units import (
    parse_percent,
)
from hedgecache.settings.values import (
    ANY_CASE,
    Aliases,
    Duration,
    Hosts,
    Location,
    Methods,
    Model,
    Names,
    Origins,
    Page,
    Paths,
    Queries,
    RemovedFromRequests,
    RemovedFromResponses,
    RequestHeaders,
    ResponseHeaders,
    Rewrite,
    Size,
    StatusTtls,
    Timeout,
    Words,
    checked_server_name,
    checked_slice_size,
    setting,
)


def _redirect_status(status: int) -> int:
    if status not in (301, 302, 303, 307, 308):
        raise ValueError(f"{status} is not 301, 302, 303, 307 or 308")
    return status


class PresetSettings(Model):
    preset: Annotated[str, BeforeValidator(preset_name)] | None = setting(
        None, "NAME", f"Start from these settings: {', '.join(PRESETS)}."
    )


class RouteSettings(Model):
    """The settings that a rule can override."""

    origin: Origins = setting(
        (), "URL", "The origin. Give several addresses for load sharing and failover."
    )
    origin_server_name: Annotated[str, ANY_CASE, AfterValidator(checked_server_name)] = setting(
        "", "NAME", "The name sent to an HTTPS origin and checked in its certificate."
    )
    preserve_host: bool = setting(False, "", "Send the client's Host instead of the origin's.")
    try_public_origin: bool = setting(
        False, "", "Send a publicly named origin its own Host when clients ask for localhost."
    )
    default_ttl: Duration = setting("0", "TIME", "Freshness of responses that state none.")
    learn_ttl: Duration = setting(
        "0", "TIME", "Let default_ttl grow up to this, for pages that seldom change. 0 is off."
    )
    max_outdated: Annotated[float, BeforeValidator(parse_percent)] = setting(
        "1%", "PERCENT", "The share of answers that learning may make out of date."
    )
    fill_on_head: bool = setting(False, "", "After a HEAD that misses, fetch and store the page.")
    stale_while_revalidate: Duration = setting(
        "0", "TIME", "How long a stale entry is served while it is refreshed, unless it says."
    )
    stale_if_error: Duration = setting(
        "0", "TIME", "How long a stale entry stands in for a 5xx response, unless it says."
    )
    stale_if_unreachable: Duration = setting(
        "1h", "TIME", "How long a stale entry stands in when the origin gives no response."
    )
    drop_params: Words = setting(
        (), "LIST", "Query parameters to drop from the key and the request, such as utm_*,gclid."
    )
    ignore_cookies: Words = setting(
        (), "LIST", "Cookies to remove from GET and HEAD requests, such as _ga*."
    )
    bypass_cookies: Words = setting((), "LIST", "Cookies that send a request past the cache.")
    bypass_other_cookies: bool = setting(
        False, "", "Any cookie that is neither ignored nor in the key does so too."
    )
    reuse_with_cookies: bool = setting(
        False, "", "Such a request may still get a file that is stored, but stores none."
    )
    forward_cookies: Words = setting(
        (), "LIST", "Cookies that the origin gets but that change no page, such as a balancer's."
    )
    bypass_headers: Names = setting((), "LIST", "Headers that send a request past the cache.")
    bypass_params: Words = setting((), "LIST", "Query parameters that do so.")
    key_cookies: Words = setting((), "LIST", "Cookies whose values are part of the key.")
    key_headers: Names = setting((), "LIST", "Request headers whose values are part of the key.")
    tag_headers: Names = setting(
        (), "LIST", "Response headers that hold tags, besides Surrogate-Key and Cache-Tag."
    )
    hide_tags: bool = setting(False, "", "Keep all of those headers from clients.")
    purge_params: Words = setting(
        (), "LIST", "A purge of a URL also covers it with one of these parameters added last."
    )
    purge_aliases: Aliases = setting(
        (), "LIST", "A purge of a page also covers these paths, such as /data/*{path}.json."
    )
    store_set_cookie: bool = setting(
        False, "", "Store responses that set cookies. The cookies themselves are never stored."
    )
    honor_reload: bool = setting(
        False, "", "Obey a client's no-cache, max-age and min-fresh by asking the origin."
    )
    compress: bool = setting(
        False, "", "Store one compressed copy of text, and give each client a coding it accepts."
    )
    slice_size: Annotated[Size, AfterValidator(checked_slice_size)] = setting(
        "0", "SIZE", "Fetch and store larger files in slices of this size. 0 turns it off."
    )
    status_ttl: StatusTtls = setting(
        (),
        "STATUS=TIME",
        "Lifetimes such as 404=10s,5xx=1s, in place of default_ttl and force_ttl.",
    )
    max_heuristic_ttl: Duration = setting(
        "1d", "TIME", "The longest lifetime that is guessed from Last-Modified. 0 guesses none."
    )
    force_stale: bool = setting(
        False, "", "The stale windows above hold whatever an anonymous visitor's response says."
    )
    sort_params: bool = setting(False, "", "Sort the query by name, in the key and the request.")
    keep_params: Words | None = setting(None, "LIST", "Drop all query parameters but these.")
    keep_cookies: Words | None = setting(None, "LIST", "Ignore all cookies but these.")
    set_request_headers: RequestHeaders = setting(
        (), "'NAME: VALUE'", "Headers that the origin gets, in place of the client's."
    )
    remove_request_headers: RemovedFromRequests = setting(
        (), "LIST", "Headers that the origin does not get."
    )
    set_response_headers: ResponseHeaders = setting(
        (), "'NAME: VALUE'", "Headers that clients get, in place of the origin's."
    )
    remove_response_headers: RemovedFromResponses = setting(
        (), "LIST", "Headers that clients do not get."
    )
    redirect: Location = setting(
        "", "URL", "Redirect there. $1 is what the path's first * matched."
    )
    redirect_status: Annotated[int, AfterValidator(_redirect_status)] = setting(
        301, "N", "301, 302, 303, 307 or 308."
    )
    rewrite: Rewrite = setting(
        "", "PATH", "Ask the origin for this path instead, with $1 as above."
    )
    error_page: Page | None = setting(
        None, "FILE", "Send this in place of our own 502, 503 and 504."
    )
    connect_timeout: Timeout = setting("5s", "TIME", "Time to connect to an origin.")
    origin_timeout: Timeout = setting("60s", "TIME", "Silence after which an origin has failed.")


class _Overrides(RouteSettings):
    """What both a site and a rule may say."""

    bypass: bool = setting(False, "", "Neither look up nor store.")
    force_ttl: Duration | None = setting(None, "TIME", "Freshness, whatever the origin says.")
    esi: bool | None = setting(
        None, "", "true reads all HTML and XML as ESI templates, asked or not. false reads none."
    )


class Rule(_Overrides):
    """One `[[rules]]` table. The first that matches applies; what it leaves out is inherited."""

    host: Hosts = setting("*", "GLOB", "The client's host, without the port.")
    path: Paths = setting("*", "GLOB", "The decoded path, without the query.")
    method: Methods = setting("*", "GLOB", "The request's method.")
    query: Queries = setting("*", "GLOB", "The whole query, or any one name=value in it, decoded.")
    force_cache: bool = setting(
        False, "", "Disregard private and no-store, between requests with no cookie or credential."
    )
    cache_post: bool = setting(
        False, "", "Cache a POST by its body, if the origin states a lifetime."
    )

    @property
    def learns(self) -> bool:
        return 0 < self.default_ttl < self.learn_ttl and self.force_ttl is None


class PresetRule(Rule):
    """One of the preset's. No rule of the operator's hides it, unless that has a `path`."""


class Site(_Overrides, PresetSettings):
    """One `[[sites]]` table. The first whose `hosts` match applies."""

    hosts: Hosts
    rules: tuple[Rule, ...] = ()
