"""What operators get wrong with a pool's disks costs no data, and hides no trouble."""

import shutil
from contextlib import suppress

import pytest

from p2pstore import P2PStoreError, RefusedError
from p2pstore.disks import marker
from tests.scenarios.pools.support import check_whole, states, up
from tests.support import content


async def put_alone(grid, stored):
    """Stores an object at p1 that reaches no neighbor, and leaves those stopped."""
    for name in ("p2", "p3"):
        await grid.stop(name)
    stored["p1:bucket/alone"] = content("alone", 20_000)
    await grid["p1"].put("bucket/alone", stored["p1:bucket/alone"])


async def put_at_p2(grid, stored):
    """Has p2 fold pieces into the rows that p1 used last."""
    for number in range(4):
        stored[address := f"p2:bucket/late-{number}"] = content(number, 30_000)
        await grid["p2"].put(address, stored[address])


async def start_neighbors(grid):
    for name in ("p2", "p3"):
        await grid.start(name)


async def test_removing_a_disk_leaves_the_operators_own_files(grid):
    await up(grid, 1, objects=0)
    (folder := grid.member("p1", 1)).mkdir()
    (folder / "p2pstore-notes").mkdir()
    own = ["p2pstore-kit.txt", "p2pstore-home.tar", "p2pstore-notes/disks.txt", "photo.jpg"]
    for name in own:
        (folder / name).write_text("mine")
    await grid["p1"].add_disk(folder, wait=True)
    await grid["p1"].remove_disk(folder)
    assert {p for p in folder.rglob("*") if p.is_file()} == {folder / name for name in own}


@pytest.mark.parametrize("removed", [False, True])
async def test_a_disk_brings_back_what_only_it_had_though_neighbors_wrote_meanwhile(grid, removed):
    stored = await up(grid, 1, objects=0, r=1)
    await put_alone(grid, stored)
    await grid.unplug("p1", [0])
    await start_neighbors(grid)
    await grid["p1"].add_disk(grid.member("p1", 1))
    if removed:
        await grid["p1"].remove_disk(grid.member("p1", 0), timeout=15)
    await put_at_p2(grid, stored)
    await grid.plug("p1", [0])
    await grid["p1"].add_disk(grid.member("p1", 0))
    await grid.sync()
    assert await grid.read("p1", stored) == stored
    await check_whole(grid, stored)


@pytest.mark.parametrize("order", [(0, 1), (1, 2), (2, 0)], ids=str)
async def test_disks_that_return_one_by_one_decode_what_only_they_had(grid, order):
    stored = await up(grid, 3, objects=0, r=1)
    await put_alone(grid, stored)
    await grid.unplug("p1", range(3))
    await start_neighbors(grid)
    for index in (3, 4, 5):
        await grid["p1"].add_disk(grid.member("p1", index))
    await put_at_p2(grid, stored)
    for index in order:
        await grid.plug("p1", [index])
        with suppress(P2PStoreError):
            await grid.peers["p1"].cluster.pooling.unseated.worker.complete_pass()
    await grid["p1"].remove_disk(grid.member("p1", 3 - sum(order)), timeout=10)
    assert await grid.read("p1", stored) == stored


async def test_a_missing_disk_is_still_awaited_when_the_others_shift_mount_points(grid):
    stored = await up(grid, 3, r=1)
    await grid.stop("p1")
    await grid.unplug("p1", [0])
    for index in (1, 2):
        grid.member("p1", index).rename(grid.member("p1", index - 1))
    await grid.start("p1")
    found = [(disk.path[-1], disk.state) for disk in await grid["p1"].disks()]
    assert found == [("0", "ok"), ("1", "ok"), ("2", "missing")]
    await grid["p1"].remove_disk(grid.member("p1", 2))
    assert await states(grid) == {"0": "ok", "1": "ok"}
    await check_whole(grid, stored)


