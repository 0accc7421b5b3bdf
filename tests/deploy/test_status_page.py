import re
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium
from tests.support.origin import Gate, Origin, reply
from tests.support.waiting import PATIENCE, eventually

expect.set_options(timeout=PATIENCE * 1000)
# The page then reads five times a second, so that the tests wait less.
HURRY = "{ const wait = setTimeout; window.setTimeout = (act, ms) => wait(act, ms / 5); }"


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def tab(browser):
    """Fails the test on a script's error, a breach of the CSP, or a request to another host."""
    problems = []
    with browser.new_context() as context:
        page = context.new_page()
        page.add_init_script(HURRY)
        page.on("pageerror", problems.append)
        page.on("console", lambda m: re.search("Security|NaN", m.text) and problems.append(m.text))
        page.on("request", lambda r: "//127.0.0.1:" in r.url or problems.append(r.url))
        yield page
    assert problems == []


def legend(tab, chart):
    return tab.locator(f"#{chart} li")


def visit(node, page, times):
    for _ in range(times):
        assert node.get(page).status == 200


def test_it_follows_a_node_through_traffic_an_outage_and_a_restart(tab, start, origin):
    node = start(experts="arc,gdsf,lru")
    tab.goto(node.admin_url)
    expect(tab.locator("#notice")).to_have_text("No traffic yet.")
    expect(tab.locator("#hit-ratio")).to_have_text("–")

    page = origin.page()
    visit(node, page, 1)
    eventually(lambda: node.stats()["stored"]["objects"])
    visit(node, page, 3)
    visit(node, origin.page(reply(headers={"Cache-Control": "private"})), 1)
    names = ["arc", "gdsf", "lru"]
    expect(legend(tab, "hit-rate")).to_have_text([f"{n} 75%" for n in ("hedgecache", *names)])
    expect(legend(tab, "weights")).to_have_text([f"{name} 33.3%" for name in names])
    expect(legend(tab, "regret")).to_have_text([f"{name} 0" for name in names])
    expect(tab.locator("#origin-share")).to_have_text("40%")
    expect(tab.locator("#origin-count")).to_have_text("2 for 5 requests")
    expect(legend(tab, "origin")).to_have_text(
        ["all 40%", "absent 20%", "expired 0%", "refresh 0%", "uncacheable 20%"]
    )
    expect(tab.locator("#uptime")).to_have_text(re.compile(r"\d+ s"))
    order = [section.get_attribute("id") for section in tab.locator("section").all()]
    assert order.index("origin") < order.index("costs") < order.index("hit-rate")
    expect(tab.locator("#guard")).to_have_text("idle")
    expect(tab.locator("#reasons td")).to_have_text(["private", "1"])
    expect(tab.locator("#regret path").first).to_have_attribute("d", re.compile("L"))
    expect(tab.locator("#notice")).to_be_empty()

    node.stop()
    expect(tab.locator("#health")).to_have_text("Node down")
    expect(tab.locator("#scores td").first).to_have_text("hedgecache")

    start(admin_listen=node.admin_port, max_objects=7)
    expect(legend(tab, "hit-rate")).to_have_text(["hedgecache –", "lru –", "lfu –"])
    expect(tab.locator("#stored")).to_have_text("0 of 7 entries")


def test_it_says_when_the_curator_is_elsewhere_and_when_redis_is_down(tab, redis, start, origin):
    first = start(redis=redis.url)
    eventually(lambda: first.stats()["health"]["curated_here"])
    second = start(redis=redis.url)
    tab.goto(second.admin_url)
    expect(tab.locator("#notice")).to_contain_text("The curator is on another node")
    visit(second, origin.page(), 1)
    expect(legend(tab, "hit-rate")).to_have_text(["hedgecache –", "lru –", "lfu –"])
    expect(tab.locator("#origin-share")).to_have_text("100%")
    expect(legend(tab, "regret")).to_have_text(["lru –", "lfu –"])

    redis.kill()
    expect(tab.locator("#notice")).to_contain_text("their responses are not stored")
    expect(tab.locator("#health .bad").first).to_have_text("Redis down")


def test_it_tells_a_full_redis_and_a_grace_from_an_outage(tab, redis, start, origin):
    node, page = start(redis=redis.url, outage_grace="1h"), origin.page(reply(bytes(100_000)))
    tab.goto(node.admin_url)
    redis.client.config_set("maxmemory", redis.client.info("memory")["used_memory"] + 10**6)
    for number in range(20):
        visit(node, f"{page}{number}", 1)
    expect(tab.locator("#notice")).to_contain_text("Redis is full")
    expect(tab.locator("#health .bad")).to_have_text("Redis full")
    assert node.metric("redis_full") == node.metric("redis_up") == 1
    redis.client.config_set("maxmemory", 0)
    expect(tab.locator("#notice")).to_be_empty()

    redis.kill()
    expect(tab.locator("#notice")).to_contain_text("For 60 min more, workers go on storing")
    eventually(lambda: node.get(page + "new").hit)


def test_a_banner_names_each_trouble_at_the_origin_while_it_lasts(tab, start, stack):
    origin = stack.enter_context(Origin())
    node, banner = start(origin.url), tab.get_by_role("alert")
    private = origin.page(reply(headers={"Cache-Control": "private"}))
    tab.goto(node.admin_url)

    gate = Gate(reply())
    client = stack.enter_context(node.connect()).ask(origin.page(gate))
    expect(banner).to_contain_text(f"The origin {origin.url} is hanging: a request has waited")
    assert (node.metric("origin_hanging"), node.metric("origin_errors_total")) == (1, 0)
    gate.open()
    assert client.response().status == 200
    expect(banner).to_be_empty()

    assert node.get(origin.page(reply(headers={}, status=500))).status == 500
    expect(banner).to_contain_text("is answering 500 to")
    expect(tab.locator("#health .bad")).to_have_text(f"{origin.url} failing")
    expect(tab.locator("#paths")).to_contain_text("See the origin's log")
    visit(node, private, 20)
    expect(banner).to_be_empty()

    origin.close()
    assert node.get(private).status == 502
    expect(banner).to_contain_text("it takes no connections")
    stack.enter_context(Origin(port=origin.port))
    expect(banner).to_be_empty()


