"""Names of cookies and parameters that `advise` never proposes. Visitors choose these names."""

import re
from functools import lru_cache
from typing import Literal

Kind = Literal["cookie", "parameter"]
Name = tuple[Kind, str, str]
"""The last is its site, or nothing for the top level. One site proves nothing of another."""

ODD = "?"
"""Stands for every name that is not plain. It may be a value, or read as a pattern."""

_PLAIN = re.compile(rb"\w[\w.-]{0,63}").fullmatch
_PARTS = re.compile(
    r"(?i)sess|token|auth|log(?:in|on|ged)|sign|csrf|xsrf|forgery|nonce|hmac|secret|passw|passcode"
    r"|credential|jwt|saml|oidc|openid|remember|member|account|customer|identity|admin|ticket|apikey"
    r"|user_?(?:id|name)|mail\b|basket|checkout|preview|draft|verif|expires|affinity|sticky"
    r"|backend|balanc|upstream|server|^__(?:host|secure)-|^x-(?:amz|goog)-|^aws|^nsc_|sid$"
).search
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])").findall
_WORDS = frozenset(
    ("sid", "sig", "key", "pass", "pwd", "user", "role", "sso", "otp", "cart", "lb", "route", "srv")
)
_WHOLE = frozenset(("id", "uid", "code", "state", "hash", "access", "policy", "node"))


def name_in(kind: Kind, pair: bytes, site: str) -> Name:
    """Without `=`, all of it may be a value."""
    name, equals, _ = pair.partition(b"=")
    return kind, name.decode() if equals and _PLAIN(name) else ODD, site


@lru_cache(maxsize=1024)
def is_sensitive(name: str) -> bool:
    """Whether it is odd, or looks like a login, a signature, a preview or a balancer's."""
    return (
        name == ODD
        or _PARTS(name) is not None
        or name.lower() in _WHOLE
        or not _WORDS.isdisjoint(word.lower() for word in _WORD(name))
    )
