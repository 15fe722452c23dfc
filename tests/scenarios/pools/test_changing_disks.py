"""Disks come and go while a pool serves."""

import errno
import shutil
from contextlib import suppress

import pytest
import trio

from p2pstore import NotFoundError, P2PStoreError, RefusedError
from p2pstore.disks import marker
from p2pstore.model import envelope
from tests.scenarios.losses.support import problems, survives_loss_of
from tests.scenarios.pools.support import check_whole, count_calls, slots_by_row, states, up
from tests.support import content
from tests.support.grid import until

MOVES_DATA = {"SetFold", "Combine", "GetCross"}


async def test_a_row_is_on_as_many_disks_as_there_are_and_parity_rotates(grid):
    stored = await up(grid, 5)
    for disk in range(5):
        held = slots_by_row(grid, "p1", disk).values()
        assert {len(slots) for slots in held} == {1}
        assert {slots[0] >= 2 for slots in held} == {False, True}
    status = await grid["p1"].status()
    assert (status.tolerance, status.protection.alone, status.problems) == ((1, 5), 1, ())
    grid.check_parity()
    await survives_loss_of(grid, "p1", stored)


async def test_promises_count_disks_where_slots_share_one(grid):
    stored = await up(grid, 3, k=2, r=4, delta=1)
    status = await grid["p1"].status()
    assert (status.hierarchy, status.tolerance, status.protection.alone) == ((3, 6), (1, 3), 1)
    await grid.unplug("p1", [0])
    status = await grid["p1"].status()
    assert (status.tolerance, status.protection.alone) == ((0, 2), 0)
    calls = count_calls(grid, "p1")
    own = {address: data for address, data in stored.items() if address.startswith("p1")}
    assert await grid.read("p1", own) == own
    assert not MOVES_DATA & {*calls}


async def test_a_disk_is_swapped_under_writes_and_the_neighbors_take_no_part(grid):
    stored = await up(grid, 4)

    async def write():
        for number in range(12):
            stored[address := f"p2:bucket/{number % 9}"] = content((number, "new"), 60_000)
            await grid["p2"].put(address, stored[address])

    calls = count_calls(grid, "p1")
    async with trio.open_nursery() as nursery:
        nursery.start_soon(write)
        await grid["p1"].add_disk(grid.member("p1", 4), wait=True)
        assert grid.shard_files("p1", 4)
        await grid["p1"].remove_disk(grid.member("p1", 0))
    assert not MOVES_DATA & {*calls}
    assert grid.peers["p1"].cluster.upkeep.mended == 0
    assert [*grid.member("p1", 0).iterdir()] == []
    assert await states(grid) == dict.fromkeys("1234", "ok")
    await grid.restart("p1", without_index=True)
    await check_whole(grid, stored)


@pytest.mark.parametrize("changes", [1, 2, 5, 9, 14, 20, 27, 35, 44, 54])
async def test_a_crash_anywhere_in_a_removal_loses_nothing_and_it_goes_on(grid, changes):
    stored = await up(grid, 5, objects=2)
    stopped = grid.disks["p1"].stop_after(changes)
    with suppress(P2PStoreError):
        await grid["p1"].remove_disk(grid.member("p1", 0), timeout=0.3)
    assert stopped()
    await grid.restart("p1")
    assert await grid.read("p1", stored) == stored
    if "0" in await states(grid):
        await grid["p1"].remove_disk(grid.member("p1", 0))
    assert grid.peers["p1"].cluster.upkeep.mended == 0
    await check_whole(grid, stored)


async def test_a_dead_disk_is_rebuilt_on_the_others_and_its_return_does_no_harm(grid):
    stored = await up(grid, 5)
    await grid.unplug("p1", [2])
    assert "will be rebuilt on the other disks in 10 minutes" in (await problems(grid, "p1"))[-1]
    for number in range(4):
        del stored[f"p1:bucket/more-{number}"]
        await grid["p1"].delete(f"bucket/more-{number}")
    await check_whole(grid, stored)
    status = await grid["p1"].status()
    assert status.tolerance == (1, 4)
    assert "has no band now" in status.warnings[0]
    await grid.plug("p1", [2])
    await grid["p1"].add_disk(grid.member("p1", 2), wait=True)
    await check_whole(grid, stored)
    assert grid.shard_files("p1", 2)
    assert len(await grid.keys("p1", "bucket/more")) == 4


async def test_a_dead_disk_that_cannot_be_spared_waits_for_a_new_one(grid):
    stored = await up(grid, 4)
    grid.erase("p1", [1])
    await grid.sync()
    assert "`disk add` another" in (await problems(grid, "p1"))[-1]
    with pytest.raises(RefusedError, match="would survive 0 of its disks alone"):
        await grid["p1"].remove_disk(grid.member("p1", 1))
    await grid["p1"].add_disk(grid.member("p1", "new"))
    await grid["p1"].remove_disk(grid.member("p1", 1))
    assert await states(grid) == dict.fromkeys(["0", "2", "3", "new"], "ok")
    await check_whole(grid, stored)