async def test_an_old_copy_at_another_disks_mount_point_does_not_oust_the_disk(grid):
    stored = await up(grid, 2, objects=0, r=1)
    shutil.copytree(grid.member("p1", 1), backup := grid.folder / "backup")
    await put_alone(grid, stored)
    await grid.stop("p1")
    await grid.unplug("p1", [0])
    backup.rename(grid.member("p1", 0))
    await grid.start("p1")
    found = [(disk.path[-1], disk.state) for disk in await grid["p1"].disks()]
    assert found == [("0", "missing"), ("1", "ok")]


async def test_the_disk_that_a_removal_counts_on_cannot_be_removed_unforced(grid):
    await up(grid, 4, objects=0)
    async with grid.peers["p1"].cluster.pooling.balancer._moving:
        await grid["p1"].add_disk(grid.member("p1", 4))
        with pytest.raises(P2PStoreError):
            await grid["p1"].remove_disk(grid.member("p1", 0), timeout=0.2)
        with pytest.raises(RefusedError, match="would survive 0"):
            await grid["p1"].remove_disk(grid.member("p1", 4), timeout=5)


@pytest.mark.parametrize("disks", [1, 0], ids=["pool", "members"])
async def test_a_disk_whose_marker_has_rotted_is_taken_back_with_its_shards(grid, disks):
    stored = await up(grid, disks, objects=0, r=1)
    await grid["p1"].make_pool()
    await put_alone(grid, stored)
    (grid.member("p1", 0) / marker.FILE_NAME).write_bytes(b"rot")
    assert (await states(grid))["0"] == "missing"
    await grid["p1"].add_disk(grid.member("p1", 0))
    await start_neighbors(grid)
    await check_whole(grid, stored)


async def test_a_one_disk_site_mends_rot_and_torn_files_with_help(grid):
    stored = await up(grid, 1, objects=2, r=1)
    for number, path in enumerate(grid.shard_files("p1")[::2]):
        data = path.read_bytes()
        path.write_bytes(
            data[: len(data) // 2] if number % 2 else data[:-1] + bytes([data[-1] ^ 1])
        )
    assert await grid.read("p1", stored) == stored
    await grid["p1"].scrub()
    await check_whole(grid, stored)


async def test_a_long_removed_disk_brings_back_nothing_that_was_deleted(grid):
    stored = await up(grid, 1, objects=3, r=1)
    await grid.unplug("p1", [0])
    await grid["p1"].add_disk(grid.member("p1", 1))
    await grid["p1"].remove_disk(grid.member("p1", 0))
    for number in range(3):
        del stored[f"p1:bucket/more-{number}"]
        await grid["p1"].delete(f"bucket/more-{number}")
    await grid["p1"].compact()
    await grid.sync()
    grid.erase("p1", [1])
    await grid["p1"].add_disk(grid.member("p1", 1))
    await grid.sync()
    await grid.plug("p1", [0])
    await grid["p1"].add_disk(grid.member("p1", 0))
    await check_whole(grid, stored)
    assert await grid.keys("p1", "bucket/more") == []


async def test_an_old_copy_that_is_mounted_over_a_disk_is_noticed(grid):
    stored = await up(grid, 1, objects=0, r=1)
    shutil.copytree(grid.member("p1", 0), backup := grid.folder / "backup")
    stored["p1:bucket/later"] = content("later", 60_000)
    await grid["p1"].put("bucket/later", stored["p1:bucket/later"])
    await grid.sync()
    grid.erase("p1", [0])
    backup.rename(grid.member("p1", 0))
    await grid["p1"].disks()
    await check_whole(grid, stored)


async def test_another_path_to_a_listed_folder_means_that_disk(grid):
    stored = await up(grid, 2, objects=0, r=1)
    (alias := grid.folder / "alias").symlink_to(grid.home("p1") / "disks")
    grid.erase("p1", [0])
    await grid["p1"].add_disk(alias / "0")
    await grid.restart("p1")
    await check_whole(grid, stored)
    assert len(await grid["p1"].disks()) == 2
    await grid["p1"].remove_disk(alias / "1")
    assert await states(grid) == {"0": "ok"}
