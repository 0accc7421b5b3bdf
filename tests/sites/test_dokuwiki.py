import hashlib
import shutil

import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.timeout(600)

FOLDERS = "attic cache index locks log media media_attic media_meta meta pages tmp"
SETTINGS = """<?php
$conf['savedir'] = '{folder}/data';
$conf['useacl'] = 1;
$conf['updatecheck'] = 0;
$conf['dnslookups'] = 0;
$conf['plugin']['popularity']['autosubmit'] = 0;
header('X-Render: ' . uniqid('', true));
"""


@pytest.fixture(scope="module")
def site(bare_site):
    site, wiki = bare_site, bare_site.folder / "wiki"
    site.put_behind_recipe("dokuwiki")
    # Without Debian's preload.php, it is the wiki as its makers ship it.
    shutil.copytree("/usr/share/dokuwiki", wiki, ignore=shutil.ignore_patterns("preload.php"))
    shutil.copytree("/etc/dokuwiki", wiki / "conf", ignore=shutil.ignore_patterns("*.auth.php"))
    for name in FOLDERS.split():
        (wiki / "data" / name).mkdir(parents=True)
    for name in ("start", "views", "story", "secret", "words"):
        (wiki / f"data/pages/{name}.txt").write_text(f"Words of {name}.")
    password = hashlib.md5(b"password").hexdigest()
    (wiki / "conf/local.php").write_text(SETTINGS.format(folder=wiki))
    (wiki / "conf/users.auth.php").write_text(f"alice:{password}:Alice Liddell:a@site.test:user\n")
    (wiki / "conf/acl.auth.php").write_text("* @ALL 1\n* @user 8\nsecret @ALL 0\nsecret @user 8\n")
    server = "php", "-d", f"session.save_path={wiki}/data/tmp", "-S", f"127.0.0.1:{site.port}"
    site.serve(*server, "-t", wiki, PHP_CLI_SERVER_WORKERS="4")
    return site


@pytest.fixture
def alice(person):
    tab = person()
    tab.goto("/doku.php?id=start")
    tab.get_by_role("link", name="Log In").click()
    tab.fill("[name=u]", "alice")
    tab.fill("[name=p]", "password")
    tab.press("[name=p]", "Enter")
    expect(tab.locator("#dokuwiki__usertools")).to_contain_text("Alice Liddell")
    return tab


def test_twelve_views_cost_one_render(site):
    assert site.renders_of_twelve_views("/doku.php?id=views") == 1


def test_a_visitor_with_a_session_gets_hits_and_nobody_elses_session(site):
    first = site.get("/doku.php?id=words", {"Referer": "https://www.google.com/search?q=Words"})
    assert "no-store" in first.get("cache-control")
    [cookie] = [c.partition(";")[0] for c in first.all("set-cookie") if c.startswith("DokuWiki=")]
    for headers in ({}, {"Cookie": cookie}):
        view = site.get("/doku.php?id=words", headers)
        assert (view.hit, view.get("set-cookie")) == (True, None)
        assert cookie.partition("=")[2].encode() not in view.body
        assert b"Words of words." in view.body  # with no word highlighted


def test_a_users_page_never_reaches_a_stranger(site, alice, read_from_cache):
    for _ in range(2):  # before a stranger's copy is stored, and after
        alice.goto("/doku.php?id=secret")
        expect(alice.locator(".page")).to_contain_text("Words of secret.")
        text = read_from_cache("/doku.php?id=secret")
        assert ("Permission Denied" in text, "Alice" in text) == (True, False)


@pytest.mark.parametrize(
    ("query", "headers"),
    [
        ("&u=alice&p=password", {}),
        ("", {"Authorization": "Basic YWxpY2U6cGFzc3dvcmQ="}),
    ],
)
def test_nor_does_it_after_a_login_without_a_cookie(site, query, headers):
    site.node.purge(all=True)
    for _ in range(2):
        view = site.get(f"/doku.php?id=secret{query}", headers)
        assert (b"Words of secret." in view.body, view.hit) == (True, False)
    assert b"Permission Denied" in site.get("/doku.php?id=secret").body


def test_a_header_cannot_put_another_action_in_a_pages_place(site):
    site.node.purge(all=True)
    raw = site.get("/doku.php?id=start", {"X-DokuWiki-Do": "export_raw"})
    assert raw.body == b"Words of start."
    assert b"<html" in site.get("/doku.php?id=start").body


def test_an_edit_reaches_anonymous_visitors(alice, read_from_cache):
    assert "Words of story." in read_from_cache("/doku.php?id=story")
    alice.goto("/doku.php?id=story&do=edit")
    alice.fill("#wiki__text", "Better words.")
    alice.click("#edbtn__save")
    alice.wait_for_url("/doku.php?id=story")
    assert "Better words." in read_from_cache("/doku.php?id=story")
