"""All that a seed decides. A feature joins the matrix with a line here.

Each line lists its choices. One that is repeated is likelier, and None leaves the thing out.
"""

from hashlib import blake2b
from pathlib import Path

KIB, MIB = 2**10, 2**20


def choose(seed, choices):
    return choices[int.from_bytes(blake2b(seed.encode(), digest_size=8).digest()) % len(choices)]


def draw(seed, table):
    """Each line is drawn by itself, so a new one changes nothing else about a seed."""
    drawn = {name: choose(f"{seed} {name}", choices) for name, choices in table.items()}
    return {name: value for name, value in drawn.items() if value is not None}


def seldom(*choices, one_in=6):
    return [*choices, *[None] * (len(choices) * (one_in - 1))]


TIGHT = 2 * MIB
_HOOKS = Path(__file__).with_name("hooks")

NODE = {
    "preset": [None, None, None, "site", "site", "wordpress", "django", "nextjs"],
    "http2": [True],
    "purge_from": [["127.0.0.1"]],
    "esi": [None, True],
    "trusted_proxies": [None, ["127.0.0.1"]],
    "hot_size": [None, None, 512 * KIB],  # the second node always has none
    "max_object_size": [None, 200 * KIB],
    "max_size": [1024 * MIB] * 4 + [TIGHT],
    "partitions": [None, None, 2],
    "origin_transport": seldom("httpx"),
    "sites": [None, True],  # the rules and the preset are a site's, among others that differ
    "hooks": [None, None, str(_HOOKS / "awaited.py"), str(_HOOKS / "plain.py")],
}

RULE = {
    "origin": ["scripted"] * 13 + ["nginx", "flask", "express"],
    "host": seldom("*.test"),
    "bypass": seldom(True, one_in=20),
    "compress": [None, False, True, True],
    "slice_size": [None, 0, 16 * KIB, 16 * KIB, 64 * KIB, 160 * KIB],
    "esi": [None, None, False, True],
    "drop_params": [None, ["utm_*"]],
    "bypass_params": [None, ["preview"]],
    "ignore_cookies": [None, ["_ga*"]],
    "bypass_cookies": [None, None, ["session"]],
    "bypass_other_cookies": [None, None, False, False, True],
    "key_cookies": [None, None, ["currency"]],
    "key_headers": [None, None, None, ["x-tenant"], ["hx-*"], ["x-tenant", "hx-*"]],
    "bypass_headers": [None, None, [], ["x-api-key"]],
    "default_ttl": [None, 0, 600],
    "learn_ttl": [None, None, 3600],
    "max_outdated": [None, "50%"],
    "fill_on_head": [None, False, True],
    "reuse_with_cookies": [None, True],
    "forward_cookies": [None, ["balancer"]],
    "force_ttl": seldom(600),
    "stale_while_revalidate": [None, None, 600],
    "stale_if_error": [None, None, 600],
    "store_set_cookie": seldom(True, one_in=3),
    "honor_reload": seldom(True, one_in=3),
    "hide_tags": [None, False, True],
    "preserve_host": [None, False, True],
    "status_ttl": seldom({"404": 300}, {"4xx": 0, "5xx": 0}, one_in=2),
    "max_heuristic_ttl": [None, 0, 900],
    "force_cache": seldom(True, one_in=4),
    "force_stale": seldom(True, one_in=4),
    "cache_post": seldom(True, one_in=4),
    "sort_params": [None, True],
    "keep_params": seldom(["a", "b", "preview"], one_in=3),
    "keep_cookies": seldom(["session"]),
    "set_request_headers": seldom({"X-Tenant": "green"}, {"X-Api-Key": "ours"}),
    "remove_request_headers": seldom(["accept-lang*"], ["x-api-key", "hx-*"]),
    "set_response_headers": seldom({"X-Frame-Options": "DENY"}, one_in=3),
    "remove_response_headers": seldom(["x-powered-*"], one_in=3),
    "error_page": seldom(__file__, one_in=3),
    # `rig.py` makes rules of these.
    "rewrite": seldom(True, one_in=4),
    "redirect": seldom(True),
    "redirect_status": [None, 302, 308],
    "method": seldom(["POST", "DELETE"]),
    "query": seldom("beta=*"),
}

NOT_DRAWN = {
    "the rig sets it": "rules path listen admin_listen redis hook_timeout",
    "it decides what is kept, and a tight budget already evicts at any moment": (
        "experts coupling fill objective horizon seed max_objects prefetch_rate max_variants"
    ),
    "two nodes on one Redis stand for any number of workers": "workers",
    "it concerns how a connection is made, not what is said on it": (
        "tls_listen tls_cert tls_key redirect_to_https https_port origin_ca origin_server_name"
        " proxy_protocol"
    ),
    "it needs an origin with a public name": "try_public_origin",
    "it acts only when Redis or an origin is away, slow or swamped": (
        "redis_timeout outage_grace stale_if_unreachable origin_health_path connect_timeout"
        " origin_timeout collapse_timeout max_origin_requests max_origin_queue"
    ),
    "it acts only on a client that stalls for good, or at a stop": (
        "head_timeout client_timeout drain_timeout"
    ),
    "it only adds ways to name what is purged": "purge_params purge_aliases tag_headers",
    "no client or origin can tell": (
        "admin_token data_dir namespace checkpoint_interval access_log access_log_format log_level"
    ),
}