def test_a_stopped_origin_is_found_while_visitors_get_only_hits(tab, start, stack):
    origin = stack.enter_context(Origin())
    node, page, banner = start(origin.url), origin.page(), tab.get_by_role("alert")
    eventually(lambda: node.get(page).hit)
    with tab.expect_response("**/reachable"):
        tab.goto(node.admin_url)
    expect(banner).to_be_empty()
    assert len(origin.requests) == 1
    origin.close()
    expect(banner).to_have_text(f"The origin {origin.url} has stopped: it takes no connections.")
    assert node.get(page).hit
    stack.enter_context(Origin(port=origin.port))
    expect(banner).to_be_empty()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, r"learn_ttl is off. It could save up to [1-9]\d* origin request"),
        ({"learn_ttl": "100d"}, r"have given [1-9]\d* hits? .* an estimated [\d.]+% of all"),
    ],
)
def test_it_says_what_learning_does_or_could_do(tab, start, origin, settings, words):
    node = start(default_ttl="1m", **settings)
    visit(node, origin.page(reply(headers={"Age": 100})), 5)
    tab.goto(node.admin_url)
    expect(tab.locator("#lifetimes")).to_contain_text(re.compile(words))


def test_counters_that_fall_between_two_readings_start_the_charts_anew(tab, node):
    stats = node.stats()
    stats["requests"]["hit"] = stats["uploads"]["miss"] = 5000
    tab.route("**/stats", lambda route: route.fulfill(json=stats))
    tab.goto(node.admin_url)
    expect(legend(tab, "outcomes")).to_have_text(["hit 0"])
    tab.unroute("**/stats")
    expect(legend(tab, "outcomes")).to_have_count(0)
    expect(legend(tab, "uploads")).to_have_text(["miss 0", "refresh 0", "prefetch 0"])


def test_text_stays_text_and_fits_a_narrow_screen(tab, node):
    text, stats = f"<img src=x><b>{'long' * 40}</b>", node.stats()
    stats["version"] = text
    stats["uncacheable"], stats["health"]["origins"] = {text: 1}, {text: True}
    stats["health"]["troubles"] = {text: {"kind": "down"}}
    stats["policy"]["experts"][text] = stats["policy"]["experts"]["lru"]
    tab.route("**/stats", lambda route: route.fulfill(json=stats))
    tab.set_viewport_size({"width": 320, "height": 600})
    tab.goto(node.admin_url)
    for place in ("#version", "#reasons", "#health", "#scores", "#weights", "#troubles"):
        expect(tab.locator(place)).to_contain_text(text)
    expect(tab.locator("img, b")).to_have_count(0)
    assert tab.evaluate("document.documentElement.scrollWidth") == 320


def test_it_opens_with_the_last_hour_drawn(tab, node):
    stats = eventually(lambda: node.admin("/history").json)[0]["stats"]
    hour = [{"age": age, "stats": stats} for age in range(3590, 0, -10)]
    tab.route("**/history", lambda route: route.fulfill(json=hour))
    tab.goto(node.admin_url)
    expect(tab.locator("#uploads svg")).to_contain_text("60 min ago")
    assert tab.locator("#uploads path").first.get_attribute("d").count("L") > 350


def test_paths_are_shown_as_text_and_for_the_token(tab, start, origin):
    node = start(admin_token="secret")
    path = origin.page(reply(headers={})) + "<img/src=x><b>" + "long" * 30
    visit(node, path + quote("/שלום/עולם") + "?q=hidden", 2)
    tab.set_viewport_size({"width": 320, "height": 600})
    tab.goto(node.admin_url)
    for token, note in (("wrong", "That is not the admin token."), ("secret", "")):
        tab.get_by_label("Admin token").fill(token)
        tab.get_by_role("button", name="Show paths").click()
        expect(tab.locator("#costs-note")).to_have_text(note)
    words = [path + "/שלום/עולם?…", "2", "no-freshness", "set default_ttl"]
    tab.reload()  # which must not ask for the token again
    expect(tab.locator("#paths td")).to_contain_text(words)
    expect(tab.locator("img, b")).to_have_count(0)
    assert tab.evaluate("document.documentElement.scrollWidth") == 320


def luminance(colour):
    """As WCAG 2 defines it, of #rgb or #rrggbb."""
    digits = colour[1:] if len(colour) == 7 else "".join(digit * 2 for digit in colour[1:])
    shares = [byte / 255 for byte in bytes.fromhex(digits)]
    linear = [s / 12.92 if s <= 0.04045 else ((s + 0.055) / 1.055) ** 2.4 for s in shares]
    return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2]


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_every_colour_stands_out_in_light_and_dark(tab, node, scheme):
    tab.emulate_media(color_scheme=scheme)
    tab.goto(node.admin_url)
    read = "name => getComputedStyle(document.body).getPropertyValue('--' + name)"
    card = luminance(tab.evaluate(read, "card"))
    assert (card > 0.5) == (scheme == "light")
    for name in ("text", "faint", "good", "bad", *(f"c{number}" for number in range(6))):
        darker, lighter = sorted([card, luminance(tab.evaluate(read, name))])
        assert (lighter + 0.05) / (darker + 0.05) >= 4.5, name
