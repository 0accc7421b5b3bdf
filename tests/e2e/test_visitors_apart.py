"""Nothing that one visitor sends may change another's page, or take the worker from them."""

import pytest

from tests.support.origin import noise, ranged

SETTINGS = """
preset = "site"
trusted_proxies = "127.0.0.1"

[[rules]]
path = "/esi*"
esi = true
"""
TEMPLATE = {"Content-Type": "text/html", "Surrogate-Control": 'content="ESI/1.0"'}


@pytest.fixture(scope="module")
def node(configure):
    return configure(SETTINGS)


@pytest.mark.parametrize("control", ["max-age=600", "private", "max-age=600, no-transform"])
@pytest.mark.parametrize("wanted", ["1100000-", "-100", "1100000-1100009"])
def test_a_far_range_of_a_cold_template_gets_the_page(node, origin, control, wanted):
    text, part = noise(750_000).hex().encode(), origin.page()
    template = text + b'<esi:include src="%b"/>' % part.encode()
    step = ranged(template, TEMPLATE | {"Cache-Control": control})
    page = origin.page(step, path=f"/esi{part}")
    for _ in range(2):
        response = node.get(page, {"Range": f"bytes={wanted}"})
        assert (response.status, response.body == text + b"hello") == (200, True)