TERMS = {
    "public": {"Cache-Control": "public, max-age=600"},
    "fresh": {"Cache-Control": "max-age=600"},
    "unsaid": {},
    "expired": {"Cache-Control": "max-age=600", "Age": "700"},
    "lenient": {"Cache-Control": "public, max-age=600, stale-while-revalidate=600", "Age": "700"},
    "no-cache": {"Cache-Control": "no-cache"},
    "private": {"Cache-Control": "private, max-age=600"},
    "no-store": {"Cache-Control": "no-store"},
}

# What a page may be built from: a header or a cookie, and the values that visitors have.
INPUTS = {
    "Accept-Language": ["de", "fr"],
    "X-Tenant": ["red", "blue"],
    "HX-Request": ["true"],
    "X-Api-Key": ["ann", "bob"],
    "Authorization": ["Bearer ann", "Bearer bob", "NTLM TlRMTVNTUAAB"],
    "Host": ["other.test"],
    "X-Forwarded-Prefix": ["/shop", "/evil"],
    "X-Forwarded-Port": ["80", "8443"],
    "Surrogate-Capability": ['cdn="ESI/1.0"'],
    "cookie session": ["ann", "bob"],
    "cookie currency": ["eur", "usd"],
}

FILE = {
    "size": [0, 1, 200, 3000, 3000, 20_000, 64 * KIB, 70_000, 150_000, 150_000, 330_000] * 2
    + [500_000, 1_300_000],
    "growth": [0, 0, 1000],  # of every other edition
    "type": ["html", "html", "txt", "bin", "bin"],
    "terms": ["public"] * 4 + ["fresh"] * 3 + [*TERMS],
    "missing": seldom("fresh", "unsaid", "no-store", "no-cache", one_in=8),  # a 404 comes first
}

# Only the scripted origin has these. `pages.py` says what each means.
HABITS = {
    "ranges": ["honest"] * 5 + ["none", "none", "strict", "untagged", "retagged", "capped"],
    "cap": [10_000, 100_000],
    "validators": ["tag and date"] * 3 + ["tag", "weak tag", "weak tag and date", "date", "none"],
    "coding": [None] * 6 + ["gzip", "gzip", "gzip", "br", "zstd", "deflate"],
    "always_coded": seldom(True, one_in=4),
    "chunked": seldom(True, one_in=4),
    "reads": [None] * 8 + [*INPUTS, "cookie session", "cookie currency"],
    "says_vary": [None, True],  # it always does where nothing else would keep visitors apart
    "variants": [None, None, "smaller", "of another type"],
    "sets_cookie": seldom(True, one_in=10),
    "template": seldom("shared", "personal", "unannounced", one_in=5),
    "gate": seldom("signature", "signature", 1, 1, 3, one_in=7),  # or a link's number of uses
}

RANGES = [
    *("bytes=0-1", "bytes=0-{half}", "bytes=0-"),
    *("bytes={half}-{most}", "bytes={most}-{most}", "bytes={half}-", "bytes={most}-{beyond}"),
    *("bytes=-100", "bytes=-{half}", "bytes=-{beyond}"),
    *("bytes=0-0,{half}-{most}", "bytes={half}-{half},-1", "bytes={beyond}-"),
]

# Names with a capital are headers.
CLIENT = {
    "node": ["hot", "hot", "slow"],
    "protocol": ["HTTP/1.1"] * 4 + ["HTTP/2", "HTTP/2", "HTTP/2", "HTTP/2, ended by DATA"],
    "method": ["GET"] * 20 + ["HEAD"] * 3 + ["POST", "DELETE"],
    "query": seldom("utm_source=a", "utm_source=b", "preview=1&utm_source=a"),
    "more query": seldom("beta=1", "beta=2&a=1", "a=1&b=2", "b=2&z=3&a=1", one_in=4),
    "Range": RANGES + [None] * 16,
    "If-Range": seldom("{tag}", "{seen_tag}", "{old_tag}", "{date}", "{old_date}", one_in=4),
    "If-None-Match": seldom("{tag}", "{seen_tag}", "{old_tag}", '"x", {tag}'),
    "If-Modified-Since": seldom("{date}", "{old_date}", one_in=8),
    "Accept-Encoding": [
        *(None, None, "identity", "gzip", "gzip", "br", "gzip, deflate, br, zstd"),
        *("gzip, deflate, br, zstd", "zstd, deflate", "gzip;q=0, br", "br;q=0.5, gzip", "*"),
    ],
    "Cache-Control": seldom("only-if-cached", "no-store", "no-cache", "max-stale", one_in=5),
    "X-Role": seldom("editor", "reader", one_in=4),
    "cookie _ga": seldom("1", "2"),
    "cookie balancer": seldom("1", "2", one_in=12),
    **{name: seldom(*values, one_in=20) for name, values in INPUTS.items()},
}

# How a case begins, and what happens next. Each names a method of `Case`.
STATES = ["cold", "cold", "hot", "stale", "partly_stored", "stored_elsewhere"]
EVENTS = ["ask"] * 10 + ["pause", "pause", "leave", "crowd", "edit", "edit", "fail", "expire"]
PURGES = [None, None, "url", "prefix", "tag", "soft", "POST", "DELETE"]
LONG_PAUSE = seldom(True, one_in=8)
