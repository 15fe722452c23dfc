import pytest

from p2pstore import P2PStoreError, UnreachableError
from p2pstore.wire.messages.mesh import Propose
from tests.support import content


async def margins(grid, name="p1"):
    status = await grid[name].status()
    return status.protection.alone, status.protection.with_help, bool(status.problems)


async def test_status_counts_down_with_each_failure_and_what_it_promises_holds(grid):
    await grid.up()
    for name in grid.peers:
        await grid[name].put("bucket/key", content(name, 40_000))
    assert await margins(grid) == (2, 6, False)
    assert 2.0 < (await grid["p1"].status()).overhead < 2.25
    for lost in range(1, 7):
        await grid.unplug("p1", [lost - 1])
        assert await margins(grid) == (2 - lost, 6 - lost, True)
        assert await grid["p1"].get("bucket/key") == content("p1", 40_000)
    assert "p1 has lost too many shards to help" in (await grid["p2"].status()).problems
    assert await margins(grid, "p2") == (2, 2, True)
    await grid.plug("p1", range(6))
    await grid.sync()
    assert await margins(grid) == await margins(grid, "p2") == (2, 6, False)


async def test_a_dead_neighbor_and_an_owed_fold_are_not_called_protection(grid):
    await grid.up("grid:3x1")
    assert await margins(grid, "p2") == (2, 5, False)
    await grid.stop("p3")
    await grid["p2"].put("bucket/key", b"x")
    status = await grid["p2"].status()
    assert status.problems == ("p3 does not answer", "p3 has not folded every piece")
    assert await margins(grid, "p2") == (2, 3, True)
    assert [peer.state for peer in status.peers] == ["alive", "alive", "dead"]


async def test_a_link_that_was_proposed_and_never_answered_is_a_problem(grid):
    await grid.up("grid:3x1")
    links = grid.peers["p1"].mesh.links

    async def losing_proposals(peer, request, *more, exchange=links.exchange):
        if isinstance(request, Propose):
            raise UnreachableError("the answer was lost")
        return await exchange(peer, request, *more)

    links.exchange = losing_proposals
    with pytest.raises(P2PStoreError):
        await grid["p1"].link("p3", timeout=0)
    assert (await grid["p1"].status()).problems == ("its link to p3 is changing",)
    del links.exchange
    await grid.sync()
    assert await margins(grid) == (2, 5, False)
