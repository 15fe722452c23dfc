"""Nobody says "absent", "current" or "well" without knowing it."""

import re
from datetime import UTC, datetime

import pytest

from p2pstore import IncompleteError, NotFoundError, RefusedError, UnrecoverableError
from p2pstore.code.parameters import Parameters
from p2pstore.daemon.enrol import PeerSpec
from tests.scenarios.losses.support import (
    BLOCK,
    NEW,
    OLD,
    SAFE,
    become_well,
    problems,
    survives_loss_of,
    up,
)
from tests.support import content

CODE = Parameters(2, 2, 1)


def pieces_of_p1_at(grid, host):
    pieces = grid.peers[host].cluster.index.own_pieces(0, 1000)
    return [piece for piece in pieces if piece.label.owner == grid.id("p1")]


async def spread(grid):
    stored = {"p1:wide/large": content("large", 400_000)}
    await grid["p1"].create_bucket("wide", placement="spread")
    await grid["p1"].put("wide/large", stored["p1:wide/large"])
    await grid.sync()
    return stored


@pytest.mark.parametrize("emptied", [["p2"], ["p2", "p3"]], ids=["one", "both"])
async def test_a_neighbor_that_lost_folds_does_not_vouch_for_a_silent_site(grid, emptied):
    await up(grid)
    await grid["p1"].put("bucket/key", SAFE)
    await grid.sync()
    await grid.stop("p1")
    for name in emptied:
        grid.erase(name, [2, 3])
        await grid[name].replace_member(wait=False)

    for restarted in (False, True):
        for name in emptied if restarted else ():
            await grid.restart(name, without_index=True)
        for reader in ("p2", "p3"):
            with pytest.raises(UnrecoverableError, match="p1:bucket/key"):
                await grid[reader].get("p1:bucket/key")
            with pytest.raises(RefusedError, match="would lose data"):
                await grid[reader].evict("p1")
    if len(emptied) == 2:
        with pytest.raises(IncompleteError):
            await grid.keys("p3", "p1:bucket")

    await grid.start("p1")
    await become_well(grid)
    grid.check_parity()
    await survives_loss_of(grid, "p1", {"p1:bucket/key": SAFE})


async def test_a_reader_is_told_from_when_writes_that_reached_no_neighbor_may_be_missing(grid):
    began = datetime.now(UTC).replace(microsecond=0)
    await up(grid)
    for key in ("replaced", "deleted"):
        await grid["p1"].put(f"bucket/{key}", OLD)
    await grid.sync()
    for name in ("p2", "p3"):
        grid.cut("p1", name)
    cut = datetime.now(UTC)
    assert len((await grid["p1"].put("bucket/replaced", NEW)).unprotected) == 2
    await grid["p1"].put("bucket/fresh", NEW)
    await grid["p1"].delete("bucket/deleted")
    await grid.destroy("p1")

    def check(*messages):
        (moment,) = set(re.findall(r"writes that p1 made after (.{19}) UTC", " ".join(messages)))
        assert began <= datetime.fromisoformat(moment).replace(tzinfo=UTC) <= cut
        grid.warnings.clear()

    for key in ("replaced", "deleted"):
        assert await grid["p2"].get(f"p1:bucket/{key}") == OLD
        check(*grid.warnings)
    assert await grid.keys("p3", "p1:bucket") == ["deleted", "replaced"]
    check(*grid.warnings)
    with pytest.raises(NotFoundError) as absent:
        await grid["p2"].get("p1:bucket/fresh")
    check(str(absent.value))
    check(*(await grid["p2"].evict("p1")).notes)


async def test_spread_pieces_avoid_a_host_with_too_little_help(grid):
    await up(grid)
    await grid.add(PeerSpec("p4", CODE, BLOCK), ["p1"])
    stored = await spread(grid)
    assert pieces_of_p1_at(grid, "p2")
    assert not pieces_of_p1_at(grid, "p4")
    await grid["p1"].unlink("p4")
    await survives_loss_of(grid, "p4", stored)


async def test_unlinking_a_host_takes_the_pieces_back(grid):
    await grid.up("complete:4", k=2, r=2, delta=1)
    stored = await spread(grid)
    assert pieces_of_p1_at(grid, "p4")
    await grid["p1"].unlink("p4")
    await become_well(grid)
    assert not pieces_of_p1_at(grid, "p4")
    grid.check_parity()
    await survives_loss_of(grid, "p4", stored)


async def test_pieces_leave_a_host_whose_help_has_shrunk(grid):
    await up(grid)
    await grid.add(PeerSpec("p4", CODE, BLOCK), ["p1", "p2"])
    stored = await spread(grid)
    assert pieces_of_p1_at(grid, "p4")
    await grid["p4"].unlink("p2")
    assert await problems(grid, "p1") or not pieces_of_p1_at(grid, "p4")
    await grid.sync()
    assert not pieces_of_p1_at(grid, "p4")
    await survives_loss_of(grid, "p4", stored)


async def test_status_covers_two_links_and_whatever_a_host_depends_on(grid):
    await grid.up("ring:7", k=2, r=2, delta=1)
    await grid["p1"].put("bucket/key", SAFE)
    await become_well(grid)
    await grid.stop("p3")
    assert "p3, a neighbor of a neighbor, does not answer" in await problems(grid, "p1")
    await grid.start("p3")
    await become_well(grid)

    await grid.stop("p4")
    assert await problems(grid, "p1") == ()
    await grid.start("p4")
    await spread(grid)
    assert pieces_of_p1_at(grid, "p2")
    await become_well(grid)
    await grid.stop("p4")
    (problem,) = await problems(grid, "p1")
    assert re.match(r"p2, which holds part of its data, says: p4.* does not answer", problem)
