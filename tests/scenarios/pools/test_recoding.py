"""A site changes its code while it serves."""

from contextlib import suppress

import pytest
import trio

from p2pstore import InvalidError, P2PStoreError, RefusedError
from p2pstore.daemon import recovery
from p2pstore.membership.restore.from_kit import RestoreOptions
from tests.scenarios.losses.support import become_well, snapshot, survives_loss_of, swap
from tests.scenarios.pools.support import check_whole, count_calls, up
from tests.support import content


async def code_of(grid, name="p1"):
    status = await grid[name].status()
    return status.k, status.r, status.delta


async def widths(grid, name="p1"):
    """How many blocks each of a cluster's pieces has."""
    return {len(piece.rows) for piece in grid.peers[name].cluster.index.own_pieces(0, 1000)}


async def test_one_disk_becomes_four_under_writes_and_then_survives_one(grid):
    stored = await up(grid, 1, objects=4, r=1)
    for index in (1, 2, 3):
        await grid["p1"].add_disk(grid.member("p1", index), wait=index == 3)
    assert (await grid["p1"].status()).tolerance == (0, 4)

    async def write():
        for number in range(9):
            address = f"p{number % 3 + 1}:bucket/during-{number}"
            stored[address] = content(address, 40_000)
            await grid[address[:2]].put(address, stored[address])

    async with trio.open_nursery() as nursery:
        nursery.start_soon(write)
        await grid["p1"].recode(r=2)
    await check_whole(grid, stored)
    assert (await code_of(grid), (await grid["p1"].status()).tolerance) == ((2, 2, 1), (1, 4))
    await grid.unplug("p1", [2])
    calls = count_calls(grid, "p1")
    own = {address[3:]: data for address, data in stored.items() if address.startswith("p1")}
    assert await grid.read("p1", own) == own
    assert "Combine" not in calls
    await survives_loss_of(grid, "p1", stored)


@pytest.mark.parametrize("lost", ["p1", "p2"])
async def test_pieces_from_before_k_was_raised_are_read_mended_and_restored(
    grid, lost, monkeypatch
):
    monkeypatch.setattr("p2pstore.objects.reclaim.compactor.Compactor.compact", nothing)
    stored = await up(grid, 6, objects=2, r=3, delta=2)
    await grid["p1"].recode(k=4)
    stored["p1:bucket/new"] = content("new", 100_000)
    await grid["p1"].put("bucket/new", stored["p1:bucket/new"])
    await check_whole(grid, stored)
    assert await widths(grid) == {2, 4}
    grid.erase("p1", [0])
    await grid["p1"].replace_member()
    await check_whole(grid, stored)
    await survives_loss_of(grid, lost, stored)
    await grid.restore(lost, disks=[grid.member(lost, 0)])
    await check_whole(grid, stored)


async def nothing(*_, **__):
    pass


async def test_compaction_brings_old_pieces_to_the_new_k_and_then_it_can_split(grid):
    stored = await up(grid, 2, objects=4, r=4, delta=2)
    await grid["p1"].recode(k=4)
    await grid.sync()
    await grid["p1"].compact()
    await check_whole(grid, stored)
    assert await widths(grid) == {4}
    await grid.split("p1", "half")
    await check_whole(grid, stored)
    with pytest.raises(RefusedError, match="through a split"):
        await grid["p1"].recode(r=3)


async def test_a_higher_delta_lets_the_neighbors_raise_their_k(grid):
    stored = await up(grid, 1, objects=2)
    with pytest.raises(RefusedError, match="deltas add up to 2"):
        await grid["p1"].recode(k=3)
    await grid["p2"].recode(r=3, delta=2)
    with trio.fail_after(30):
        while (await grid["p1"].status()).hierarchy != (1, 5):
            await trio.sleep(0.05)
    await check_whole(grid, stored)
    folds = [*grid.manifests("p2")]
    assert {len(fold.slots) for manifest in folds for fold in manifest.folds} == {2}
    await grid["p1"].recode(k=3)
    await grid["p1"].compact()
    await check_whole(grid, stored)
    await survives_loss_of(grid, "p1", stored)


async def test_members_become_a_pool_for_it_unless_it_is_refused(grid):
    stored = await up(grid, 0, objects=1)
    for wrong in ({"k": 1}, {"delta": 0}, {"r": 0}, {"r": 254}):
        with pytest.raises(InvalidError):
            await grid["p1"].recode(**wrong)
    await grid["p1"].recode(k=2)
    assert not (await grid["p1"].status()).pool
    await grid["p1"].recode(r=3)
    await grid["p1"].recode(r=1)
    assert await code_of(grid) == (2, 1, 1)
    await check_whole(grid, stored)
    assert not [*grid.home("p1").glob("disks/*/rows")]
    await survives_loss_of(grid, "p2", stored)


async def test_it_is_refused_without_room_for_both_codes(grid):
    await up(grid, 1, objects=4, r=1)
    grid.disks["p1"].sizes = {"0": 900_000}
    with pytest.raises(RefusedError, match="`disk add` another first"):
        await grid["p1"].recode(r=2)


@pytest.mark.parametrize("changes", [1, 6, 20, 31, 33, 34, 35, 36, 38, 44])
async def test_a_crash_leaves_one_code_or_the_other(grid, changes):
    stored = await up(grid, 1, objects=1, r=1)
    grid.disks["p1"].stop_after(changes)
    with suppress(P2PStoreError):
        await grid["p1"].recode(r=2)
    await grid.restart("p1")
    assert await code_of(grid) in ((2, 1, 1), (2, 2, 1))
    await check_whole(grid, stored)


async def test_a_backup_from_before_cannot_be_served_and_a_kit_knows_the_new_code(grid):
    stored = await up(grid, 2, objects=1, r=1)
    kit = recovery.make_kit(grid.home("p1"))
    snapshot(grid, "p1")
    await grid["p1"].recode(r=2)
    await become_well(grid)
    await grid.stop("p1")
    swap(grid, "p1")
    with pytest.raises(P2PStoreError, match="from before p1 changed its code"):
        await grid.start("p1")
    old, new = ([*map(str, grid.home(n).glob("disks/*"))] for n in ("p1", "p1-snapshot"))
    with pytest.raises(RefusedError, match="changed its code since"):
        await recovery.restore(grid.home("again"), kit, "p1", RestoreOptions(old))
    await recovery.restore(grid.home("again"), kit, "p1", RestoreOptions(new))
    await grid.start("again")
    assert await code_of(grid, "again") == (2, 2, 1)
    assert await grid.read("again", stored) == stored
