"""Higher levels on a network that holds data: two pairs, which survive only by their cycle."""

from contextlib import suppress
from functools import partial

import pytest
import trio

from p2pstore import InvalidError, P2PStoreError, RefusedError, UnrecoverableError, UnwritableError
from p2pstore.code.layout.cycles import Cycle
from p2pstore.code.parameters import Parameters
from p2pstore.daemon.enrol import PeerSpec
from p2pstore.wire.messages.levels import Enlist
from tests.support import content
from tests.support.grid import until

SIZES = (1, 40_000)


async def pairs(grid, names="abcd", levels=2, code=Parameters(2, 4, 1)):  # noqa: B008
    for position, name in enumerate(names):
        await grid.add(PeerSpec(name, code, 16384), names[position - 1] * (position % 2))
    for peer in [*grid.peers.values()] * 2:
        await peer.mesh.meet(grid.address("a"))
    stored = await grid.fill(SIZES)
    await grid["a"].set_levels(levels, timeout=60)
    return stored


async def without_cycles(grid):
    await until(lambda: not any(peer.mesh.agreements.cycles for peer in grid.peers.values()))
    await grid.sync()
    grid.check_parity()


async def test_a_level_is_added_and_removed_without_touching_data_shards(grid):
    stored = await pairs(grid, levels=1)
    data = grid.digests(member="[01]")
    done = await grid["b"].set_levels(3, timeout=60)
    assert (done.added, done.exposed, {*done.hierarchies.values()}) == (1, (), {(2, 5, 6)})
    assert "No peer has level 3" in done.notes[0]
    assert (await grid["c"].set_levels(2)).added == 0
    grid.check_parity()
    status = await grid["a"].status()
    assert (status.neighbors, [(p.name, p.level) for p in status.partners]) == (
        ("b",),
        [("c", 2), ("d", 2)],
    )
    assert (status.problems, status.protection.alone, status.protection.with_help) == ((), 2, 6)
    await grid.stop("a")
    assert await grid.read("d", stored) == stored
    await grid.start("a")

    done = await grid["d"].set_levels(1, timeout=60)
    assert (done.withdrawn, done.exposed, done.hierarchies["a"]) == (1, tuple("abcd"), (3, 5))
    grid.check_parity()
    assert grid.digests(member="[01]") == data
    assert (await grid["a"].status()).problems == ()
    await grid.stop("a")
    with pytest.raises(UnrecoverableError):
        await grid["d"].get("a:bucket/40000")


async def test_a_write_needs_members_for_every_level_and_a_damaged_peer_takes_no_level(grid):
    await pairs(grid)
    await grid.unplug("a", [0, 1, 2])
    with pytest.raises(UnwritableError, match="needs 4"):
        await grid["a"].put("bucket/new", b"x")
    assert await grid["a"].get("bucket/40000") == content(("a", 40_000), 40_000)
    await grid.plug("a", [0, 1])
    await grid["b"].set_levels(1, timeout=60)
    done = await grid["b"].set_levels(2, timeout=60)
    assert done.added == 0
    assert "Left out: a has members that are missing or damaged." in done.notes


async def test_a_site_that_needs_its_cycle_is_restored_with_it(grid):
    stored = await pairs(grid)
    await grid.destroy("a")
    await grid.restore("a")
    await grid.sync()
    await grid.sync()
    grid.check_parity()
    assert (await grid["a"].status()).hierarchy == (2, 5, 6)
    await grid.destroy("c")
    assert await grid.read("b", stored) == stored


@pytest.mark.parametrize("how", ["leave", "evict"])
async def test_a_cycle_that_loses_a_peer_is_withdrawn_and_neighbors_make_up_for_it(grid, how):
    stored = await pairs(grid)
    if how == "leave":
        await grid.leave("a", "c")
    else:
        await grid.destroy("a")
        await grid["c"].evict("a", timeout=60)
    await without_cycles(grid)
    assert [(await grid[name].status()).hierarchy for name in "bcd"] == [(3, 6)] * 3
    await grid.destroy("c")
    assert await grid.read("b", stored) == stored


