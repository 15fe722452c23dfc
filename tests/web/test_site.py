"""The web port of peers in this process."""

import errno
import re
from collections import Counter
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

import pytest
import trio

from p2pstore.errors import UnreachableError
from p2pstore.home.home import Home
from p2pstore.http import server
from p2pstore.mesh.gossip.directory import sign
from p2pstore.model import codec
from p2pstore.runtime import tasks
from p2pstore.runtime.host.system import SystemDisk
from p2pstore.web import distant, snapshot
from p2pstore.web.site import Website
from p2pstore.wire.identity import Identity
from p2pstore.wire.messages.cluster import GetHealth
from p2pstore.wire.messages.control import GetStatus
from p2pstore.wire.messages.objects import Explain
from p2pstore.wire.transport.sockets import bind
from tests.support.grid import until
from tests.web.support import fetch

DOCS = Path(__file__).parents[2] / "docs" / "monitoring.md"
GUARDS = {"referrer-policy": "no-referrer", "x-content-type-options": "nosniff"}


@pytest.fixture
async def serve(grid, nursery):
    """Opens a peer's web port, and returns a function that makes a request to it."""

    async def run(site, task_status):
        with closing(await bind("127.0.0.1:0")) as bound:
            task_status.started(f"http://127.0.0.1:{bound.getsockname()[1]}{site.page_path}")
            await server.serve(bound, site.handle, None)

    async def serve(name, *arguments):
        site = Website(grid.peers[name], Home.load(SystemDisk(), grid.home(name)), *arguments)
        url = await nursery.start(run, site)

        async def get(path, method="GET"):
            return await trio.to_thread.run_sync(fetch, url, path, method)

        get.page_path = site.page_path
        return get

    return serve


@pytest.fixture
def uncached(monkeypatch):
    monkeypatch.setattr(snapshot, "fresh_seconds", lambda _: 0)
    monkeypatch.setattr(distant, "ROUND_SECONDS", 0)
    monkeypatch.setattr(distant, "REST_SECONDS", 0)


def intercept(peer, kind, before):
    """Run `before` ahead of each such request from the home's owner."""
    routes = peer.switchboard.control_routes
    dispatch = routes.dispatch

    async def intercepted(call, incoming):
        if call.method == kind.__name__:
            await before()
        return await dispatch(call, incoming)

    routes.dispatch = intercepted


async def overview(get, condition=lambda clusters: True):
    with trio.fail_after(60):
        while True:
            if view := (await get("status.json")).json:
                clusters = {cluster["name"]: cluster for cluster in view["clusters"]}
                if condition(clusters):
                    return view, clusters
            await trio.sleep(0.1)


async def test_only_the_whole_link_opens_the_page_and_nothing_can_be_changed(grid, serve):
    await grid.up("complete:2")
    get, other = await serve("p1"), await serve("p2")
    token = get.page_path.strip("/")
    assert re.fullmatch("[0-9a-f]{32}", token)
    assert (await serve("p1")).page_path == get.page_path
    expected = {
        "": 200,
        "main.js": 200,
        "style.css": 200,
        "/": 200,
        "/metrics": 200,
        f"/{token}": 308,
        "/status.json": 404,
        "/explain.json?address=bucket/key": 404,
        f"{other.page_path}status.json": 404,
        f"/{token[:-1]}/": 404,
        f"/{token}0/": 404,
        "/%ff%00/": 404,
        "__init__.py": 404,
        "../site.py": 404,
    }
    for path, status in expected.items():
        response, head = await get(path), await get(path, "HEAD")
        assert (response.status, head.status, head.body) == (status, status, b""), path
        assert {name: response.headers[name] for name in GUARDS} == GUARDS
        policy = response.headers["content-security-policy"]
        assert policy.startswith("default-src 'none'")
        assert "unsafe" not in policy
        assert token.encode() not in response.body
    assert b"p2pstore status" in (await get("/")).body
    assert (await get(f"/{token}")).headers["location"] == f"{token}/"
    for method in ("POST", "PUT", "DELETE", "OPTIONS"):
        response = await get("status.json", method)
        assert (response.status, response.headers["allow"]) == (405, "GET, HEAD")


