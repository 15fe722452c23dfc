import pytest

from p2pstore import IncompleteError, InvalidError, RefusedError
from p2pstore.code.parameters import Parameters
from p2pstore.daemon.enrol import PeerSpec
from p2pstore.mesh.agreements import terms
from p2pstore.wire.messages.mesh import PeerRecord


async def test_unlinking_unfolds_both_ways_and_frees_the_indicators(grid):
    await grid.up()
    stored = await grid.fill()
    columns = grid.peers["p1"].mesh.agreements.get(grid.id("p2")).gives
    await grid["p1"].unlink("p2")
    await grid.sync()
    grid.check_parity()
    for name, other in (("p1", "p2"), ("p2", "p1")):
        status = await grid[name].status()
        assert (status.neighbors, status.problems) == (("p3", "p4"), ())
        assert not grid.peers[name].cluster.index.piece_count(grid.id(other))

    await grid.add(PeerSpec("new", Parameters(3, 3, 1)), ["p1"])
    await grid["p2"].link("p1")
    assert grid.peers["p1"].mesh.agreements.get(grid.id("p2")).gives == columns
    await grid.sync()
    grid.check_parity()
    await grid.destroy("p2")
    assert await grid.read("new", stored) == stored


async def test_a_neighbor_that_needs_the_parity_is_not_unlinked(grid):
    await grid.up()
    stored = await grid.fill([5000])
    await grid.unplug("p2", range(4))
    with pytest.raises(RefusedError, match="needs the other's parity"):
        await grid["p1"].unlink("p2")
    assert await grid.read("p1", stored) == stored
    with pytest.raises(InvalidError, match="its own neighbor"):
        await grid["p1"].link("p1")
    with pytest.raises(InvalidError, match="not a neighbor"):
        await grid["p1"].unlink("p1")


def test_a_newcomer_tries_near_peers_first_and_none_that_is_full_or_lends_nothing():
    def peer(name, delta=1, limit=9):
        code = terms.make_terms(Parameters(2, 2, delta), max_neighbors=limit)
        return PeerRecord(name, name, 0, "", code, ())

    peers = [peer("far"), peer("busy"), peer("idle"), peer("full", limit=3), peer("mean", delta=0)]
    degrees = {"far": 0, "busy": 5, "idle": 1, "full": 3, "mean": 0}
    latencies = {"far": 0.2, "busy": 0.001, "idle": 0.004}
    ranked = terms.rank_candidates(peers, degrees, latencies, inviter="far")
    assert [record.name for record in ranked] == ["idle", "busy", "far"]


async def test_a_new_neighbor_that_lacks_the_older_pieces_does_not_say_that_there_are_none(grid):
    await grid.add(PeerSpec("old", Parameters(1, 2, 1), 16384))
    await grid["old"].put("bucket/key", b"value")
    await grid.add(PeerSpec("new", Parameters(1, 2, 1), 16384))
    await grid.unplug("new", [1, 2])
    await grid.peers["old"].mesh.link(grid.id("new"))
    await grid.stop("old")
    await grid.plug("new", [1, 2])
    with pytest.raises(IncompleteError, match="no neighbor has them all"):
        await grid["new"].get("old:bucket/key")
    await grid.start("old")
    await grid.sync()
    await grid.stop("old")
    assert await grid["new"].get("old:bucket/key") == b"value"
