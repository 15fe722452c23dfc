"""A home, disks or a whole site come back from a backup."""

import errno
import shutil

import pytest

from p2pstore import NotFoundError
from tests.scenarios.losses.support import (
    NEW,
    OLD,
    SAFE,
    become_well,
    copy_home,
    problems,
    snapshot,
    survives_loss_of,
    swap,
    up,
)
from tests.support import content

PARTS = {
    "home": lambda name: name != "disks",
    "disks": lambda name: name == "disks",
    "site": lambda _: True,
}


async def go_back(grid, part):
    """Leaves p1 stopped, with that part from before rows were reused. Returns what is stored."""
    await up(grid)
    for key in ("replaced", "deleted"):
        await grid["p1"].put(f"bucket/{key}", OLD)
    await grid.sync()
    await grid.stop("p1")
    snapshot(grid, "p1")
    await grid.start("p1")
    await grid["p1"].delete("bucket/deleted")
    stored = {"p1:bucket/replaced": NEW, "p1:bucket/later": SAFE, "p2:bucket/large": NEW * 5}
    for address, data in stored.items():
        await grid[address[:2]].put(address, data)
        await grid.sync()
    await grid.stop("p1")
    swap(grid, "p1", PARTS[part])
    shutil.rmtree(grid.folder / "p1-snapshot")
    return stored


@pytest.mark.parametrize("lost", ["p1", "p2"])
@pytest.mark.parametrize("part", PARTS)
async def test_it_catches_up_and_then_any_site_can_be_lost(grid, part, lost):
    stored = await go_back(grid, part)
    await grid.start("p1")
    assert await grid.read("p1", stored) == stored
    stored["p1:bucket/after"] = content("after", 20_000)
    await grid["p1"].put("bucket/after", stored["p1:bucket/after"])
    await become_well(grid)
    grid.check_parity()
    assert await grid.keys("p1", "bucket") == ["after", "later", "replaced"]
    await survives_loss_of(grid, lost, stored)
    with pytest.raises(NotFoundError):
        await grid["p3"].get("p1:bucket/deleted")


@pytest.mark.parametrize("part", ["disks", "site"])
async def test_status_fails_at_every_site_until_it_has_caught_up(grid, part):
    stored = await go_back(grid, part)
    grid.disks["p1"].fail(
        errno.ENOSPC, lambda operation, path: operation == "write" and "rows" in path.parts
    )
    await grid.start("p1")
    for name in ("p1", "p2", "p3"):
        assert await problems(grid, name), name
    grid.disks["p1"].heal()
    await become_well(grid)
    await survives_loss_of(grid, "p2", stored)


@pytest.mark.parametrize("part", PARTS)
async def test_with_nobody_to_ask_it_says_so_and_its_writes_displace_nothing(grid, part):
    stored = await go_back(grid, part)
    for name in ("p2", "p3"):
        await grid.stop(name)
    await grid.start("p1")
    assert await problems(grid, "p1")
    stored["p1:bucket/alone"] = content("alone", 20_000)
    await grid["p1"].put("bucket/alone", stored["p1:bucket/alone"])
    grid.warnings.clear()
    await grid["p1"].get("bucket/alone")
    assert any("back from a backup" in warning for warning in grid.warnings)

    for name in ("p2", "p3"):
        await grid.start(name)
    await become_well(grid)
    grid.check_parity()
    assert await grid.read("p1", stored) == stored
    await survives_loss_of(grid, "p1", stored)


async def test_two_homes_that_each_wrote_unseen_by_the_other_lose_neither_write(grid):
    await up(grid)
    await grid["p1"].put("bucket/old", OLD)
    await grid.sync()
    await grid.stop("p1")
    copy_home(grid.home("p1"), grid.home("copy"))
    await grid.start("p1")
    await grid.sync()
    for name in ("p2", "p3"):
        grid.cut("p1", name)
    assert len((await grid["p1"].put("bucket/original", NEW)).unprotected) == 2
    await grid.stop("p1")
    for name in ("p2", "p3"):
        await grid.restart(name)  # This mends the links.

    await grid.start("copy")
    assert (await grid["copy"].put("bucket/copy", SAFE)).unprotected == ()
    await become_well(grid)
    await grid.destroy("copy")

    await grid.start("p1")
    await become_well(grid)
    grid.check_parity()
    stored = {"p1:bucket/old": OLD, "p1:bucket/original": NEW, "p1:bucket/copy": SAFE}
    assert await grid.read("p1", stored) == stored
    await survives_loss_of(grid, "p1", stored)