async def test_a_split_withdraws_its_cycles_first(grid):
    stored = await pairs(grid)
    await grid.split("a", "half")
    await without_cycles(grid)
    await grid.sync()
    await grid.destroy("c")  # It has found a neighbor in place of its cycle.
    assert await grid.read("d", stored) == stored


async def test_a_lost_site_keeps_its_cycle_until_its_heir_has_everything(grid):
    stored = await pairs(grid, code=Parameters(1, 3, 0))
    await grid.destroy("a")
    for change in (partial(grid["b"].set_levels, 1), partial(grid["c"].unlink, "d")):
        with pytest.raises(RefusedError, match="a does not answer, and may need its cycle"):
            await change()
    await grid["b"].evict("a", timeout=60)
    await without_cycles(grid)
    assert await grid.read("d", stored) == stored
    assert "short of the help" in (await grid["c"].status()).problems[0]
    await grid["c"].unlink("b")
    assert (await grid["c"].status()).problems == ()


async def test_a_cycle_that_breaks_goes_on_listing_what_only_it_has_of_a_lost_site(grid):
    await pairs(grid, code=Parameters(1, 4, 1))
    await grid.stop("b")
    await grid["a"].put("bucket/1", b"newer")
    await grid.destroy("a")
    await grid.start("b")
    await grid.peers["b"].parts.reviewer.close(grid.id("c"))
    await until(lambda: not any(grid.peers[n].mesh.agreements.get(grid.id("b")) for n in "cd"))
    assert await grid["b"].get("a:bucket/1") == b"newer"


async def test_a_survivor_has_its_new_neighbor_before_it_gives_up_its_cycle(grid, monkeypatch):
    await pairs(grid, names="abcde")
    await grid.destroy("a")
    seeker, go_on = grid.peers["d"].mesh.seeker, trio.Event()
    link_until = seeker.link_until

    async def slowly(equations):
        await go_on.wait()
        return await link_until(equations)

    monkeypatch.setattr(seeker, "link_until", slowly)
    with suppress(P2PStoreError):
        await grid["c"].evict("a", timeout=0)
    senders = grid.peers["d"].cluster.senders.by_peer
    await until(lambda: "is needed until" in senders[grid.id("b")].worker.problem)
    assert grid.peers["b"].cluster.index.piece_count(grid.id("d"))
    go_on.set()
    await without_cycles(grid)
    assert (await grid["d"].status()).hierarchy[-1] >= 6


async def test_partners_become_neighbors_only_after_their_cycle_is_withdrawn(grid):
    await pairs(grid)
    with pytest.raises(RefusedError, match="partner in a cycle"):
        await grid["a"].link("c")
    await grid["a"].unlink("c", timeout=60)
    await without_cycles(grid)
    await grid["a"].link("c", timeout=60)
    assert (await grid["a"].status()).hierarchy == (3, 6)


async def test_a_cycle_that_only_some_peers_heard_of_is_given_up_by_itself(grid):
    await pairs(grid, levels=1)
    cycle = Cycle((("a", "b"), ("c", "d")), ((2, 2), (2, 2))).renamed(grid.id)
    for name in "abc":
        await grid.peers["d"].mesh.links.call(grid.id(name), Enlist(cycle))
    await grid.restart("a")
    await grid.restart("b")
    await without_cycles(grid)
    assert (await grid["d"].set_levels(2, timeout=60)).added == 1


@pytest.mark.parametrize(
    "wishes", [{"levels": 0}, {"levels": 9}, {"levels": 2, "floor": -1}, {"levels": 2, "gamma": 0}]
)
async def test_impossible_wishes_are_refused(grid, wishes):
    await grid.up("complete:1")
    with pytest.raises(InvalidError):
        await grid["p1"].set_levels(**wishes)
