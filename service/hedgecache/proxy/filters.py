"""The filters through which every response leaves, in order.

A filter takes a request and a response, and returns a response, or an awaitable of one. It leaves
the response that it was given unchanged, and does its work on a body only as that is read.

What the chain makes of a fresh hit is memoised. So a filter lists here each request header that it
reads. One that depends on anything else but the key, method and rule sets `copy` to None.
"""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from hedgecache.proxy import conditions
from hedgecache.proxy.compression import delivering as coding
from hedgecache.proxy.context import Context
from hedgecache.proxy.esi import assembling as esi
from hedgecache.proxy.messages.exchange import Exchange
from hedgecache.proxy.messages.response import Response
from hedgecache.proxy.purging import tags
from hedgecache.proxy.routing import parameters


class Filter(NamedTuple):
    apply: Callable[[Exchange, Response, Context], Response | Awaitable[Response]]
    reads: str = ""


CHAIN = [
    Filter(tags.hide),
    Filter(parameters.apply),
    Filter(esi.apply),
    Filter(coding.apply, reads="accept-encoding if-range range"),
    Filter(conditions.apply, reads="if-none-match if-modified-since if-range range"),
]
