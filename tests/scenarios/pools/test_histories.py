"""A pool through restores, backups and changes of membership."""

import shutil

import pytest

from p2pstore import P2PStoreError, RefusedError
from p2pstore.daemon import recovery
from p2pstore.membership.restore.from_kit import RestoreOptions
from tests.scenarios.losses.support import problems, snapshot, survives_loss_of, swap
from tests.scenarios.pools.support import check_whole, count_calls, states, up
from tests.support import content


async def change_disks(grid, stored):
    await grid["p1"].add_disk(grid.member("p1", 9), wait=True)
    await grid["p1"].remove_disk(grid.member("p1", 0))
    stored["p1:bucket/later"] = content("later", 60_000)
    await grid["p1"].put("bucket/later", stored["p1:bucket/later"])
    await grid.sync()


async def test_a_lost_site_comes_back_on_another_number_of_disks(grid):
    stored = await up(grid, 4)
    await grid.destroy("p1")
    await grid.restore("p1", disks=[grid.member("p1", index) for index in range(2)])
    await check_whole(grid, stored)
    await survives_loss_of(grid, "p2", stored)


@pytest.mark.parametrize("source", ["kit", "token"])
async def test_the_disks_alone_say_where_every_band_is(grid, source):
    stored = await up(grid, 4)
    await change_disks(grid, stored)
    kit = recovery.make_kit(grid.home("p1"))
    await grid.stop("p1")
    (grid.home("p1") / "disks").rename(saved := grid.folder / "saved")
    shutil.rmtree(grid.home("p1"))
    grid.home("p1").mkdir()
    saved.rename(grid.home("p1") / "disks")
    disks, before = [str(grid.member("p1", index)) for index in (9, 3, 2, 1)], grid.digests("p1")
    if source == "kit":
        await recovery.restore(grid.home("p1"), kit, "p1", RestoreOptions(disks))
        await grid.start("p1")
    else:
        await grid.restore("p1", members=disks)
    await check_whole(grid, stored)
    assert grid.digests("p1") == before


@pytest.mark.parametrize("part", ["home", "disks"])
async def test_a_backup_from_before_a_change_of_disks_catches_up(grid, part):
    stored = await up(grid, 4)
    snapshot(grid, "p1")
    await change_disks(grid, stored)
    await grid.stop("p1")
    swap(grid, "p1", lambda name: (name == "disks") == (part == "disks"))
    await grid.start("p1")
    assert await problems(grid, "p1")
    await grid["p1"].add_disk(grid.member("p1", 9 if part == "home" else 0))
    await check_whole(grid, stored)


async def test_a_disk_from_before_it_got_its_bands_does_not_vouch_for_them(grid):
    stored = await up(grid, 1)
    await grid["p1"].add_disk(grid.member("p1", 1), wait=True)
    shutil.copytree(grid.member("p1", 1), backup := grid.folder / "backup")
    await grid["p1"].remove_disk(grid.member("p1", 0))
    for name in [*grid.peers]:
        await grid.stop(name)
    shutil.rmtree(grid.member("p1", 1))
    backup.rename(grid.member("p1", 1))
    shutil.rmtree(grid.home("p1") / "index")
    await grid.start("p1")
    assert await states(grid) == {"1": "rebuilding"}
    for name in ("p2", "p3"):
        await grid.start(name)
    await check_whole(grid, stored)


@pytest.mark.parametrize("code", [(4, 4, 2), (2, 2, 2)], ids=str)
async def test_a_pool_splits_onto_disks_of_each_half(grid, code):
    stored = await up(grid, 1, objects=3, **dict(zip(("k", "r", "delta"), code, strict=True)))
    with pytest.raises(RefusedError, match="each half needs a disk"):
        await grid.split("p1", "half")
    for index in (1, 2):
        await grid["p1"].add_disk(grid.member("p1", index))
    await grid.split("p1", "half", disks=[grid.member("p1", 0)])
    assert (await states(grid), await states(grid, "half")) == ({"1": "ok", "2": "ok"}, {"0": "ok"})
    await check_whole(grid, stored)
    await grid["half"].add_disk(grid.member("half", 1), wait=True)
    await grid.restart("p1", without_index=True)
    await check_whole(grid, stored)
    await survives_loss_of(grid, "half", stored)


async def test_members_that_have_split_become_a_pool(grid):
    stored = await up(grid, 0, objects=3, k=4, r=4, delta=2)
    await grid.split("p1", "half")
    await grid["half"].add_disk(grid.member("half", 9), wait=True)
    await grid["half"].remove_disk(grid.member("half", 0))
    assert grid.peers["half"].cluster.upkeep.mended == 0
    await check_whole(grid, stored)


async def test_a_pool_that_leaves_is_emptied(grid):
    stored = await up(grid, 2, objects=1)
    await grid.leave("p1", "p2")
    assert [*(grid.home("p1") / "disks").glob("*/*")] == []
    assert await grid.read("p3", stored) == stored


async def test_one_disk_sites_read_locally_and_come_back(grid):
    stored = await up(grid, 1, objects=0, r=1)
    calls = count_calls(grid, "p1")
    assert await grid["p1"].get("bucket/50000") == stored["p1:bucket/50000"]
    assert not {"Survey", "Combine"} & {*calls}
    grid.erase("p1", [0])
    with pytest.raises(P2PStoreError):
        await grid["p1"].put("bucket/key", b"value")
    assert await grid.read("p1", stored) == stored
    assert (await grid["p1"].replace_member()).members == (0,)
    await check_whole(grid, stored)
