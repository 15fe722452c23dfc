import pytest
import trio

from p2pstore import NotFoundError, P2PStoreError, RefusedError
from p2pstore.code.parameters import Parameters
from p2pstore.daemon.enrol import PeerSpec
from p2pstore.wire.messages.mesh import Claim, Renounce
from tests.support import content
from tests.support.grid import until


async def test_the_heir_adopts_a_lost_site_and_its_neighbors_regain_their_parity(grid):
    await grid.up("complete:4", k=2, r=2, delta=1)
    stored = await grid.fill([0, 40_000])
    with pytest.raises(RefusedError, match="p1 still answers"):
        await grid["p2"].evict("p1")
    lost = grid.id("p1")
    await grid.stop("p1")
    away = grid.home("p1").rename(grid.folder.with_name(grid.folder.name + "-away"))
    await until(lambda: not grid.peers["p2"].mesh.directory.alive(lost))
    assert (await grid["p2"].status()).departed == ()

    assert (await grid["p2"].evict("p1", timeout=60)).heir == "p2"
    await grid.sync()
    grid.check_parity()
    stored["p1:bucket/later"] = b"x"
    assert not (await grid["p3"].put("p1:bucket/later", b"x")).unprotected
    status = await grid["p3"].status()
    assert (status.neighbors, status.problems) == (("p2", "p4"), ())

    away.rename(grid.home("p1"))
    with pytest.raises(RefusedError, match="p1 is no longer in the network, and p2 has"):
        await grid.start("p1")
    await grid.destroy("p2")
    assert await grid.read("p4", stored) == stored


async def test_a_peer_that_only_the_evictor_cannot_reach_is_not_evicted(grid):
    await grid.up()
    grid.cut("p1", "p2")
    with pytest.raises(RefusedError, match=r"p1 still answers p[34]"):
        await grid["p2"].evict("p1")
    assert not any(peer.mesh.agreements.ledger.promises for peer in grid.peers.values())


async def test_peers_that_evict_at_once_agree_on_one_heir(grid):
    await grid.up()
    stored, heirs = await grid.fill([5000]), set()
    await grid.destroy("p1")

    async def evict(name):
        try:
            heirs.add((await grid[name].evict("p1", timeout=60)).heir)
        except RefusedError as error:
            heirs.add(
                str(error).partition(" has been chosen")[0] if "chosen" in str(error) else None
            )

    async with trio.open_nursery() as nursery:
        for name in grid.peers:
            nursery.start_soon(evict, name)
    assert len(heirs - {None}) == 1
    assert await grid.read("p4", stored) == stored


async def test_data_that_cannot_be_decoded_is_given_up_only_when_asked(grid):
    await grid.up("complete:4", k=3, r=3, delta=1)
    await grid["p1"].put("bucket/safe", content(1, 5000))
    await grid.sync()
    await grid.stop("p4")
    await grid["p1"].put("bucket/exposed", content(2, 5000))
    await grid.destroy("p1")
    with pytest.raises(RefusedError, match="would lose data"):
        await grid["p2"].evict("p1")
    with pytest.raises(RefusedError, match="nothing is given up while p4"):
        await grid["p2"].evict("p1", give_up=True)
    assert (await grid["p2"].status()).departed == ()

    await grid.start("p4")
    assert (await grid["p2"].evict("p1", give_up=True, timeout=60)).lost == ("p1:bucket/exposed",)
    await grid.sync()
    grid.check_parity()
    assert await grid.contents("p3", "p1:bucket/") == {"safe": content(1, 5000)}
    with pytest.raises(NotFoundError):
        await grid["p3"].get("p1:bucket/exposed")


async def test_two_lost_sites_can_be_given_up_and_the_rest_goes_on(grid):
    await grid.up()
    await grid["p3"].create_bucket("wide", placement="spread")
    await grid["p3"].put("wide/key", content(1, 40_000))
    await grid["p3"].put("bucket/key", content(2, 5000))
    await grid["p1"].put("bucket/key", content(3, 5000))
    for name in ("p1", "p2"):
        await grid.destroy(name)
    done = await grid["p3"].evict("p1", "p2", give_up=True, timeout=60)
    assert done.lost == ("p1:bucket/key", "p3:wide/key")
    await grid.sync()
    grid.check_parity()
    assert await grid["p4"].get("p3:bucket/key") == content(2, 5000)


