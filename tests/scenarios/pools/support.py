"""Three sites with (2, 2, 1), each with a pool. With four disks or more, one may be lost."""

from tests.scenarios.losses.support import BLOCK, become_well
from tests.support import content
from tests.support.grid import member_of


async def up(grid, disks, objects=8, **code):
    """Returns what is stored: `objects` of two rows each at p1, and one at each other site."""
    await grid.up(
        "complete:3", **{"k": 2, "r": 2, "delta": 1} | code, block_bytes=BLOCK, disks=disks
    )
    stored = await grid.fill([50_000])
    for number in range(objects):
        stored[address := f"p1:bucket/more-{number}"] = content(number, 60_000)
        await grid["p1"].put(address, stored[address])
    await grid.sync()
    return stored


def slots_by_row(grid, name, disk):
    found = {}
    for path in grid.shard_files(name, disk):
        found.setdefault(path.name, []).append(member_of(path).member)
    return found


async def states(grid, name="p1"):
    return {disk.path.rpartition("/")[2]: disk.state for disk in await grid[name].disks()}


async def check_whole(grid, stored):
    await become_well(grid)
    await grid.sync()
    grid.check_parity()
    assert await grid.read("p1", stored) == stored


def count_calls(grid, name):
    """Returns a list, to which the name of each request that a peer sends to others is added."""
    links, calls = grid.peers[name].mesh.links, []

    async def exchange(peer, request, *more, real=links.exchange):
        calls.append(type(request).__name__)
        return await real(peer, request, *more)

    links.exchange = exchange
    return calls
