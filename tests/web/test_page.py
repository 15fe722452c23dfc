"""The status page in Chromium, on a ring of four peer processes."""

import os
import signal
from urllib.parse import quote

import pytest

from tests.support.processes import Network
from tests.web.browser import open_browser
from tests.web.support import fetch

FOLDER = "<img src=x onerror=alert(1)><b id=planted>&amp;"
KEY = "\"'></code><script>alert(1)</script><svg onload=alert(1) id=planted>&lt;#%41+"
ADDRESS = f"p1:bucket/{KEY}"


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    with open_browser(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


@pytest.fixture
def browser(chromium):
    yield chromium
    assert chromium.count("#planted, img, body script") == 0
    assert chromium.complaints() == []


@pytest.fixture(scope="module")
def ring(chromium, tmp_path_factory):
    """Each peer mends 2 of its 5 members alone, and all with help. p3 is no neighbor of p1."""
    with Network(tmp_path_factory.mktemp("ring") / FOLDER) as network:
        network.local("up", "--topology", "ring:4", "--k", 2, "--r", 3, "--delta", 1)
        network["p1"].put(ADDRESS, bytes(5000))
        yield network


@pytest.fixture(scope="module")
def url(ring):
    return ring["p1"].status().endpoints.web


def members(browser, name, condition):
    return browser.count(f".cluster[data-name={name}] .member.{condition}")


def open_whole(browser, url, **screen):
    browser.open(url, **screen)
    browser.until(lambda: browser.count(".cluster .member.ok") == 20)
    browser.until(lambda: browser.text("#state") == "All is well")


def answer_with(browser, view):
    """From now on, the page gets `view` in the place of the peer's answer."""
    browser.run("const view = arguments[0]; window.fetch = async () => Response.json(view)", view)


def test_it_draws_the_network_and_loads_only_its_own_files(browser, ring, url):
    assert url.startswith("http://127.0.0.1:")
    open_whole(browser, url)
    assert browser.texts("#map .name") == ["p1", "p2", "p3", "p4"]
    assert browser.count("#map .link") == 4
    assert browser.texts("#protection .margin") == ["alone2 of 2", "with help5 of 5"]
    assert f"{ring['p1'].status().overhead:.2f}×" in browser.text("#overhead")
    assert f"{ring.home('p1')}/disks/0" in browser.texts("#members code")
    loaded = browser.run("return performance.getEntriesByType('resource').map(e => e.name)")
    assert all(resource.startswith(url) for resource in loaded)
    browser.find(".cluster[data-name=p3] text").click()
    assert browser.texts("#peers .selected strong") == ["p3"]


def test_markup_in_a_key_or_an_error_is_only_text(browser, url):
    browser.open(url)
    browser.explain(ADDRESS)
    assert f"{ADDRESS} is read by its own cluster alone" in browser.text("#verdict")
    browser.driver.refresh()
    browser.until(lambda: browser.count(".step") == 1)
    assert browser.find("#address").get_property("value") == ADDRESS
    browser.explain(f"{ADDRESS}<i>")
    assert f"there is no object {ADDRESS}<i>" in browser.text("#verdict")
    assert browser.count(".step") == 0
    browser.explain("<b id=planted>:bucket/key")
    assert "'<b id=planted>' cannot name a peer" in browser.text("#verdict")
    browser.run("location.hash = '%E2%80%AEbucket/%'")
    browser.until(lambda: "cannot name a bucket" in browser.text("#verdict"))


def test_damage_and_its_decoding_graph_appear_without_a_reload(browser, ring, url):
    open_whole(browser, f"{url}#{quote(ADDRESS)}")
    browser.until(lambda: browser.count(".step") == 1)
    with ring.without_disks({"p1": 4, "p3": 1}):
        browser.until(lambda: members(browser, "p1", "missing") == 4)
        browser.until(lambda: members(browser, "p3", "missing") == 1)
        assert browser.text("#state") == "Degraded"
        assert f"member 0 ({ring.home('p1')}/disks/0)" in browser.text("#problems")
        assert browser.texts("#peers strong")[:2] == ["p1", "p3"]
        browser.until(lambda: "along the decoding graph" in browser.text("#verdict"))
        assert browser.texts(".step strong") == [*peers_in(ring["p1"].explain(ADDRESS).graph)]
        assert browser.count("#map .link.used")

        light = browser.find("body").value_of_css_property("background-color")
        browser.emulate(320, 640, "dark")
        browser.until(lambda: browser.find("#map svg").size["width"] < 320)
        assert browser.find("body").value_of_css_property("background-color") != light
        page = "const page = document.documentElement; return page.scrollWidth - page.clientWidth"
        assert browser.run(page) == 0
    browser.until(lambda: browser.text("#state") == "All is well")


def peers_in(node):
    yield node.peer
    for child in node.children:
        yield from peers_in(child)


def test_it_says_when_the_peer_stops_answering_and_goes_on_when_it_is_back(browser, ring, url):
    open_whole(browser, url)
    os.kill(pid := ring.pid("p1"), signal.SIGSTOP)
    try:
        browser.until(browser.find("#outage").is_displayed)
        assert "does not answer" in browser.text("#outage")
        assert browser.driver.title.startswith("No answer")
        assert browser.count(".stale .cluster") == 4
    finally:
        os.kill(pid, signal.SIGCONT)
    browser.until(lambda: not browser.find("#outage").is_displayed())
    assert browser.count(".stale") == 0


def test_it_shows_how_far_a_repair_has_come(browser, url):
    open_whole(browser, url)
    view = browser.until(lambda: fetch(url, "status.json").json)
    view["clusters"][0]["members"][2] = view["status"]["members"][2]["state"] = "rebuilding"
    for rows in (400, 100):
        view["status"]["owed"] |= {"repairs": rows, "reasons": [f"\u202e{FOLDER}"]}
        answer_with(browser, view)
        browser.until(lambda rows=rows: f"{rows} rows to repair" in browser.text("#repairs"))
    assert browser.run("return document.querySelector('progress').position") == 0.75
    assert f"Waiting: \\u202e{FOLDER}" in browser.text("#repairs")
    assert members(browser, "p1", "rebuilding") == 1


def test_one_of_two_hundred_peers_can_be_found_and_seen(browser, url):
    open_whole(browser, url)
    view = browser.until(lambda: fetch(url, "status.json").json)
    ids, own = [view["status"]["id"], *map(str, range(1, 200))], view["clusters"][0]
    view["clusters"] = [own | {"id": id, "name": f"n{i}"} for i, id in enumerate(ids)]
    view["clusters"][137] |= {"state": "dead", "margin": None, "members": []}
    pairs = [(i, i + 1) for i in range(200) if i % 20 < 19] + [(i, i + 20) for i in range(180)]
    view["links"] = [{"a": ids[a], "b": ids[b], "partners": False} for a, b in pairs]
    answer_with(browser, view | {"peers": 200})
    browser.until(lambda: browser.text("#census") == "200 peers, 1 down")
    assert browser.texts("#map .name") == ["n0", "n137"]
    assert browser.texts("#peers strong")[0] == "n137"
    browser.find("#filter").send_keys("n199")
    browser.find("#peers tr").click()
    for _ in range(2):
        browser.find("#zoom-in").click()
    assert members(browser, "n199", "ok") == 5
    frame, found = browser.find("#map").rect, browser.find(".cluster.selected").rect
    assert 0 < found["x"] - frame["x"] < frame["width"]
    assert 0 < found["y"] - frame["y"] < frame["height"]


def test_a_pool_shows_its_disks_its_room_and_its_warnings(browser, network):
    code = "--k", 4, "--r", 4, "--delta", 4
    network.local("up", "--topology", "complete:2", *code, "--disks", 3)
    network["p2"].put("bucket/key", bytes(900_000))
    said = network.run("p1", "capacity", "--lend", "1MB").stdout.decode()
    assert "of parity for others, of at most 976.6 KiB" in said
    assert "warning: it can lend only" in network.run("p1", "status", "--check").stdout.decode()
    assert b"from 0% to 100%" in network.run("p1", "capacity", "--keep", "120%", status=2).stderr
    seen = network.json("p2", "status")["capacity"]
    assert (seen["free_bytes"], seen["limited_by"], seen["cause"]) == (0, "p1", "lend")

    browser.open(network["p2"].status().endpoints.web)
    assert browser.text("#state") == "All is well"
    assert "nothing more with full protection" in browser.text("#warnings")
    assert "Limited by p1: what it lends" in browser.text("#room")
    assert "More disks that" in browser.text("#protection")
    assert browser.texts("#protection .margin") == ["alone0 of 0", "with help3 of 3"]
    assert browser.texts("#disks code") == [disk.path for disk in network["p2"].disks()]
    assert (browser.count("#peers .member"), browser.count("#peers .parity")) == (6, 0)
