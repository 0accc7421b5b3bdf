"""Every setting, declared once. Flags beat `HEDGECACHE_*` variables, which beat the TOML file."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from hedgecache.policy.options import CouplingName, Fill, Objective, PolicyOptions
from hedgecache.policy.shadows import ALL, EXPERTS
from hedgecache.settings.presets import PRESETS, preset_name
from hedgecache.settings.units import (
    Address,
    parse_address,
    parse_duration,
    parse_percent,
    parse_size,
)

DEFAULT_MAX_SIZE = 256 * 2**20
_LEAST_SLICE = 1024


def _words(value: object) -> object:
    """A list, from a list or from text with commas."""
    items = [value] if isinstance(value, str) else value
    if isinstance(items, list | tuple) and all(isinstance(item, str) for item in items):
        return [word.strip() for item in items for word in item.split(",") if word.strip()]
    return value


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _experts(names: tuple[str, ...]) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(name.lower().replace("-", "") for name in names))
    if names == ("all",):
        return ALL
    for name in names or ("",):
        if name not in EXPERTS:
            raise ValueError(f"{name!r} is no expert: choose from {', '.join(EXPERTS)}, or all")
    return names


def _origin(url: str) -> str:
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


def _server_name(name: str) -> str:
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


def _slice_size(size: int) -> int:
    if 0 < size < _LEAST_SLICE:
        raise ValueError("a slice is at least 1KiB, or 0 for none")
    return size


def _file(path: Path) -> Path:
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    return path


def _paths(value: object) -> object:
    """As `_words`, but a file that has a comma in its name is one file."""
    items = [value] if isinstance(value, str | Path) else value
    if not isinstance(items, list | tuple):
        return value
    lists = [[item] if os.path.isfile(str(item)) else _words(item) or [item] for item in items]
    return [path for each in lists for path in (each if isinstance(each, list) else [each])]


_ANY_CASE = BeforeValidator(_lower)
Size = Annotated[int, BeforeValidator(parse_size)]
Duration = Annotated[float, BeforeValidator(parse_duration)]
Timeout = Annotated[Duration, Field(gt=0)]
Listen = Annotated[Address, BeforeValidator(parse_address)]
File = Annotated[Path, AfterValidator(_file)]
Files = Annotated[tuple[File, ...], BeforeValidator(_paths)]
Words = Annotated[tuple[str, ...], BeforeValidator(_words)]
Origins = Annotated[tuple[Annotated[str, AfterValidator(_origin)], ...], BeforeValidator(_words)]
Names = Annotated[tuple[Annotated[str, AfterValidator(_header)], ...], BeforeValidator(_words)]
Aliases = Annotated[tuple[Annotated[str, AfterValidator(_alias)], ...], BeforeValidator(_words)]
Networks = Annotated[tuple[Annotated[str, AfterValidator(_network)], ...], BeforeValidator(_words)]


def _setting(default: Any, value: str, description: str, **limits: Any) -> Any:
    """`value` names the kind of value in `--help`; it is empty for an on/off flag."""
    return Field(default, title=value, description=description, **limits)


class Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True, defer_build=True)


class PresetSettings(Model):
    preset: Annotated[str, BeforeValidator(preset_name)] | None = _setting(
        None, "NAME", f"Start from these settings: {', '.join(PRESETS)}."
    )


class PolicySettings(Model):
    """The flags that `serve` and `simulate` share."""

    experts: Annotated[Words, AfterValidator(_experts)] = _setting(
        "lru,lfu",
        "LIST",
        f"The shadows to hedge between: any of {', '.join(EXPERTS)}, or all for the first five.",
    )
    coupling: Annotated[CouplingName, _ANY_CASE] = _setting(
        "paired", "paired|whole", "One coin for each pair of keys, or one for the whole cache."
    )
    fill: Annotated[Fill, _ANY_CASE] = _setting(
        "on-demand", "on-demand|prefetch", "Whether newly wanted entries are fetched unasked."
    )
    objective: Annotated[Objective, _ANY_CASE] = _setting(
        "requests", "requests|bytes", "Whether a miss costs one request, or its size."
    )
    horizon: int | None = _setting(
        None, "T", "Use the paper's rule, tuned for T requests, instead of tracking.", ge=1
    )
    seed: int | None = _setting(None, "N", "Seed for the policy's coins.")

    def policy_options(self, capacity: int, unit: Literal["bytes", "objects"]) -> PolicyOptions:
        return PolicyOptions(
            capacity, unit, self.experts, self.coupling, self.fill, self.objective, self.horizon
        )


class RouteSettings(Model):
    """The settings that a rule can override."""

    origin: Origins = _setting(
        (), "URL", "The origin. Give several addresses for load sharing and failover."
    )
    origin_server_name: Annotated[str, _ANY_CASE, AfterValidator(_server_name)] = _setting(
        "", "NAME", "The name sent to an HTTPS origin and checked in its certificate."
    )
    preserve_host: bool = _setting(False, "", "Send the client's Host instead of the origin's.")
    try_public_origin: bool = _setting(
        False, "", "Send a publicly named origin its own Host when clients ask for localhost."
    )
    default_ttl: Duration = _setting("0", "TIME", "Freshness of responses that state none.")
    learn_ttl: Duration = _setting(
        "0", "TIME", "Let default_ttl grow up to this, for pages that seldom change. 0 is off."
    )
    max_outdated: Annotated[float, BeforeValidator(parse_percent)] = _setting(
        "1%", "PERCENT", "The share of answers that learning may make out of date."
    )
    fill_on_head: bool = _setting(False, "", "After a HEAD that misses, fetch and store the page.")
    stale_while_revalidate: Duration = _setting(
        "0", "TIME", "How long a stale entry is served while it is refreshed, unless it says."
    )
    stale_if_error: Duration = _setting(
        "0", "TIME", "How long a stale entry stands in for a 5xx response, unless it says."
    )
    stale_if_unreachable: Duration = _setting(
        "1h", "TIME", "How long a stale entry stands in when the origin gives no response."
    )
    drop_params: Words = _setting(
        (), "LIST", "Query parameters to drop from the key and the request, such as utm_*,gclid."
    )
    ignore_cookies: Words = _setting(
        (), "LIST", "Cookies to remove from GET and HEAD requests, such as _ga*."
    )
    bypass_cookies: Words = _setting((), "LIST", "Cookies that send a request past the cache.")
    bypass_other_cookies: bool = _setting(
        False, "", "Any cookie that is neither ignored nor in the key does so too."
    )
    reuse_with_cookies: bool = _setting(
        False, "", "Such a request may still get a file that is stored, but stores none."
    )
    forward_cookies: Words = _setting(
        (), "LIST", "Cookies that the origin gets but that change no page, such as a balancer's."
    )
    bypass_headers: Names = _setting((), "LIST", "Headers that send a request past the cache.")
    bypass_params: Words = _setting((), "LIST", "Query parameters that do so.")
    key_cookies: Words = _setting((), "LIST", "Cookies whose values are part of the key.")
    key_headers: Names = _setting((), "LIST", "Request headers whose values are part of the key.")
    tag_headers: Names = _setting(
        (), "LIST", "Response headers that hold tags, besides Surrogate-Key and Cache-Tag."
    )
    hide_tags: bool = _setting(False, "", "Keep all of those headers from clients.")
    purge_params: Words = _setting(
        (), "LIST", "A purge of a URL also covers it with one of these parameters added last."
    )
    purge_aliases: Aliases = _setting(
        (), "LIST", "A purge of a page also covers these paths, such as /data/*{path}.json."
    )
    store_set_cookie: bool = _setting(
        False, "", "Store responses that set cookies. The cookies themselves are never stored."
    )
    honor_reload: bool = _setting(
        False, "", "Obey a client's no-cache, max-age and min-fresh by asking the origin."
    )
    compress: bool = _setting(
        False, "", "Store one compressed copy of text, and give each client a coding it accepts."
    )
    slice_size: Annotated[Size, AfterValidator(_slice_size)] = _setting(
        "0", "SIZE", "Fetch and store larger files in slices of this size. 0 turns it off."
    )


class Rule(RouteSettings):
    """One `[[rules]]` table. The first that matches applies; what it leaves out is inherited."""

    host: Annotated[str, _ANY_CASE] = _setting("*", "GLOB", "The client's host, without the port.")
    path: Annotated[str, AfterValidator(_path)] = _setting(
        "*", "GLOB", "The decoded path, without the query."
    )
    bypass: bool = _setting(False, "", "Neither look up nor store.")
    force_ttl: Duration | None = _setting(None, "TIME", "Freshness, whatever the origin says.")
    esi: bool | None = _setting(
        None, "", "true reads all HTML and XML as ESI templates, asked or not. false reads none."
    )

    @property
    def learns(self) -> bool:
        return 0 < self.default_ttl < self.learn_ttl and self.force_ttl is None


class PresetRule(Rule):
    """One of the preset's. No rule of the operator's hides it, unless that has a `path`."""


class AdminSettings(Model):
    """The flags that `serve` and `purge` share."""

    admin_listen: Listen = _setting(
        "127.0.0.1:9080", "HOST:PORT", "Where metrics, purging and the status page are."
    )
    admin_token: str | None = _setting(
        None, "TEXT", "Bearer token for purging. Needed beyond loopback.", pattern=r"^[!-~]+$"
    )


class Settings(AdminSettings, PolicySettings, RouteSettings, PresetSettings):
    """Everything that `hedgecache serve` takes."""

    listen: Listen = _setting("127.0.0.1:8080", "HOST:PORT", "Where clients connect.")
    tls_listen: Listen | None = _setting(None, "HOST:PORT", "HTTPS here, while listen stays plain.")
    tls_cert: Files = _setting(
        (), "FILE", "Serve HTTPS with this PEM certificate chain. Of several, SNI chooses."
    )
    tls_key: Files = _setting((), "FILE", "Each one's private key, if in a separate file.")
    redirect_to_https: bool = _setting(False, "", "Answer plain HTTP with a redirect to HTTPS.")
    https_port: int | None = _setting(
        None, "N", "The port in that redirect, if not that of tls_listen.", ge=1, le=65535
    )
    http2: bool = _setting(False, "", "Speak HTTP/2 to clients that ask for it.")
    trusted_proxies: Networks = _setting(
        (), "LIST", "Addresses or networks whose Forwarded and X-Forwarded-* are believed."
    )
    purge_from: Networks = _setting(
        (), "LIST", "Addresses or networks whose PURGE, BAN and PURGEKEYS the proxy answers."
    )
    esi: bool = _setting(False, "", "Assemble pages that ask for Edge Side Includes.")
    workers: int = _setting(1, "N", "Worker processes.", ge=1, le=256)

    redis: str | None = _setting(None, "URL", "The Redis to use, instead of the embedded server.")
    data_dir: Path | None = _setting(None, "DIR", "Keep the embedded server's data here.")
    namespace: str = _setting(
        "hedgecache", "NAME", "Prefix of every Redis key.", pattern=r"^[A-Za-z0-9_.-]{1,64}$"
    )
    partitions: int = _setting(1, "N", "Shares of the keys, each with a curator.", ge=1, le=256)
    redis_timeout: Timeout = _setting("1s", "TIME", "Silence after which Redis counts as down.")
    outage_grace: Duration = _setting(
        "0", "TIME", "How long workers go on caching in their own memory when Redis is away."
    )
    checkpoint_interval: Timeout = _setting("1m", "TIME", "How often the policy is saved.")

    max_size: Annotated[Size, Field(ge=1)] | None = _setting(
        None, "SIZE", "The budget in bytes of Redis memory. 256MiB unless a budget is given."
    )
    max_objects: int | None = _setting(None, "N", "The budget in entries instead.", ge=1)
    max_object_size: Size = _setting("64MiB", "SIZE", "Larger bodies stream through unstored.")
    max_variants: int = _setting(32, "N", "Variants kept for one URL.", ge=1, le=1000)
    hot_size: Size = _setting("32MiB", "SIZE", "Each worker's hot tier. 0 turns it off.")
    prefetch_rate: float = _setting(100, "N", "Most prefetches a second, per partition.", gt=0)

    origin_ca: File | None = _setting(None, "FILE", "Trust these PEM certificates for origins.")
    origin_transport: Annotated[Literal["pool", "httpx"], _ANY_CASE] = _setting(
        "pool", "pool|httpx", "The fast HTTP/1.1 pool, or httpx's own, which speaks HTTP/2."
    )
    origin_health_path: Annotated[str, Field(pattern=r"^/[!-~]*$")] | None = _setting(
        None, "PATH", "Check each address with a GET of this path, not only by connecting."
    )
    connect_timeout: Timeout = _setting("5s", "TIME", "Time to connect to an origin.")
    origin_timeout: Timeout = _setting("60s", "TIME", "Silence after which an origin has failed.")
    collapse_timeout: Timeout = _setting(
        "5s", "TIME", "Wait for another request's fetch before starting a second."
    )
    max_origin_requests: int = _setting(512, "N", "Requests awaiting one origin, per worker.", ge=1)
    max_origin_queue: int = _setting(2048, "N", "Requests queued behind those, before 503.", ge=0)

    head_timeout: Timeout = _setting("10s", "TIME", "Time for a client to send a request's head.")
    client_timeout: Timeout = _setting("75s", "TIME", "When an idle or stalled client is dropped.")
    drain_timeout: Duration = _setting("30s", "TIME", "Time for requests to finish on SIGTERM.")
    access_log: str | None = _setting(None, "FILE", "Log every request here. - is standard output.")
    access_log_format: Annotated[Literal["combined", "json"], _ANY_CASE] = _setting(
        "combined", "combined|json", "The access log's format."
    )
    log_level: Annotated[Literal["debug", "info", "warning", "error"], _ANY_CASE] = _setting(
        "info", "LEVEL", "debug, info, warning or error."
    )

    rules: tuple[Rule, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.origin:
            raise ValueError("no origin: give --origin URL, HEDGECACHE_ORIGIN or origin in a file")
        if self.max_size and self.max_objects:
            raise ValueError("max_size and max_objects are both set: give one budget")
        if self.redis and self.data_dir:
            raise ValueError("data_dir is for the embedded server: leave out it or redis")
        if self.tls_key and not self.tls_cert:
            raise ValueError("tls_key needs tls_cert")
        if self.tls_key and len(self.tls_key) != len(self.tls_cert):
            raise ValueError("tls_key: give one for each tls_cert, in the same order, or none")
        if self.tls_listen and not self.tls_cert:
            raise ValueError("tls_listen needs tls_cert")
        if self.redirect_to_https and not (self.tls_listen or self.https_port):
            raise ValueError("redirect_to_https needs tls_listen, or https_port")
        if self.capacity < self.partitions:
            raise ValueError("the budget is smaller than the number of partitions")
        asked = self.learn_ttl or any(rule.learn_ttl for rule in self.rules)
        if asked and not any(rule.learns for rule in self.resolved_rules()):
            raise ValueError("learn_ttl needs a default_ttl to start from, above 0 and below it")
        return self

    @property
    def capacity(self) -> int:
        return self.max_objects or self.max_size or DEFAULT_MAX_SIZE

    def partition_options(self, index: int) -> PolicyOptions:
        """The policy of one partition, with its share of the budget."""
        share = (self.capacity + self.partitions - 1 - index) // self.partitions
        return self.policy_options(share, "objects" if self.max_objects else "bytes")

    def rule_stacks(self) -> list[tuple[int, ...]]:
        """What each resolved rule is made of: indexes into `rules`, of which the last one wins."""
        presets = [index for index, rule in enumerate(self.rules) if isinstance(rule, PresetRule)]
        stacks: list[tuple[int, ...]] = []
        for index, rule in enumerate(self.rules):
            if "path" not in rule.model_fields_set:
                stacks += [(index, preset) for preset in presets]
            stacks.append((index,))
        return [*stacks, ()]

    def resolved_rules(self) -> list[Rule]:
        """The rules with their gaps filled from the top level, ending in one that matches all."""
        rules = []
        for stack in self.rule_stacks():
            values = {name: getattr(self, name) for name in RouteSettings.model_fields}
            for index in stack:
                values |= self.rules[index].model_dump(exclude_unset=True)
            size = min(values["slice_size"], self.max_object_size)  # each slice is an object
            values["slice_size"] = size if size >= _LEAST_SLICE else 0
            rules.append(Rule(**values))
        return rules
