"""Disks of a pool that are served by member processes."""

import pytest

from p2pstore import InvalidError
from p2pstore.daemon import enrol
from p2pstore.daemon.member_process import open_member
from tests.scenarios.pools.support import check_whole, states, up


async def test_bands_move_to_a_process_and_change_their_code_there(grid):
    stored, folder = await up(grid, 1, objects=2, r=1), grid.member("p1", "remote")
    with pytest.raises(InvalidError, match="disk invite"):
        enrol.invite_member(grid.home("p1"), 0)
    async with open_member(folder, enrol.invite_disk(grid.home("p1"))) as address:
        await grid["p1"].add_disk(f"tcp://{address}")
        await grid["p1"].remove_disk(grid.member("p1", 0))
        await grid["p1"].recode(r=2)
        await grid.restart("p1", without_index=True)
        await check_whole(grid, stored)
        assert grid.shard_files("p1") == grid.shard_files("p1", "remote")
        await grid["p1"].add_disk(grid.member("p1", 0))
        await grid["p1"].remove_disk(f"tcp://{address}")
    assert (await states(grid), grid.shard_files("p1", "remote")) == ({"0": "ok"}, [])
    await check_whole(grid, stored)


async def test_a_member_process_joins_the_pool_that_its_peer_becomes(grid):
    stored, folder = await up(grid, 0, objects=2), grid.member("p1", "remote")
    grid.erase("p1", [0])
    async with open_member(folder, enrol.invite_member(grid.home("p1"), 0)) as address:
        await grid["p1"].replace_member(0, f"tcp://{address}")
        before = grid.digests("p1")
        await grid["p1"].make_pool()
        await check_whole(grid, stored)
        assert grid.digests("p1") == before
    async with open_member(folder):
        await grid["p1"].add_disk(grid.member("p1", 4), wait=True)
        await check_whole(grid, stored)
