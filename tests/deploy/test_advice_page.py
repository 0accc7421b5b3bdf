from playwright.sync_api import expect

from tests.deploy.test_status_page import browser, tab  # noqa: F401
from tests.support.origin import reply
from tests.support.waiting import eventually


def test_advice_is_shown_for_the_token_and_fits_a_narrow_screen(tab, start, origin):  # noqa: F811
    node, name = start(preset="wordpress", admin_token="secret"), "banner_" + "x" * 50
    node.get(page := origin.page(reply(headers={"Content-Type": "text/html"})))
    for number in range(100):
        node.get(page, {"Cookie": f"{name}={number}; <b>=1; my_session=1"})
    eventually(lambda: node.admin("/advice", {"Authorization": "Bearer secret"}).json["proposals"])
    tab.set_viewport_size({"width": 360, "height": 800})
    tab.goto(node.admin_url)
    tab.fill("#token input", "secret")
    expect(tab.locator("#advice")).to_be_hidden()
    tab.press("#token input", "Enter")
    proposed = f"Add {name} to ignore_cookies. 100 equal pairs and no exception."
    expect(tab.locator("#advice")).to_contain_text(proposed)

    tab.reload()
    expect(tab.locator("#advice")).to_contain_text("my_session (100 origin requests): it looks")
    tab.click("#advice summary")
    expect(tab.locator("#advice pre")).to_contain_text('preset = "wordpress"')
    assert tab.evaluate("document.documentElement.scrollWidth") <= 360