async def test_metrics_and_the_health_check_follow_damage_and_name_no_data(grid, serve, uncached):
    await grid.up("complete:3")
    await grid["p1"].set_lending(lend="1GB")
    get = await serve("p1", Counter({("GetObject", 200): 3, ("GetObject", 404): 1}))
    assert "p2pstore_overhead_ratio" not in (await get("/metrics")).samples
    await grid["p1"].put("payroll/salaries", bytes(40_000))
    whole = await get("/healthz?require=whole")
    assert (whole.status, whole.json["state"]) == (200, "whole")
    metrics = await get("/metrics")
    samples, status = metrics.samples, await grid["p1"].status()
    assert samples["p2pstore_protection_whole"] == 1
    assert samples["p2pstore_overhead_ratio"] == status.overhead
    assert samples["p2pstore_piece_bytes"] == status.usage.piece_bytes
    assert samples["p2pstore_s3_requests_total", "404", "GetObject"] == 1
    assert samples["p2pstore_sent_bytes_total"] > 0
    assert samples["process_resident_memory_bytes"] > 2**20
    exported = {key if isinstance(key, str) else key[0] for key in samples}
    exported |= {"p2pstore_disk_used_bytes", "p2pstore_disk_free_bytes"}  # Only of a pool.
    assert exported == {*re.findall(r"(?m)^\| `((?:p2pstore|process)_\w+)`", DOCS.read_text())}
    assert {*re.findall(r"p2pstore_\w+", DOCS.read_text())} <= exported

    await grid.unplug("p1", [4])
    await grid.stop("p3")
    strict, plain = await get("/healthz?require=whole"), await get("/healthz")
    assert (strict.status, plain.status, plain.json["state"]) == (503, 200, "degraded")
    metrics = await get("/metrics")
    expected = {
        "p2pstore_protection_whole": 0,
        ("p2pstore_protection_margin_members", "alone"): 1,
        ("p2pstore_protection_configured_members", "alone"): 2,
        ("p2pstore_members", "missing"): 1,
        ("p2pstore_member_ok", "4"): 0,
        ("p2pstore_peers", "dead"): 1,
        ("p2pstore_helper_up", "p2"): 1,
        ("p2pstore_helper_up", "p3"): 0,
    }
    assert {key: metrics.samples[key] for key in expected} == expected
    for secret in ("payroll", "salaries", str(grid.folder), get.page_path.strip("/")):
        assert secret.encode() not in metrics.body + plain.body + strict.body
    assert (await get("/healthz?require=hole")).status == 400


async def test_a_pool_is_counted_in_disks_and_its_room_is_in_the_metrics(grid, serve, uncached):
    await grid.up("complete:2", k=4, r=4, delta=2, disks=4)
    await grid["p1"].set_lending(lend="100kB")
    await grid["p2"].put("bucket/key", bytes(90_000))
    get = await serve("p1")
    samples, status = (await get("/metrics")).samples, await grid["p1"].status()
    assert 90_000 < samples["p2pstore_lent_bytes"] == status.capacity.lent_bytes
    assert samples["p2pstore_lendable_bytes"] == pytest.approx(10_000, abs=1000)
    assert (samples["p2pstore_warnings"], samples["p2pstore_protection_whole"]) == (1, 1)
    assert sum(samples["p2pstore_disk_used_bytes", str(disk)] for disk in range(4)) > 90_000
    assert samples["p2pstore_helper_margin_members", "p2"] == 1
    theirs = (await (await serve("p2"))("/metrics")).samples
    assert theirs["p2pstore_capacity_site_free_bytes", "p1"] == 0

    await grid.unplug("p1", [0])
    samples = (await get("/metrics")).samples
    assert samples["p2pstore_protection_margin_members", "alone"] == 0
    assert samples["p2pstore_protection_configured_members", "alone"] == 1


async def test_a_neighbors_repair_and_failing_disk_are_seen(grid, serve, uncached):
    await grid.up("complete:2")
    await grid["p2"].put("bucket/key", bytes(40_000))
    repairer, allowed = grid.peers["p2"].cluster.repairer, trio.Event()
    repair = repairer.repair

    async def held(*arguments):
        await allowed.wait()
        return await repair(*arguments)

    repairer.repair = held
    grid.erase("p2", [0])
    await grid["p2"].replace_member(0, wait=False)
    get, own = await serve("p1"), await serve("p2")
    await overview(get, lambda c: c["p2"]["repairs"] and c["p2"]["members"][0] == "rebuilding")
    assert (await own("/metrics")).samples["p2pstore_owed_repairs"] > 0
    allowed.set()
    await overview(get, lambda c: c["p2"]["members"] == ["ok"] * 6)
    assert (await own("/metrics")).samples["p2pstore_rebuilt_shards_total"] > 0

    grid.disks["p2"].fail(errno.EROFS, lambda _, path: path.is_relative_to(grid.member("p2", 5)))
    await grid["p2"].put("bucket/other", bytes(40_000))
    await overview(get, lambda c: c["p2"]["members"] == ["ok"] * 5 + ["unwritable"])


async def test_many_requests_share_one_status(grid, serve, monkeypatch):
    monkeypatch.setattr(snapshot, "FRESH_SECONDS", 3600)
    await grid.up("complete:2")
    taken = []

    async def count():
        taken.append(1)

    intercept(grid.peers["p1"], GetStatus, count)
    get = await serve("p1")
    for _ in range(2):
        await tasks.gather(get, ["/metrics", "/healthz", "status.json"] * 4)
    assert len(taken) == 1


