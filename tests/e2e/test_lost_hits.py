"""What is stored answers, whichever features meet in the request."""

import gzip

import pytest

from tests.support.origin import FRESH, noise, reply

TEXT = noise(10_000).hex().encode()
HTML = FRESH | {"Content-Type": "text/html"}
GZIP = {"Accept-Encoding": "gzip"}


@pytest.fixture(scope="module")
def node(configure, server):
    return configure('preset = "site"', redis=server.url)


def decoded(response):
    return gzip.decompress(response.body) if response.get("content-encoding") else response.body


@pytest.mark.parametrize("cookies", [(None, "a=1"), ("a=1", None)], ids=str)
def test_variants_with_and_without_a_cookie_are_two_entries(node, origin, cookies):
    def wiki(request, wire):
        reply(TEXT + str(request.get("cookie")).encode(), HTML | {"Vary": "Cookie"})(request, wire)

    page = origin.page(wiki)
    for cookie in cookies * 5:
        assert decoded(node.get(page, GZIP | {"Cookie": cookie})) == TEXT + str(cookie).encode()
    assert len(page.requests) == 2
