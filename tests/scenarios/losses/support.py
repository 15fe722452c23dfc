"""Three sites with (2, 2, 1): a site's piece can be decoded from both neighbors, not from one."""

import shutil
from contextlib import asynccontextmanager

import trio

from tests.support import content

BLOCK = 16384
SMALL = ("--topology", "complete:3", "--k", 2, "--r", 2, "--delta", 1, "--block-size", BLOCK)
OLD, NEW, SAFE = (content(name, 20_000) for name in ("old", "new", "safe"))


async def up(grid):
    await grid.up("complete:3", k=2, r=2, delta=1, block_bytes=BLOCK)


@asynccontextmanager
async def reaching_only_p2(grid):
    """What p1 writes in the block is acknowledged with a warning. Then p1 is destroyed."""
    await grid.sync()
    await grid.stop("p3")
    yield grid["p1"]
    assert any("not yet protected by p3" in warning for warning in grid.warnings)
    await grid.destroy("p1")
    await grid.start("p3")
    grid.warnings.clear()


async def restore(grid, name="p1"):
    await grid.restore(name)
    await grid.sync()


async def problems(grid, name):
    return (await grid[name].status()).problems


async def become_well(grid):
    """Within a minute, nothing is owed and no peer's status has a problem."""
    await grid.sync()
    deadline = trio.current_time() + 60
    while found := [problem for name in grid.peers for problem in await problems(grid, name)]:
        assert trio.current_time() < deadline, found
        await trio.sleep(0.05)


async def survives_loss_of(grid, name, stored):
    await grid.destroy(name)
    assert await grid.read(next(iter(grid.peers)), stored) == stored


def copy_home(source, target):
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("control"))


def snapshot(grid, name):
    """As a file system would take one, also of a running peer."""
    copy_home(grid.home(name), grid.folder / f"{name}-snapshot")


def swap(grid, name, chosen=lambda _: True):
    """A stopped site and its snapshot change places: whole, or in the entries that are chosen."""
    home, other = grid.home(name), grid.folder / f"{name}-snapshot"
    (aside := grid.folder / "aside").mkdir()
    for source, target in ((home, aside), (other, home), (aside, other)):
        for path in list(source.iterdir()):
            if chosen(path.name):
                path.rename(target / path.name)
    aside.rmdir()


async def roll_back(grid, name):
    await grid.stop(name)
    swap(grid, name)
    await grid.start(name)
