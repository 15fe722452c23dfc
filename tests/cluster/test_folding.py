import errno
import shutil

import pytest

from p2pstore import P2PStoreError, RefusedError, UnwritableError
from p2pstore.cluster.rows import coding
from p2pstore.cluster.rows.fence import Fence
from p2pstore.code.parameters import Parameters
from p2pstore.daemon.enrol import PeerSpec
from p2pstore.wire.messages.cluster import ListFolds, SetFold
from tests.support import content
from tests.support.grid import until
from tests.support.pieces import OWNER, flip, read, store


def snapshot(paths):
    return {path: path.read_bytes() for path in paths}


class Sender:
    """Sends p1's folds to p2 by hand."""

    def __init__(self, grid, piece, data):
        mesh = grid.peers["p1"].mesh
        self.call = lambda *arguments: mesh.links.call(grid.id("p2"), *arguments)
        self.piece, self.columns = piece, mesh.agreements.get(grid.id("p2")).gives
        self.cross = coding.cross_parity(piece, data, self.columns)

    async def ticket(self):
        return (await self.call(ListFolds(0, 0))).ticket

    async def send(self, folded, ticket=None):
        request = SetFold(self.piece, self.columns, folded, ticket or await self.ticket())
        return (await self.call(request, self.cross)).done


async def test_folding_or_unfolding_twice_changes_nothing(grid):
    await grid.up()
    sender = Sender(grid, *await store(grid, "p1", 30_000))
    await store(grid, "p2", 20_000)
    before = snapshot(grid.shard_files("p2"))
    assert await sender.send(folded=True)
    assert snapshot(grid.shard_files("p2")) == before
    for folded in (False, False, True, True):
        assert await sender.send(folded)
    grid.check_parity()


@pytest.mark.parametrize("restart", [False, True])
async def test_a_fold_that_arrives_after_its_unfold_is_turned_away(grid, restart):
    await grid.up()
    sender = Sender(grid, *await store(grid, "p1", 30_000))
    delayed = await sender.ticket()
    grid.peers["p1"].cluster.folding.retire(OWNER, range(1))
    await grid.sync()
    if restart:
        await grid.restart("p2")
    assert not await sender.send(folded=True, ticket=delayed)
    assert grid.shard_files() == []


def test_the_fence_turns_away_what_it_no_longer_remembers():
    fence = Fence(lambda size: bytes(size), remembered=2)
    old = fence.ticket
    for row in range(3):
        assert fence.admit("p1", row, fence.ticket)
    assert not any(fence.admit("p1", row, old) for row in range(4))
    assert fence.admit("p1", 0, fence.ticket)


async def test_a_fold_without_an_agreement_is_refused(grid):
    await grid.up()
    sender = Sender(grid, *await store(grid, "p1", 30_000))
    sender.columns = b"\xff"
    with pytest.raises(RefusedError, match="no agreement"):
        await sender.send(folded=True)


async def test_rot_in_parity_is_never_given_a_fresh_checksum(grid):
    await grid.up()
    await store(grid, "p2", 40_000)
    flip(-5)(grid.member("p2", 4) / "rows/0/0")
    await store(grid, "p1", 40_000)
    grid.check_parity()


async def test_a_cluster_that_lost_a_rows_parity_is_sent_its_folds_again(grid):
    await grid.up()
    for name in ("p1", "p2"):
        await store(grid, name, 40_000)
    for member in (3, 4, 5):
        (grid.member("p2", member) / "rows/0/0").unlink()
    await store(grid, "p3", 40_000)
    await grid.sync()
    grid.check_parity()


async def test_a_put_says_which_neighbor_was_down_and_the_fold_is_owed_until_done(grid):
    await grid.up()
    await grid.stop("p4")
    written = await grid["p1"].put("bucket/key", content(1, 100_000))
    assert [item.neighbor for item in written.unprotected] == ["p4"]
    assert "not yet protected by p4" in grid.warnings[0]
    with pytest.raises(P2PStoreError, match=r"folds are owed.*p4 is unreachable"):
        await grid["p1"].sync(1)

    await grid.restart("p1", without_index=True)
    await grid.start("p4")
    await grid.sync()
    grid.check_parity()
    await grid.destroy("p1")
    assert await grid["p4"].get("p1:bucket/key") == content(1, 100_000)


