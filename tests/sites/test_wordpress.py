import getpass
import shutil
import time
from itertools import cycle

import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.timeout(600)


@pytest.fixture(scope="module")
def site(bare_site):
    site, sources = bare_site, bare_site.sources / "wordpress"
    rules = sources / "learning.toml"
    site.put_behind(preset="wordpress", purge_from="127.0.0.1", default_ttl="1h", config=rules)
    own = shutil.ignore_patterns(".htaccess", "wp-config.php")
    shutil.copytree("/usr/share/wordpress", site.folder, ignore=own, dirs_exist_ok=True)
    shutil.copytree(sources, site.folder, dirs_exist_ok=True)
    (plugins := site.folder / "wp-content/mu-plugins").mkdir()
    shutil.move(site.folder / "plugin.php", plugins)
    socket = site.folder / "socket"
    options = ["--no-defaults", f"--datadir={site.folder}/tables", f"--user={getpass.getuser()}"]
    site.run("mariadb-install-db", *options, "--auth-root-authentication-method=normal")
    server = shutil.which("mariadbd") or "/usr/sbin/mariadbd"
    site.serve(server, *options, "--skip-networking", f"--socket={socket}", ready=socket.exists)
    site.env = env = {"DB_SOCKET": str(socket), "SITE_URL": site.url}
    site.run("php", "set-up.php", **env)
    site.serve("php", "-S", f"127.0.0.1:{site.port}", PHP_CLI_SERVER_WORKERS="4", **env)
    return site


@pytest.fixture
def alice(person):
    tab = person()
    tab.goto("/wp-login.php")
    expect(tab.locator("#user_login")).to_be_focused()  # a script moves the focus there, late
    tab.fill("#user_login", "alice")
    tab.fill("#user_pass", "password")
    tab.click("#wp-submit")
    expect(tab.locator("#wp-admin-bar-my-account")).to_contain_text("alice")
    return tab


def test_twelve_views_cost_one_render(site):
    assert site.renders_of_twelve_views("/views/") == 1


def test_twelve_views_with_consent_cookies_cost_one_render(site):
    cookies = [
        "OptanonConsent=groups=C0001:1; OptanonAlertBoxClosed=2026-01-01",
        None,
        "CookieConsent={stamp:%27a%27%2Cnecessary:true}; _ga=GA1.1.1",
        "cookieyes-consent=consentid:a,consent:yes",
        "cmplz_marketing=allow; cmplz_banner-status=dismissed",
        "cookielawinfo-checkbox-necessary=yes; viewed_cookie_policy=yes; __stripe_mid=1; AWSALB=a",
    ]
    views = [site.get("/consent/", {"Cookie": each}) for each in cookies * 2]
    assert [view.status for view in views] == [200] * 12
    assert len({view.get("x-render") for view in views} - {None}) == 1


def test_learnt_lifetimes_grow_and_an_edit_still_shows_at_once(site):
    """Each spell has 400 views of four posts, and ends with an edit of one."""
    posts, spells = [f"tale-{number}" for number in range(4)], []
    for spell, edited in enumerate(posts):
        before, ages = site.node.stats()["origin"]["requests"], []
        for post, _ in zip(cycle(posts), range(400)):
            view = site.get(f"/{post}/")
            if view.cache.get("detail") == "learnt":
                ages.append(int(view.get("age")))
            time.sleep(0.025)
        spells.append((site.node.stats()["origin"]["requests"] - before, max(ages, default=0)))
        site.run("php", "edit.php", edited, f"Edit {spell}.", **site.env)
        assert f"Edit {spell}.".encode() in site.get(f"/{edited}/").body
    print("renders, and the oldest learnt hit:", spells)
    (first_renders, first_age), (last_renders, last_age) = spells[0], spells[-1]
    assert last_renders < first_renders / 2
    assert last_age > first_age


def test_an_edit_reaches_anonymous_visitors_and_the_editors_page_does_not(alice, read_from_cache):
    alice.goto("/story/")
    assert "Howdy" in alice.content()
    assert "Howdy" not in read_from_cache("/story/")

    alice.click("#wp-admin-bar-edit a")
    alice.get_by_role("dialog").get_by_label("Close").click()
    alice.get_by_role("textbox", name="Add title").fill("A better story")
    alice.get_by_role("button", name="Update").click()
    expect(alice.locator(".components-snackbar")).to_contain_text("Post updated")
    assert "A better story" in read_from_cache("/story/")


def test_a_preview_is_for_its_author(site, alice):
    for target in ("/?p=99&preview=true", "/?p=99"):
        alice.goto(target)
        assert "Words of Draft" in alice.content()
        assert site.get(target).status == 404


def test_a_password_opens_a_post_for_its_holder_alone(person, read_from_cache):
    tab = person()
    tab.goto("/locked/")
    tab.fill("[name=post_password]", "sesame")
    tab.press("[name=post_password]", "Enter")
    expect(tab.locator(".entry-content")).to_have_text("Words of Locked.")
    assert "Words of Locked" not in read_from_cache("/locked/")


def test_a_commenters_name_stays_with_them(site, person):
    tab = person()
    tab.goto("/hello-world/")
    for field, text in {"comment": "Nice.", "author": "Bob", "email": "bob@site.test"}.items():
        tab.fill(f"#{field}", text)
    tab.check("#wp-comment-cookies-consent")
    tab.click("#submit")
    expect(tab.locator(".comment-awaiting-moderation")).to_be_visible()
    assert site.get("/hello-world/", method="PURGE").status == 200
    tab.goto("/hello-world/")
    expect(tab.locator("#email")).to_have_value("bob@site.test")
    assert b"bob@" not in site.get("/hello-world/").body


def test_a_purge_in_wordpresss_spelling_takes_the_browsers(site, read_from_cache):
    assert "Words of Café" in read_from_cache("/cafe-日本/")
    assert site.get("/cafe-%e6%97%a5%e6%9c%ac/", method="PURGE").body.endswith(b"1 entry\n")
