"""Nothing that one visitor sends may change another's page, or take the worker from them."""

import pytest

from tests.support.origin import echo, noise, ranged, reply

SETTINGS = """
preset = "site"
trusted_proxies = "127.0.0.1"

[[rules]]
path = "/esi*"
esi = true

[[rules]]
path = "/api*"
default_ttl = "1m"
key_headers = "X-Tenant-Token"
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


@pytest.mark.parametrize(
    "line",
    [
        "X-Forwarded-Prefix: /evil",
        "X-Forwarded-Port: 1",
        "X-Forwarded-Ssl: on",
        "X-Forwarded-Server: evil.test",
        "X-Forwarded-User: alice",
        "X-Host: evil.test",
        "Forwarded: for=192.0.2.1;host=evil.test, for=192.0.2.2",
        'Surrogate-Capability: a="ESI/1.0"',
        'Surrogate_Capability: a="ESI/1.0"',
        "X-Script-Name: /evil",
    ],
)
def test_a_page_built_from_a_header_goes_only_to_those_who_send_it(node, origin, line):
    name, value = line.split(": ")
    page = origin.page(echo(name))
    for _ in range(3):
        assert node.get(page, {name: value}).body == value.encode()
        assert node.get(page).body == b"None"
    assert len(page.requests) == 2


def test_headers_that_say_nothing_new_share_the_one_entry(node, origin):
    page = origin.page(reply())
    for number in range(3):
        said = {
            "X-Forwarded-For": f"192.0.2.{number}",
            "X-Real-IP": f"192.0.2.{number}",
            "Forwarded": f'for="[2001:db8::{number}]:1";host=site.test;proto=http',
            "X-Forwarded-Port": 80,
            "X-Forwarded-Scheme": "http",
            "X-Forwarded-Server": "site.test",
            "X-Forwarded-Uri": page,
        }
        node.get(page, said)
    assert (node.get(page).hit, len(page.requests)) == (True, 1)


@pytest.mark.parametrize("name", ["Authorization", "X-Api-Key", "X_Api_Key", "Private-Token"])
@pytest.mark.parametrize("said", [{"Cache-Control": "public, max-age=600"}, {}], ids=str)
def test_what_a_credential_fetched_reaches_no_stranger(node, origin, name, said):
    page = origin.page(echo(name, said), path=f"/api{origin.page()}")
    for user in ("alice", None, "bob", None):
        assert node.get(page, {name: user}).body == str(user).encode()


def test_the_operators_key_headers_beat_the_presets_bypass(node, origin):
    page = origin.page(echo("x-tenant-token"), path=f"/api{origin.page()}")
    for tenant in "abab":
        assert node.get(page, {"X-Tenant-Token": tenant}).body == tenant.encode()
    assert len(page.requests) == 2