async def test_a_full_neighbor_is_named_and_keeps_what_it_had(grid):
    await grid.up()
    await store(grid, "p2", 40_000)
    before = snapshot(grid.shard_files("p2"))
    grid.disks["p2"].fail(errno.ENOSPC, lambda op, path: op == "write" and "4" in path.parts)
    (missed,) = (await grid["p1"].put("bucket/key", b"x")).unprotected
    assert (missed.neighbor, missed.reason) == ("p2", "p2 cannot write row 0: member 4: ENOSPC")
    with pytest.raises(UnwritableError, match="ENOSPC"):
        await grid["p2"].put("bucket/key", b"x")
    await grid.stop("p1")
    await until(lambda: snapshot(grid.shard_files("p2")) == before)
    grid.disks["p2"].heal()
    await grid.start("p1")
    await grid["p2"].put("bucket/key", b"y")
    await grid.sync()
    grid.check_parity()


async def test_a_piece_outlives_its_cross_parities(grid):
    await grid.up()
    await store(grid, "p1", 40_000)
    piece, data = await store(grid, "p2", 40_000, segment=1)
    await grid.stop("p4")
    grid.peers["p1"].cluster.folding.retire(OWNER, range(1))
    with pytest.raises(P2PStoreError, match="1 pieces wait to be unfolded"):
        await grid["p1"].sync(1)
    assert (await store(grid, "p3", 1, segment=2, missing=["p4"]))[0].row == 0
    assert (await store(grid, "p1", 1, segment=3, missing=["p4"]))[0].row == 1

    await grid.start("p4")
    await grid.sync()
    grid.check_parity()
    assert (await store(grid, "p1", 1, segment=4))[0].row == 0
    await grid.destroy("p2")
    assert await read(grid, "p4", piece) == data


async def test_shards_from_before_a_member_was_out_are_never_mixed_in(grid):
    await grid.up()
    await store(grid, "p1", 40_000)
    await store(grid, "p2", 40_000, segment=1)
    await grid.unplug("p1", [0, 3])
    grid.peers["p1"].cluster.folding.retire(OWNER, range(1))
    await grid.sync()
    piece, data = await store(grid, "p1", 40_000, segment=2)
    assert piece.row == 0
    await grid.plug("p1", [0, 3])
    await grid.restart("p1", without_index=True)
    assert await read(grid, "p1", piece) == data
    grid.erase("p1", [1, 4])
    assert await read(grid, "p1", piece) == data


async def test_a_newcomer_and_its_neighbors_fold_existing_rows_and_no_data_is_rewritten(grid):
    await grid.up("complete:3")
    piece, data = await store(grid, "p1", 40_000)
    before = snapshot(grid.shard_files("*", "[012]"))
    await grid.add(PeerSpec("p4", Parameters(3, 3, 1)), ["p1"])
    await grid.sync()
    grid.check_parity()
    assert snapshot(grid.shard_files("*", "[012]")) == before
    await grid.destroy("p1")
    assert await read(grid, "p4", piece) == data


async def test_members_are_known_by_their_markers(grid):
    await grid.up()
    piece, data = await store(grid, "p1", 40_000)
    await grid.stop("p1")
    first, second, spare = grid.member("p1", 0), grid.member("p1", 4), grid.folder / "spare"
    for source, target in ((first, spare), (second, first), (spare, second)):
        source.rename(target)
    grid.erase("p1", [1, 2])
    grid.member("p1", 1).mkdir()
    shutil.copytree(grid.member("p2", 3), grid.member("p1", 2))
    foreign = snapshot(grid.shard_files("p1", 2))

    await grid.start("p1")
    states = [member.state for member in (await grid["p1"].status()).members]
    assert states == ["ok", "missing", "another cluster's disk is in its place", "ok", "ok", "ok"]
    assert await read(grid, "p1", piece) == data
    await store(grid, "p1", 40_000, segment=1)
    assert list(grid.member("p1", 1).iterdir()) == []
    assert snapshot(grid.shard_files("p1", 2)) == foreign


async def test_a_restart_opens_no_shard_that_has_not_changed(grid):
    await grid.up()
    for number in range(5):
        await grid["p1"].put(f"bucket/{number}", b"x")
    await grid.sync()
    await grid.stop("p1")
    opened = grid.disks["p1"].opened
    await grid.start("p1")
    await grid.sync()
    assert len(await grid.keys("p1", "bucket")) == 5
    assert grid.disks["p1"].opened == opened
