import errno
import shutil

import pytest

from p2pstore import NotFoundError, RefusedError
from tests.support.grid import until


async def test_a_restored_peer_serves_reads_before_it_is_rebuilt_and_then_protects_others(grid):
    await grid.up()
    stored = await grid.fill([1, 5000])
    await grid["p1"].delete("bucket/1")
    del stored["p1:bucket/1"]
    agreements = {*grid.peers["p1"].mesh.agreements.all}
    with pytest.raises(RefusedError, match="still answers"):
        await grid.restore("p2", home="elsewhere")
    await grid.destroy("p1")
    await grid.restore("p1", start=False)
    grid.disks["p1"].fail(errno.ENOSPC, lambda _, path: "rows" in path.parts)
    peer = await grid.start("p1")
    assert {*peer.mesh.agreements.all} == agreements
    assert await grid.read("p1", stored) == stored
    assert grid.shard_files("p1") == []

    grid.disks["p1"].heal()
    await grid.sync()
    await grid.sync()
    grid.check_parity()
    with pytest.raises(NotFoundError):
        await grid["p1"].get("bucket/1")
    stored["p1:bucket/5000"] = b"newer"
    await grid["p1"].put("bucket/5000", b"newer")
    await grid.destroy("p2")
    assert await grid.read("p1", stored) == stored


async def test_the_old_daemon_is_fenced_off(grid):
    await grid.up()
    stored = await grid.fill([5000])
    await grid.stop("p1")
    grid.home("p1").rename(grid.home("old"))
    await grid.restore("p1")
    for _ in range(2):
        with pytest.raises(RefusedError, match="p1 has been restored at"):
            await grid.start("old")
    assert await grid.read("p2", stored) == stored


async def test_an_old_daemon_that_missed_the_news_acknowledges_nothing(grid):
    await grid.up()
    await grid.stop("p1")
    grid.home("p1").rename(grid.home("old"))
    await grid.restore("p1")
    for name in list(grid.peers):
        await grid.stop(name)
    old = await grid.start("old")
    old.mesh.directory.merge = lambda _: None
    await grid.start("p2")
    with pytest.raises(RefusedError, match="restored elsewhere"):
        await grid["old"].put("bucket/key", b"x")
    assert grid.shard_files("p2") == []


async def test_members_that_outlived_the_home_are_kept(grid):
    await grid.up()
    stored = await grid.fill([60_000])
    await grid.stop("p1")
    disks = (grid.home("p1") / "disks").rename(grid.folder / "mounts")
    shutil.rmtree(grid.home("p1"))
    shutil.rmtree(disks / "1")
    before = {path: path.stat().st_ino for path in disks.glob("0/rows/*/*")}
    await grid.restore("p1", members=[str(disks / str(i)) for i in range(6)])
    await grid.sync()
    assert before == {path: path.stat().st_ino for path in disks.glob("0/rows/*/*")} != {}
    assert (await grid["p1"].status()).problems == ()
    assert await grid.read("p1", stored) == stored


async def test_an_agreement_that_only_the_neighbor_remembers_is_taken_up_again(grid):
    await grid.up()
    await grid.fill([5000])
    peer = grid.peers["p1"]
    agreement = peer.mesh.agreements.get(grid.id("p2"))
    await peer.mesh.agreements.remove(grid.id("p2"))
    peer.parts.reviewer.prompt(grid.id("p2"))
    await until(lambda: peer.mesh.agreements.get(grid.id("p2")))
    assert peer.mesh.agreements.get(grid.id("p2")).gives == agreement.gives


async def test_a_connection_to_a_daemon_that_has_been_replaced_is_dropped(grid):
    await grid.up("complete:2")
    mesh, other = grid.peers["p1"].mesh, grid.id("p2")
    assert await mesh.gossip.answers(other)
    mesh.directory.admits(other, 1)
    assert not await mesh.gossip.answers(other)
    assert (await grid["p1"].put("bucket/key", b"x")).unprotected
