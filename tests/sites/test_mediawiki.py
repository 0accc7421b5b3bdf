import json
import random
from contextlib import closing
from http.client import HTTPConnection

import pytest
from playwright.sync_api import expect

from tests.support.waiting import eventually

pytestmark = pytest.mark.timeout(600)

WIKI, PASSWORD = "/usr/share/mediawiki", "a long password"
ARTICLES = [f"Article_{number}" for number in range(10)]
CONSENT = ["OptanonConsent=groups%3D{}", "CookieConsent={}; _ga=GA1.1.{}", "cookieyes-consent={}"]


@pytest.fixture(scope="module")
def site(bare_site):
    site, settings = bare_site, bare_site.folder / "LocalSettings.php"
    site.put_behind(preset="mediawiki", purge_from="127.0.0.1")
    env = {"MW_CONFIG_FILE": str(settings), "PROXY": site.url.removeprefix("http://")}
    site.run(
        *("php", f"{WIKI}/maintenance/install.php", "--dbtype=sqlite", f"--dbpath={site.folder}"),
        *(f"--confpath={site.folder}", f"--server={site.url}", "--scriptpath=", "--skins=Vector"),
        *(f"--pass={PASSWORD}", "Wiki", "Alice"),
        **env,
    )
    settings.write_text(settings.read_text() + (site.sources / "mediawiki/behind.php").read_text())
    titles = [*ARTICLES, "Views", "Story", "Café_(1+1)", "Outage"]
    for title in titles:
        (site.folder / f"{title}.txt").write_text(f"Words of {title}.")
    texts = [f"{title}.txt" for title in titles]
    site.run("php", f"{WIKI}/maintenance/importTextFiles.php", *texts, **env)
    site.run("php", f"{WIKI}/maintenance/runJobs.php", **env)  # which would purge, later
    server = "php", "-d", "opcache.enable_cli=1", "-S", f"127.0.0.1:{site.port}", "-t", WIKI
    site.start = lambda: site.serve(*server, PHP_CLI_SERVER_WORKERS="4", **env)
    site.stop = site.start()
    return site


def article(title):
    return f"/index.php/{title}"


@pytest.fixture
def alice(person):
    tab = person()
    tab.goto(article("Special:UserLogin"))
    tab.fill("#wpName1", "Alice")
    tab.fill("#wpPassword1", PASSWORD)
    tab.click("#wpLoginAttempt")
    expect(tab.locator("#pt-userpage")).to_contain_text("Alice")
    return tab


def test_twelve_views_cost_one_render(site):
    assert site.renders_of_twelve_views(article("Views")) == 1


def test_visitors_with_and_without_a_consent_cookie_get_95_percent_hits(site):
    chance, hits = random.Random(0), 0
    for visitor in range(100):
        cookie = chance.choice(CONSENT).format(visitor, visitor) if visitor % 2 else None
        for title in chance.sample(ARTICLES, 4):
            view = site.get(article(title), {"Cookie": cookie})
            assert f"Words of {title}.".encode() in view.body
            hits += view.hit
    assert hits >= 0.95 * 400


@pytest.mark.parametrize("title", ["Story", "Caf%C3%A9_(1%2B1)"])
def test_an_edit_reaches_anonymous_visitors_and_the_editors_page_does_not(
    site, alice, read_from_cache, title
):
    alice.goto(article(title))
    expect(alice.locator("#pt-logout")).to_be_visible()
    text = read_from_cache(article(title))
    assert ("Words of" in text, "Not logged in" in text, "Log out" in text) == (True, True, False)

    alice.click("#ca-edit a")
    alice.fill("#wpTextbox1", "Better words.")
    alice.click("#wpSave")
    expect(alice.locator(".mw-parser-output")).to_contain_text("Better words.")
    assert b"Better words." in site.get(article(title)).body
    assert b"Log out" not in site.get(article(title)).body


def test_mediawikis_own_purge_shows_an_edit_made_through_its_api(site):
    """After a save in the browser, the redirect alone would purge the article."""
    pages = [article("Views"), "/index.php?title=Views&action=history"]
    for page in pages:
        eventually(lambda page=page: site.get(page).hit)
    form = {"Content-Type": "application/x-www-form-urlencoded", "Host": site.url[7:]}
    edit = b"action=edit&title=Views&text=Newest&summary=Newest&token=%2B%5C&format=json"
    assert site.node.get("/api.php", form, "POST", edit).json["edit"]["result"] == "Success"
    assert [b"Newest" in site.get(page).body for page in pages] == [True, True]


def test_a_user_shares_the_styles_that_a_stranger_stored(site, alice, person):
    tab = person()
    tab.goto(article("Story"))
    styles = tab.locator("link[rel=stylesheet]").first.get_attribute("href")
    assert "; hit" in alice.request.get(styles).headers["cache-status"]


def test_mediawiki_sees_the_visitors_address(site):
    client = HTTPConnection("127.0.0.1", site.node.port, source_address=("127.0.0.2", 0))
    with closing(client):
        client.request("GET", "/api.php?action=query&meta=userinfo&format=json")
        assert json.load(client.getresponse())["query"]["userinfo"]["name"] == "127.0.0.2"


def test_after_a_soft_purge_with_the_origin_down_a_page_is_still_served(site, stack):
    assert "must-revalidate" in site.get(article("Outage")).get("cache-control")
    assert site.node.purge(url=site.url + article("Outage"), soft=True).json == {"purged": 1}
    site.stop()
    stack.callback(site.start)
    view = site.get(article("Outage"))
    assert (view.status, b"Words of Outage." in view.body) == (200, True)
    assert site.get(article("Outage"), {"Cookie": "my_wiki_session=1"}).status >= 502