async def test_a_slow_status_holds_up_no_probe_and_is_kept_for_the_next(grid, serve, uncached):
    await grid.up("complete:1")
    turns = trio.Semaphore(0)
    intercept(grid.peers["p1"], GetStatus, turns.acquire)
    get = await serve("p1")
    head, probe = await get("/healthz", "HEAD"), await get("/healthz")
    assert (head.status, head.headers["connection"]) == (200, "close")
    assert probe.json == {"state": "unknown"}
    assert (await get("status.json")).status == 202
    assert turns.statistics().tasks_waiting == 1
    turns.release()
    with trio.fail_after(60):
        while (await get("/healthz")).json["state"] == "unknown":
            pass
    assert (await get("/healthz")).json["state"] == "whole"


async def test_a_peer_that_cannot_tell_its_status_is_not_healthy(grid, serve):
    await grid.up("complete:1")

    async def fail():
        raise UnreachableError("the reason, which may name a path")

    intercept(grid.peers["p1"], GetStatus, fail)
    get = await serve("p1")
    metrics, health, page = [await get(path) for path in ("/metrics", "/healthz", "status.json")]
    assert (metrics.status, health.status, page.status) == (503, 503, 503)
    assert b"the reason" in page.body
    assert b"the reason" not in metrics.body + health.body


async def test_only_the_page_asks_distant_peers_for_their_members(grid, serve, uncached):
    await grid.up("grid:4x1")
    links, asked = grid.peers["p1"].mesh.links, set()
    call = links.call

    async def noted(peer, request, *payload):
        if isinstance(request, GetHealth):
            asked.add(peer)
        return await call(peer, request, *payload)

    links.call = noted
    await grid.unplug("p4", [1])
    get = await serve("p1")
    await get("/metrics")
    assert asked == {grid.id("p2"), grid.id("p3")}
    view, clusters = await overview(get, lambda clusters: clusters["p4"]["members"])
    assert clusters["p4"]["members"] == ["ok", "missing", "ok", "ok", "ok", "ok"]
    assert (clusters["p4"]["margin"], len(view["links"])) == (1, 3)
    await grid.stop("p4")
    await overview(get, lambda clusters: not clusters["p4"]["members"])


async def test_the_link_and_the_page_outlast_a_split(grid, serve, uncached):
    await grid.up("complete:2", k=4, r=6, delta=2)
    get = await serve("p1")
    await overview(get)
    await grid.split("p1", "half")
    _, clusters = await overview(get, lambda c: "half" in c and c["half"]["members"])
    assert len(clusters["p1"]["members"]) + len(clusters["half"]["members"]) == 10
    assert (await serve("p1")).page_path == get.page_path


async def test_a_large_network_is_cut_to_the_nearest_peers(grid, serve):
    await grid.up("grid:3x1")
    directory = grid.peers["p1"].mesh.directory
    for number in range(snapshot.MAX_DRAWN):
        peer, name = f"{number:016x}", f"far{number}" if number else "p2"
        # With no address, it is never dialled.
        record = codec.replace(directory.own, id=peer, name=name, address="", agreements=())
        directory.merge([sign(Identity(grid.secret, peer, bytes(32)), record)])
    get = await serve("p1")
    view, _ = await overview(get)
    assert (view["peers"], len(view["clusters"])) == (snapshot.MAX_DRAWN + 3, snapshot.MAX_DRAWN)
    assert [cluster["name"] for cluster in view["clusters"][:3]] == ["p1", "p2", "p3"]
    assert (await get("/metrics")).samples["p2pstore_helper_up", f"p2 at {grid.address('p2')}"]


async def test_explaining_tells_bad_addresses_apart_and_is_bounded(grid, serve):
    await grid.up("complete:1")
    key = "a+b &c=%41#é"
    await grid["p1"].put(f"bucket/{key}", b"x")
    get = await serve("p1")
    path = f"explain.json?address={quote(f'p1:bucket/{key}')}"
    assert (await get(path)).json["graph"]["peer"] == "p1"
    refusals = {"": 400, "bucket": 400, "bucket/%ff": 400, "%ff:b/k": 400, "bucket/x": 404}
    for address, status in {
        **refusals,
        "nobody:bucket/x": 404,
        "bucket/" + "k" * 1025: 400,
    }.items():
        response = await get(f"explain.json?address={address}")
        assert (response.status, bool(response.json["error"])) == (status, True), address

    allowed = trio.Event()
    intercept(grid.peers["p1"], Explain, allowed.wait)
    async with trio.open_nursery() as waiting:
        for _ in range(2):
            waiting.start_soon(get, path)
        await until(lambda: allowed.statistics().tasks_waiting == 2)
        assert (await get(path)).status == 429
        allowed.set()
    assert (await get(path)).status == 200