async def test_what_is_left_of_an_evicted_site_stays_while_another_lost_site_needs_it(grid):
    links = {"x": [], "n1": ["x"], "n3": ["x", "n1"], "n2": ["x"], "y": ["n2"], "m": ["y"]}
    for name, neighbors in links.items():
        await grid.add(PeerSpec(name, Parameters(2, 3, 1), 16384), neighbors)
    for peer in grid.peers.values():
        await peer.mesh.meet(grid.address("x"))
    stored = await grid.fill([5000, 9000])
    for name in ("x", "y"):
        await grid.destroy(name)
    with pytest.raises(P2PStoreError, match="no headway"):
        await grid["n1"].evict("x", timeout=0)
    await until(lambda: "y is unreachable" in grid.peers["n1"].cluster.folding.unfolding_problem)
    await grid.peers["n1"].cluster.repairer.refold(0)  # As healing may.
    assert await grid.read("m", stored) == stored
    await grid["m"].evict("y", timeout=60)
    await grid.sync()
    grid.check_parity()
    assert await grid.read("n2", stored) == stored


async def test_a_neighbor_that_was_evicted_earlier_is_not_waited_for(grid):
    await grid.up()
    await grid.destroy("p1")
    await grid.destroy("p2")
    with pytest.raises(P2PStoreError, match="no headway"):
        await grid["p3"].evict("p1", timeout=0)
    assert (await grid["p3"].evict("p2", give_up=True, timeout=60)).heir == "p3"


async def test_a_half_is_not_evicted_while_the_other_halfs_objects_need_it(grid):
    await grid.up("complete:2", k=8, r=4, delta=2)
    await grid["p1"].put("bucket/key", content(1, 50_000))
    await grid.split("p1", "half")
    await grid.stop("half")
    with pytest.raises(RefusedError, match="would lose data: p1 says: cannot read p1:bucket/key"):
        await grid["p2"].evict("half")


async def test_nothing_is_given_up_that_a_peer_two_links_away_could_still_help_decode(grid):
    await grid.up("ring:6", k=2, r=3, delta=1)
    stored = await grid.fill([5000])
    await grid.destroy("p1")
    await grid.stop("p3")
    with pytest.raises(P2PStoreError, match=r"the eviction stands, but .* p3 is unreachable"):
        await grid["p6"].evict("p1", give_up=True)
    await grid.start("p3")
    assert await grid.read("p4", stored) == stored


async def test_an_heir_that_cannot_fold_does_not_pile_up_copies(grid):
    await grid.up("complete:5", k=2, r=2, delta=1)
    await grid["p1"].put("bucket/key", content(1, 20_000))
    lost, kept = grid.id("p1"), grid.peers["p3"].store.kept
    for name in ("p1", "p2"):
        await grid.stop(name)
    with pytest.raises(P2PStoreError, match="no headway"):
        await grid["p3"].evict("p1", timeout=0)
    await until(lambda: lost in kept and "p2" in kept[lost].evacuator.worker.problem)
    assert (await grid["p3"].status()).usage.piece_bytes == 0


async def test_a_promise_from_a_leave_that_never_happened_does_not_block_an_eviction(grid):
    await grid.up()
    for voter in ("p2", "p3", "p4"):
        await grid.peers["p1"].mesh.links.call(grid.id(voter), Claim(grid.id("p1"), grid.id("p2")))
    with pytest.raises(RefusedError, match="may be leaving"):
        await grid.peers["p3"].mesh.links.call(grid.id("p2"), Renounce(grid.id("p1")))
    await grid.destroy("p1")
    assert (await grid["p3"].evict("p1", timeout=60)).heir == "p3"