async def test_an_old_disk_brings_back_what_only_it_had(grid):
    stored = await up(grid, 1, r=1)
    for name in ("p2", "p3"):
        await grid.stop(name)
    stored["p1:bucket/alone"] = content("alone", 20_000)
    await grid["p1"].put("bucket/alone", stored["p1:bucket/alone"])
    await grid.unplug("p1", [0])
    for name in ("p2", "p3"):
        await grid.start(name)
    await grid["p1"].add_disk(grid.member("p1", 1))
    with pytest.raises(RefusedError, match="more may turn up"):
        await grid["p1"].give_up(confirm=True)
    await grid.plug("p1", [0])
    await check_whole(grid, stored)


async def test_a_full_disk_sheds_its_bands_and_stops_nothing(grid):
    stored = await up(grid, 5)
    grid.disks["p1"].sizes = dict.fromkeys("01234", 10**10) | {"3": 1000}
    for name in grid.peers:
        for number in range(6):
            stored[address := f"{name}:bucket/late-{number}"] = content((name, number), 60_000)
            await grid[name].put(address, stored[address])
    await check_whole(grid, stored)
    await until(lambda: not grid.shard_files("p1", 3))
    assert (await states(grid))["3"] == "full"


async def test_a_disk_that_turns_read_only_is_emptied_and_can_be_removed(grid):
    stored = await up(grid, 5)
    sick = grid.member("p1", 0)
    grid.disks["p1"].fail(errno.EROFS, lambda _, path: path.is_relative_to(sick))
    await grid["p1"].remove_disk(sick)
    shutil.rmtree(sick)
    assert grid.peers["p1"].cluster.upkeep.mended == 0
    await check_whole(grid, stored)


async def test_a_rotten_shard_is_not_copied_but_rebuilt(grid):
    stored = await up(grid, 5)
    path = grid.shard_files("p1", 0)[0]
    path.write_bytes(path.read_bytes()[:-1] + bytes([path.read_bytes()[-1] ^ 1]))
    await grid["p1"].remove_disk(grid.member("p1", 0))
    assert grid.peers["p1"].cluster.upkeep.mended == 1
    await check_whole(grid, stored)


async def test_mistakes_are_refused_and_change_nothing(grid):
    await up(grid, 4, objects=0)
    shutil.copytree(grid.member("p1", 0), copy := grid.folder / "copy")
    (link := grid.folder / "link").symlink_to(grid.member("p1", 1))
    (file := grid.folder / "file").write_text("mine")
    config = (grid.home("p1") / "config.toml").read_text()
    for place, why in (
        (grid.member("p2", 0), "another cluster's disk"),
        (copy, "a copy of"),
        (link, "listed under another path"),
        (file, "cannot add"),
        ("tcp://127.0.0.1:1", "disk invite"),
        ("tcp://", "HOST:PORT"),
        ("", "needs a path"),
    ):
        with pytest.raises(P2PStoreError, match=why):
            await grid["p1"].add_disk(place)
    with pytest.raises(NotFoundError, match="not one of its disks"):
        await grid["p1"].remove_disk(copy)
    with pytest.raises(RefusedError, match="--force"):
        await grid["p1"].remove_disk(grid.member("p1", 0))
    grid.disks["p1"].sizes = dict.fromkeys("0123", 35_000)
    with pytest.raises(RefusedError, match="too little room"):
        await grid["p1"].remove_disk(grid.member("p1", 0), force=True, timeout=5)
    assert (grid.home("p1") / "config.toml").read_text() == config


async def test_members_become_a_pool_in_place_and_older_releases_are_shut_out(grid):
    stored = await up(grid, 0)
    with pytest.raises(RefusedError, match="another cluster's disk"):
        await grid["p1"].add_disk(grid.member("p2", 0))
    assert not (await grid["p1"].status()).pool
    before = grid.digests("p1")
    await grid["p1"].make_pool()
    await check_whole(grid, stored)
    assert grid.digests("p1") == before
    assert (await grid["p1"].status()).tolerance == (1, 4)
    packed = (grid.member("p1", 0) / marker.FILE_NAME).read_bytes()
    with pytest.raises(P2PStoreError, match="it has format 2"):
        envelope.unwrap(marker.MAGIC, packed, marker.Marker)
    await grid["p2"].add_disk(grid.member("p2", 4), wait=True)
    await grid["p2"].remove_disk(grid.member("p2", 3))
    await check_whole(grid, stored)
    await survives_loss_of(grid, "p1", stored)
