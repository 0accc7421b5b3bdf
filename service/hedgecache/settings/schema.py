"""Every setting, declared once. Flags beat `HEDGECACHE_*` variables, which beat the TOML file."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, PrivateAttr, model_validator

from hedgecache.policy.options import CouplingName, Fill, Objective, PolicyOptions
from hedgecache.policy.shadows import EXPERTS
from hedgecache.settings.resolving import Group, Resolved, resolve
from hedgecache.settings.rules import PresetRule, PresetSettings, RouteSettings, Rule, Site
from hedgecache.settings.values import (
    ANY_CASE,
    Duration,
    File,
    Files,
    Listen,
    Model,
    Networks,
    Size,
    Timeout,
    Words,
    checked_experts,
    setting,
)

__all__ = [
    "AdminSettings",
    "PolicySettings",
    "PresetRule",
    "PresetSettings",
    "RouteSettings",
    "Rule",
    "Settings",
]

DEFAULT_MAX_SIZE = 256 * 2**20


class PolicySettings(Model):
    """The flags that `serve` and `simulate` share."""

    experts: Annotated[Words, AfterValidator(checked_experts)] = setting(
        "lru,lfu",
        "LIST",
        f"The shadows to hedge between: any of {', '.join(EXPERTS)}, or all for the first five.",
    )
    coupling: Annotated[CouplingName, ANY_CASE] = setting(
        "paired", "paired|whole", "One coin for each pair of keys, or one for the whole cache."
    )
    fill: Annotated[Fill, ANY_CASE] = setting(
        "on-demand", "on-demand|prefetch", "Whether newly wanted entries are fetched unasked."
    )
    objective: Annotated[Objective, ANY_CASE] = setting(
        "requests", "requests|bytes", "Whether a miss costs one request, or its size."
    )
    horizon: int | None = setting(
        None, "T", "Use the paper's rule, tuned for T requests, instead of tracking.", ge=1
    )
    seed: int | None = setting(None, "N", "Seed for the policy's coins.")

    def policy_options(self, capacity: int, unit: Literal["bytes", "objects"]) -> PolicyOptions:
        return PolicyOptions(
            capacity, unit, self.experts, self.coupling, self.fill, self.objective, self.horizon
        )


class AdminSettings(Model):
    """The flags that `serve` and `purge` share."""

    admin_listen: Listen = setting(
        "127.0.0.1:9080", "HOST:PORT", "Where metrics, purging and the status page are."
    )
    admin_token: str | None = setting(
        None, "TEXT", "Bearer token for purging. Needed beyond loopback.", pattern=r"^[!-~]+$"
    )


class Settings(AdminSettings, PolicySettings, RouteSettings, PresetSettings):
    """Everything that `hedgecache serve` takes."""

    listen: Listen = setting("127.0.0.1:8080", "HOST:PORT", "Where clients connect.")
    tls_listen: Listen | None = setting(None, "HOST:PORT", "HTTPS here, while listen stays plain.")
    tls_cert: Files = setting(
        (), "FILE", "Serve HTTPS with this PEM certificate chain. Of several, SNI chooses."
    )
    tls_key: Files = setting((), "FILE", "Each one's private key, if in a separate file.")
    redirect_to_https: bool = setting(False, "", "Answer plain HTTP with a redirect to HTTPS.")
    https_port: int | None = setting(
        None, "N", "The port in that redirect, if not that of tls_listen.", ge=1, le=65535
    )
    http2: bool = setting(False, "", "Speak HTTP/2 to clients that ask for it.")
    trusted_proxies: Networks = setting(
        (), "LIST", "Addresses or networks whose Forwarded and X-Forwarded-* are believed."
    )
    proxy_protocol: bool = setting(
        False, "", "Connections from trusted_proxies begin with a PROXY header, version 1 or 2."
    )
    purge_from: Networks = setting(
        (), "LIST", "Addresses or networks whose PURGE, BAN and PURGEKEYS the proxy answers."
    )
    esi: bool = setting(False, "", "Assemble pages that ask for Edge Side Includes.")
    hooks: File | None = setting(
        None, "FILE", "A Python file with on_request, on_fetch or on_deliver."
    )
    hook_timeout: Timeout = setting("1s", "TIME", "The time that one call of a hook may take.")
    workers: int = setting(1, "N", "Worker processes.", ge=1, le=256)

    redis: str | None = setting(None, "URL", "The Redis to use, instead of the embedded server.")
    data_dir: Path | None = setting(None, "DIR", "Keep the embedded server's data here.")
    namespace: str = setting(
        "hedgecache", "NAME", "Prefix of every Redis key.", pattern=r"^[A-Za-z0-9_.-]{1,64}$"
    )
    partitions: int = setting(1, "N", "Shares of the keys, each with a curator.", ge=1, le=256)
    redis_timeout: Timeout = setting("1s", "TIME", "Silence after which Redis counts as down.")
    outage_grace: Duration = setting(
        "0", "TIME", "How long workers go on caching in their own memory when Redis is away."
    )
    checkpoint_interval: Timeout = setting("1m", "TIME", "How often the policy is saved.")

    max_size: Annotated[Size, Field(ge=1)] | None = setting(
        None, "SIZE", "The budget in bytes of Redis memory. 256MiB unless a budget is given."
    )
    max_objects: int | None = setting(None, "N", "The budget in entries instead.", ge=1)
    max_object_size: Size = setting("64MiB", "SIZE", "Larger bodies stream through unstored.")
    max_variants: int = setting(32, "N", "Variants kept for one URL.", ge=1, le=1000)
    hot_size: Size = setting("32MiB", "SIZE", "Each worker's hot tier. 0 turns it off.")
    prefetch_rate: float = setting(100, "N", "Most prefetches a second, per partition.", gt=0)

    origin_ca: File | None = setting(None, "FILE", "Trust these PEM certificates for origins.")
    origin_transport: Annotated[Literal["pool", "httpx"], ANY_CASE] = setting(
        "pool", "pool|httpx", "The fast HTTP/1.1 pool, or httpx's own, which speaks HTTP/2."
    )
    origin_health_path: Annotated[str, Field(pattern=r"^/[!-~]*$")] | None = setting(
        None, "PATH", "Check each address with a GET of this path, not only by connecting."
    )
    collapse_timeout: Timeout = setting(
        "5s", "TIME", "Wait for another request's fetch before starting a second."
    )
    max_origin_requests: int = setting(512, "N", "Requests awaiting one origin, per worker.", ge=1)
    max_origin_queue: int = setting(2048, "N", "Requests queued behind those, before 503.", ge=0)

    head_timeout: Timeout = setting("10s", "TIME", "Time for a client to send a request's head.")
    client_timeout: Timeout = setting("75s", "TIME", "When an idle or stalled client is dropped.")
    drain_timeout: Duration = setting("30s", "TIME", "Time for requests to finish on SIGTERM.")
    access_log: str | None = setting(None, "FILE", "Log every request here. - is standard output.")
    access_log_format: Annotated[Literal["combined", "json"], ANY_CASE] = setting(
        "combined", "combined|json", "The access log's format."
    )
    log_level: Annotated[Literal["debug", "info", "warning", "error"], ANY_CASE] = setting(
        "info", "LEVEL", "debug, info, warning or error."
    )

    rules: tuple[Rule, ...] = ()
    sites: tuple[Site, ...] = ()
    _hooks_source: bytes = PrivateAttr(b"")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.origin and not self.sites:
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
        if self.proxy_protocol and not self.trusted_proxies:
            raise ValueError("proxy_protocol needs trusted_proxies: give the balancer's address")
        if self.redirect_to_https and not (self.tls_listen or self.https_port):
            raise ValueError("redirect_to_https needs tls_listen, or https_port")
        if self.capacity < self.partitions:
            raise ValueError("the budget is smaller than the number of partitions")
        asked = self.learn_ttl or any(rule.learn_ttl for rule in self.rules)
        if asked and not self.sites and not any(rule.learns for rule in self.resolved_rules()):
            raise ValueError("learn_ttl needs a default_ttl to start from, above 0 and below it")
        return self

    @property
    def hooks_source(self) -> bytes:
        """The file of `hooks` as it last loaded, which is what a new worker must run."""
        return self._hooks_source

    def with_hooks_source(self, source: bytes) -> Self:
        copy = self.model_copy()
        copy._hooks_source = source
        return copy

    @property
    def capacity(self) -> int:
        return self.max_objects or self.max_size or DEFAULT_MAX_SIZE

    def partition_options(self, index: int) -> PolicyOptions:
        """The policy of one partition, with its share of the budget."""
        share = (self.capacity + self.partitions - 1 - index) // self.partitions
        return self.policy_options(share, "objects" if self.max_objects else "bytes")

    def resolved(self) -> list[Resolved]:
        """Each site's rules and then the top level's. Each group ends in one that matches all."""
        groups: list[tuple[int, Group]] = [*enumerate(self.sites, 1), (0, self)]
        return [each for number, it in groups for each in resolve(it, number, self.max_object_size)]

    def resolved_rules(self) -> list[Rule]:
        return [each.rule for each in self.resolved()]
