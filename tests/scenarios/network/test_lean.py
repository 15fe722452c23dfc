"""Sites with r = δ mend nothing alone, and everything with their neighbors' help."""

import pytest

from tests.support import content

NAMES = ("p1", "p2", "p3")


@pytest.fixture
async def three(grid):
    return await grid.up("complete:3", k=2, r=1, delta=1, block_bytes=65536)


def rot(path):
    damaged = bytearray(path.read_bytes())
    damaged[-1] ^= 1
    path.write_bytes(damaged)


async def test_three_sites_store_at_one_and_a_half_times_and_read_without_each_other(three):
    stored = await three.fill([1_300_000])
    three.check_parity()
    assert 1.5 < three.disk_use() / sum(map(len, stored.values())) < 1.6
    status = await three["p1"].status()
    assert (status.hierarchy, status.problems) == ((0, 3), ())
    for name in NAMES[1:]:
        await three.stop(name)
    own = {address: data for address, data in stored.items() if address.startswith("p1:")}
    assert await three.read("p1", own) == own


async def test_each_site_in_turn_is_destroyed_read_and_restored(three):
    stored = await three.fill([1, 200_000])
    for lost, reader in zip(NAMES, (*NAMES[1:], NAMES[0]), strict=True):
        await three.destroy(lost)
        assert await three.read(reader, stored) == stored
        await three.restore(lost)
        await three.sync()
        await three.sync()
        three.check_parity()
    assert await three.read("p3", stored) == stored


@pytest.mark.parametrize("members", [[0], [2], [0, 1, 2]], ids=str)
async def test_rot_is_read_around_and_mended_with_the_neighbors_help(three, members):
    stored = await three.fill([200_000])
    for member in members:
        rot(three.shard_files("p1", member)[0])
    assert await three.read("p1", stored) == stored
    assert not (await three["p1"].scrub()).unreadable
    await three.sync()
    three.check_parity()


async def test_compaction_frees_what_was_deleted_at_every_site(three):
    stored = await three.fill([3000, 4000, 400_000])
    before = three.disk_use()
    for name in NAMES:
        await three[name].delete(address := f"{name}:bucket/400000")
        del stored[address]
    for name in NAMES:
        await three[name].compact()
        await three.sync()
    assert three.disk_use() < before / 10
    three.check_parity()
    await three.destroy("p2")
    assert await three.read("p1", stored) == stored


@pytest.mark.parametrize("lost", ["p1", "half", "p2"])
async def test_a_lean_site_splits_into_lean_halves_and_any_site_can_then_be_lost(grid, lost):
    await grid.up("complete:3", k=2, r=2, delta=2)
    stored = await grid.fill([1, 70_000])
    await grid.split("p1", "half")
    await grid.sync()
    for name in ("p1", "half"):
        status = await grid[name].status()
        assert (status.k, status.r, status.delta) == (1, 1, 1)
    grid.check_parity()
    await grid.destroy(lost)
    assert await grid.read("p3", stored) == stored


def test_processes_with_a_lean_code_read_a_lost_site_and_restore_it(network):
    network.local("up", "--topology", "complete:3", "--k", 2, "--r", 1, "--delta", 1)
    stored = {name: content(name, 100_000) for name in NAMES}
    for name, data in stored.items():
        network[name].put("docs/file", data)
    network.destroy("p1")
    assert network["p2"].get("p1:docs/file") == stored["p1"]
    network.local("restore", "p1")
    network.destroy("p2")
    assert network["p1"].get("p2:docs/file") == stored["p2"]
