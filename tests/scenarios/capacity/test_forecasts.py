"""`capacity.free_bytes` against what puts then achieve, on real file systems of unequal sizes."""

from contextlib import ExitStack, suppress

import pytest

from p2pstore import UnwritableError
from p2pstore.code.parameters import Parameters
from p2pstore.daemon.enrol import PeerSpec
from tests.support.confinement import small_disk

MIB = 2**20
BLOCK = 128 * 1024


@pytest.fixture
def site(grid, tmp_path):
    """Adds a peer, linked to all others, with a file system of each of these sizes in MiB."""
    with ExitStack() as mounts:

        async def add(name, code, sizes, kind="disks"):
            folders = (tmp_path / f"{name}-{number}" for number in range(len(sizes)))
            disks = (
                small_disk(*pair) for pair in zip(folders, [f"{s}m" for s in sizes], strict=True)
            )
            places = [str(mounts.enter_context(disk)[1] / "p2p") for disk in disks]
            await grid.add(
                PeerSpec(name, Parameters(*code), BLOCK, **{kind: places}), [*grid.peers]
            )

        yield add


async def store(grid, name, rows, key):
    """Put a file that all but fills so many rows. Returns its size, or 0 if it is not protected."""
    size = rows * grid.kept(name).packer.chunk_bytes - 1000
    with suppress(UnwritableError):
        return 0 if (await grid[name].put(f"bucket/{key}", bytes(size))).unprotected else size
    return 0


async def check_forecast(grid, name, limited_by, cause="disks"):
    await grid.sync()
    foreseen, stored, warned_at = (await grid[name].status()).capacity, 0, None
    while size := await store(grid, name, 2, stored):
        stored += size
        if warned_at is None and stored > 0.85 * foreseen.free_bytes:
            warned_at = await grid[name].status()
    print(f"{name}: foresaw {foreseen.free_bytes / MIB:.1f} MiB, stored {stored / MIB:.1f}")
    assert (foreseen.limited_by, foreseen.cause, foreseen.unknown) == (limited_by, cause, ())
    assert foreseen.free_bytes == pytest.approx(stored, rel=0.1)
    assert warned_at.problems == ()
    assert any(f"limited by {limited_by}" in warning for warning in warned_at.warnings)
    assert (await grid[name].status()).capacity.free_bytes <= 0.1 * stored


async def test_own_disks_that_differ_tenfold(grid, site):
    await site("p1", (2, 1, 1), [30, 3, 9])
    await site("p2", (2, 1, 1), [100])
    await site("p3", (2, 1, 1), [100])
    await check_forecast(grid, "p1", "p1")


async def test_own_disks_that_hold_parity_for_a_neighbor_already(grid, site):
    await site("p1", (2, 2, 1), [16, 8, 8, 6, 6])
    await site("p2", (2, 2, 1), [200])
    assert await store(grid, "p2", 45, "first")
    assert (await grid["p1"].status()).capacity.lent_bytes == pytest.approx(90 * BLOCK, rel=0.01)
    await check_forecast(grid, "p1", "p1")


async def test_a_neighbor_whose_own_rows_cost_it_nothing_more(grid, site):
    await site("p1", (2, 2, 1), [200])
    await site("p2", (2, 2, 1), [20, 10])
    assert await store(grid, "p2", 30, "first")
    await check_forecast(grid, "p1", "p2")


async def test_a_neighbor_whose_rows_lie_too_high_to_be_shared(grid, site):
    await site("p1", (2, 2, 1), [200])
    await site("p2", (2, 2, 1), [36])
    for key, rows in (("low", 52), ("high", 12)):
        assert await store(grid, "p2", rows, key)
    await grid["p2"].delete("bucket/low")
    await grid["p2"].set_lending(lend="10MiB")
    await check_forecast(grid, "p1", "p2", "lend")


async def test_a_neighbor_with_members_is_limited_by_its_smallest_parity_disk(grid, site):
    await site("p1", (2, 2, 1), [200])
    await site("p2", (2, 2, 1), [2, 2, 30, 10], "members")
    await check_forecast(grid, "p1", "p2")


async def test_neighbors_never_take_the_room_that_a_site_keeps(grid, site):
    await site("p1", (2, 1, 1), [200])
    await site("p2", (2, 1, 1), [10, 8])
    await grid["p2"].set_lending(keep="6MiB")
    await check_forecast(grid, "p1", "p2", "keep")
    assert "p2 keeps 6 MiB for its own data" in grid.warnings[-1]
    for number in range(12):
        assert await store(grid, "p2", 2, number)
