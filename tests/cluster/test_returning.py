"""Members that go out of sight, fail for a moment, or come back with old contents."""

import errno
import shutil
import threading
from collections import Counter

import pytest
import trio

from p2pstore import IncompleteError, P2PStoreError, connect
from p2pstore.code.parameters import Parameters
from p2pstore.daemon.enrol import PeerSpec
from tests.support import content
from tests.support.grid import until
from tests.support.pieces import OWNER, read, store

DATA = content("data", 10_000)
ALONE = PeerSpec("p1", Parameters(3, 3, 1), 16384)


@pytest.mark.parametrize("neighbors", [False, True])
async def test_disks_that_vanish_during_a_scan_are_not_taken_for_empty(grid, neighbors):
    index, older = grid.home("p1") / "index", grid.folder / "older-index"
    await (grid.up() if neighbors else grid.add(ALONE))
    await grid["p1"].put("bucket/before", b"x")
    await grid.sync()
    shutil.copytree(index, older)
    await grid["p1"].put("bucket/key", DATA)
    await grid.stop("p1")
    shutil.rmtree(index)
    older.rename(index)
    once = threading.Lock()

    def vanish(operation, path):
        if operation == "open" and "rows" in path.parts and once.acquire(blocking=False):
            grid.home("p1").joinpath("disks").rename(grid.folder / "away")

    grid.disks["p1"].fault = vanish
    await grid.start("p1")
    await grid.sync()
    (grid.folder / "away").rename(grid.home("p1") / "disks")
    await grid["p1"].put("bucket/after", b"x")
    await grid.sync()
    await grid.restart("p1", without_index=True)
    assert await grid["p1"].get("bucket/key") == DATA


async def test_a_scan_that_fails_is_repeated(grid):
    await grid.add(ALONE)
    await grid["p1"].put("bucket/key", DATA)
    await grid.stop("p1")

    def fault(operation, path):
        if operation == "sync" and "rows" in path.parts:
            raise OSError(errno.EIO, "EIO")

    grid.disks["p1"].fault = fault
    await grid.start("p1")
    with pytest.raises(IncompleteError):
        await grid["p1"].get("bucket/key")
    grid.disks["p1"].heal()
    with trio.fail_after(60):
        while not (await grid["p1"].explain("bucket/key")).recoverable:
            await trio.sleep(0.1)


async def test_a_parity_disk_from_an_old_backup_does_not_refill_an_emptied_row(grid):
    await grid.up()
    await store(grid, "p1", 40_000)
    shutil.copytree(grid.member("p2", 3), grid.folder / "backup")
    grid.peers["p1"].cluster.folding.retire(OWNER, range(1))
    await grid.sync()
    await grid.stop("p2")
    grid.erase("p2", [3])
    (grid.folder / "backup").rename(grid.member("p2", 3))
    await grid.start("p2")
    assert grid.shard_files() == []
    await store(grid, "p1", 40_000, segment=1)
    grid.check_parity()


async def take_turns(grid):
    """p2's only parity member goes, the two that were out return, and its index is lost."""
    await grid.stop("p2")
    await grid.unplug("p2", [3])
    await grid.plug("p2", [4, 5])
    shutil.rmtree(grid.home("p2") / "index")
    await grid.start("p2")


async def test_parity_members_that_missed_an_unfold_do_not_bring_the_fold_back(grid):
    await grid.up()
    await store(grid, "p1", 40_000)
    await grid.unplug("p2", [4, 5])
    grid.peers["p1"].cluster.folding.retire(OWNER, range(1))
    await grid.sync()
    await take_turns(grid)
    piece, data = await store(grid, "p1", 40_000, segment=1)
    await grid.plug("p2", [3])
    await grid.destroy("p1")
    assert await read(grid, "p3", piece) == data


async def test_an_unfold_waits_while_the_only_parity_that_has_the_fold_is_out_of_sight(grid):
    await grid.up()
    await grid.unplug("p2", [4, 5])
    await store(grid, "p1", 40_000)
    await take_turns(grid)
    grid.peers["p1"].cluster.folding.retire(OWNER, range(1))
    with pytest.raises(P2PStoreError, match="newest parity of row 0 is on missing members of p2"):
        await grid["p1"].sync(3)
    await grid.plug("p2", [3])
    await grid.sync()
    assert grid.shard_files() == []


async def test_a_passing_read_error_does_not_discard_a_dead_sites_folds(grid):
    await grid.up()
    await grid["p1"].put("bucket/key", DATA)
    await grid.destroy("p1")
    opened = Counter()

    def glitch(operation, path):
        if operation == "open" and path.parts[-3:] == ("rows", "0", "0"):
            opened[path] += 1
            if opened[path] == 2:  # The probe works, and the read after it fails.
                raise OSError(errno.EIO, "EIO")

    grid.disks["p2"].fault = glitch
    written = await grid["p3"].put("bucket/mine", b"x")
    assert "p2" in [item.neighbor for item in written.unprotected]
    await grid.restart("p2")
    assert await grid["p4"].get("p1:bucket/key") == DATA


@pytest.mark.threads
async def test_a_hung_disk_is_read_around_and_named_however_many_reads_meet_it(grid, monkeypatch):
    monkeypatch.setattr("p2pstore.disks.files.member.READ_SECONDS", 2.0)
    await grid.add(ALONE)
    await grid["p1"].put("bucket/key", DATA)
    released, stuck, hung = threading.Event(), [], grid.member("p1", 0)
    grid.disks["p1"].fault = lambda _, p: hung in p.parents and (stuck.append(p), released.wait())

    async def get(client):
        assert await client.get("bucket/key") == DATA

    try:
        async with connect(grid.home("p1")) as client, trio.open_nursery() as nursery:
            for _ in range(100):
                nursery.start_soon(get, client)
        assert (await grid["p1"].status()).members[0].state == "hung"
        assert len(stuck) <= 16
        await grid.stop("p1")
    finally:
        released.set()


@pytest.mark.parametrize("others", [False, True], ids=["an emptied row", "a row with folds"])
async def test_an_index_from_before_a_drop_does_not_bring_the_piece_back(grid, others):
    await grid.up()
    if others:
        await grid["p2"].put("bucket/key", content(2, 5000))
    await grid["p1"].put("bucket/key", content(1, 5000))
    (piece,) = grid.peers["p1"].cluster.index.own_pieces(0, 9)
    await grid.stop("p1")
    index, copy = grid.home("p1") / "index", grid.folder / "copy"
    shutil.copytree(index, copy)
    await grid.start("p1")
    grid.peers["p1"].cluster.folding.retire(grid.id("p1"), range(2**62))
    await until(lambda: not grid.peers["p1"].cluster.index.knows(piece.id))
    await grid.stop("p1")
    shutil.copytree(copy, index, dirs_exist_ok=True)
    assert not (await grid.start("p1")).cluster.index.knows(piece.id)


async def test_a_member_that_falters_while_a_row_is_emptied_is_tidied_afterwards(grid):
    await grid.up("complete:2")
    await grid["p1"].put("bucket/key", content(1, 20_000))
    await grid.sync()
    (shard,) = grid.shard_files("p1", 0)
    grid.disks["p1"].fail(errno.EROFS, lambda _, path: grid.member("p1", 0) in path.parents)
    await grid["p1"].delete("bucket/key")
    await until(lambda: not (grid.member("p1", 1) / "rows/0" / shard.name).exists())
    assert shard.exists()
    grid.disks["p1"].heal()
    await until(lambda: not shard.exists(), 20)
