"""The paper's last two examples, on its twelve-node network: adding v13, and splitting v10."""

import pytest

from p2pstore import UnrecoverableError
from p2pstore.code.parameters import Parameters
from p2pstore.daemon.enrol import PeerSpec
from tests.support import content

BLOCK = 4096


async def paper12(grid, k, r, delta):
    """Row 0 is filled at every peer, to its last block."""
    await grid.up("paper12", k=k, r=r, delta=delta, block_bytes=BLOCK)
    stored = await grid.fill([k * BLOCK - 1000])
    await grid.sync()
    assert {path.name for path in grid.shard_files()} == {"0"}
    return stored


async def hierarchies(grid):
    return {name: (await grid[name].status()).hierarchy for name in grid.peers}


def columns(grid):
    """The parts of the generator matrix that are negotiated."""
    return {(n, a.peer): a.gives for n, p in grid.peers.items() for a in p.mesh.agreements.active}


async def method(grid, name, erasures, stored, owner=None):
    """How an object is read while `name` lacks its first members, or None if it cannot be."""
    address = next(address for address in stored if address.startswith(f"{owner or name}:"))
    await grid.unplug(name, range(erasures))
    found = (await grid["p1"].explain(address)).method
    if found:
        assert await grid["p1"].get(address) == stored[address]
    else:
        with pytest.raises(UnrecoverableError):
            await grid["p1"].get(address)
    await grid.plug(name, range(erasures))
    return found


async def test_adding_v13_changes_only_its_neighbors_parity_and_raises_their_d1(grid):
    stored, neighbors = await paper12(grid, 6, 3, 1), ("p9", "p10", "p12")
    before, given = await hierarchies(grid), columns(grid)
    files = {name: grid.digests(name) for name in grid.peers}
    data = grid.digests(member="[0-5]")
    assert [await method(grid, "p12", count, stored) for count in (5, 6)] == ["graph", None]

    await grid.add(PeerSpec("p13", Parameters(4, 4, 2), BLOCK), neighbors)
    await grid["p13"].put("bucket/key", value := content(13, 4 * BLOCK - 1000))
    stored["p13:bucket/key"] = value
    await grid.sync()

    grid.check_parity()
    assert given.items() < columns(grid).items()
    assert len(data) == 12 * 6
    assert data < grid.digests()
    assert {name for name in files if grid.digests(name) != files[name]} == {*neighbors}
    raised = {name: (d0, d1 + 2 * (name in neighbors)) for name, (d0, d1) in before.items()}
    assert await hierarchies(grid) == raised | {"p13": (2, 7)}
    for name in ("p12", "p13"):
        found = [await method(grid, name, count, stored) for count in (2, 7, 8)]
        assert found == ["local", "graph", None]


async def test_splitting_v10_leaves_every_other_codeword_and_tolerance_as_it_was(grid):
    stored, neighbors = await paper12(grid, 8, 5, 2), {"p9", "p11", "p12"}
    before = await hierarchies(grid)
    others = {name: grid.digests(name) for name in grid.peers if name != "p10"}
    data = grid.digests("p10", "[0-7]")

    await grid.split("p10", "p10b", k=4, r=2, delta=1)
    await grid.sync()

    grid.check_parity()
    assert {name: grid.digests(name) for name in others} == others
    assert len(data) == 8
    assert grid.digests("p10*", "[0-3]") == data
    for half, other in (("p10", "p10b"), ("p10b", "p10")):
        assert {*(await grid[half].status()).neighbors} == neighbors | {other}
    assert await hierarchies(grid) == before | {"p10": (2, 10), "p10b": (1, 9)}
    for half, d0 in (("p10", 2), ("p10b", 1)):
        found = [await method(grid, half, count, stored, "p10") for count in (d0, d0 + 1)]
        assert found == ["local", "graph"]
    found = [await method(grid, "p12", count, stored) for count in (3, 9, 10)]
    assert found == ["local", "graph", None]
