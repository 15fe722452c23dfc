"""What follows a change of code: losses, restores, and the other things that an operator does."""

import shutil

import pytest
import trio

from p2pstore.cluster.folding.sender import FoldSender
from p2pstore.code.layout import berths
from p2pstore.disks import marker
from p2pstore.errors import UnreachableError
from p2pstore.mesh.agreements.negotiator import Negotiator
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.wire.messages.control import Follow
from tests.scenarios.losses.support import BLOCK, become_well, snapshot, survives_loss_of, swap
from tests.scenarios.pools.support import check_whole, up
from tests.scenarios.pools.test_recoding import code_of, nothing, widths
from tests.support import content
from tests.support.grid import until


def fold_widths(grid, name):
    return {len(fold.slots) for manifest in grid.manifests(name) for fold in manifest.folds}


async def until_helped(grid, equations, *names):
    agreements = [grid.peers[name].mesh.agreements for name in names]
    await until(lambda: all(each.lasting_equations == equations for each in agreements), 20)


async def unreachable(*_):
    raise UnreachableError("the link is cut")


async def test_old_disks_tell_a_restore_of_a_code_that_no_neighbor_heard_of(grid):
    stored = await up(grid, 1, objects=1, r=1)
    for name in ("p2", "p3"):
        await grid.stop(name)
    await grid["p1"].recode(r=2)
    await grid.stop("p1")
    disk = grid.member("p1", 0).rename(grid.folder / "disk")
    shutil.rmtree(grid.home("p1"))
    for name in ("p2", "p3"):
        await grid.start(name)
    await grid.restore("p1", disks=[disk])
    assert await code_of(grid) == (2, 2, 1)
    await become_well(grid)
    assert await grid.read("p1", stored) == stored


async def test_sites_that_lent_nothing_all_raise_delta_at_once(grid):
    stored = await up(grid, 1, objects=1, delta=0)
    async with trio.open_nursery() as nursery:
        for client in grid.clients.values():
            nursery.start_soon(lambda client=client: client.recode(delta=1))
    await until_helped(grid, 2, *grid.peers)
    await check_whole(grid, stored)
    await survives_loss_of(grid, "p1", stored)


async def test_both_halves_widen_the_folds_that_were_narrow_at_a_split(grid):
    stored = await up(grid, 2, objects=1, r=4, delta=2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FoldSender, "_resend", nothing)
        await grid["p2"].recode(delta=3)
        await until(lambda: grid.peers["p1"].cluster.folding.is_behind)
        await grid.split("p1", "half")
    await grid.restart("half")
    await grid.peers["half"].cluster.folding.visit_neighbors()
    for name in ("p1", "p3"):
        await grid.restart(name)
    await check_whole(grid, stored)
    assert fold_widths(grid, "p2") == {3}


async def test_a_neighbor_keeps_its_parity_until_the_widened_one_has_been_audited(grid):
    await up(grid, 1, objects=1)
    resumed, audit = trio.Event(), FoldSender._audit

    async def slow_audit(sender):
        if len(sender.agreement.gives) == 2:
            await resumed.wait()
        await audit(sender)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FoldSender, "_audit", slow_audit)
        await grid["p2"].recode(delta=2)
        await until_helped(grid, 3, "p1")
        cluster, p3 = grid.peers["p1"].cluster, grid.id("p3")
        await grid.peers["p1"].parts.reviewer.close(p3)
        await grid.peers["p1"].mesh.seeker.worker.complete_pass()
        await cluster.senders.by_peer[p3].worker.complete_pass()
        assert "is needed until" in cluster.folding.progress(p3).problem
        resumed.set()


async def test_a_proposal_from_before_delta_was_raised_is_accepted_and_widened(grid):
    stored = await up(grid, 1, objects=1)
    await grid["p1"].unlink("p2")
    await grid.sync()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Negotiator, "_propose", unreachable)
        with pytest.raises(UnreachableError):
            await grid.peers["p1"].mesh.link(grid.id("p2"))
        await grid["p2"].recode(delta=2)
    await grid["p1"].link("p2")
    await until_helped(grid, 3, "p1")
    await check_whole(grid, stored)
    assert fold_widths(grid, "p2") == {2}


async def test_no_two_sites_add_the_same_columns_at_a_helper(grid):
    await up(grid, 1, objects=0, r=4)
    p2 = grid.id("p2")
    await grid["p2"].recode(delta=2)
    await until_helped(grid, 3, "p1", "p3")
    sides = [grid.peers[name].mesh.agreements.get(p2) for name in ("p1", "p3")]
    assert all(berths.of_agreement(side.gives, side.takes) for side in sides)
    await grid["p2"].recode(delta=4)
    await until_helped(grid, 5, "p1", "p3")
    first, second = (grid.peers[name].mesh.agreements.get(p2).gives for name in ("p1", "p3"))
    assert all(ours != theirs for ours, theirs in zip(first, second, strict=True))


async def test_compaction_moves_an_old_piece_that_frees_no_row_so_that_it_can_split(grid):
    await grid.up("complete:3", k=2, r=4, delta=2, block_bytes=BLOCK, disks=2)
    stored = {"p1:bucket/only": content("only", 20_000)}
    await grid["p1"].put("bucket/only", stored["p1:bucket/only"])
    await grid["p1"].recode(k=4)
    await grid["p1"].compact()
    assert await widths(grid) == {4}
    await grid.split("p1", "half")
    await check_whole(grid, stored)


async def test_compaction_moves_the_pieces_of_a_code_that_was_lost_with_the_site(grid, monkeypatch):
    stored, accept = await up(grid, 1, objects=1, delta=2), Directory._accept_record

    def deaf(directory, record, signed):
        if not record.terms.recodes:
            accept(directory, record, signed)

    monkeypatch.setattr(Directory, "_accept_record", deaf)
    await grid["p1"].recode(k=4)
    stored["p1:bucket/new"] = content("new", 100_000)
    await grid["p1"].put("bucket/new", stored["p1:bucket/new"])
    await grid.destroy("p1")
    await grid.restore("p1", disks=[grid.member("p1", 0)])
    assert await code_of(grid) == (2, 2, 2)
    await grid.peers["p1"].cluster.upkeep.repair()
    assert "`compact`" in "".join((await grid["p1"].status()).owed.reasons)
    await grid.restart("p1", without_index=True)
    await grid.peers["p1"].cluster.upkeep.repair()
    await grid["p1"].compact()
    await check_whole(grid, stored)
    assert await widths(grid) == {2}


async def test_a_home_from_before_does_not_delete_the_new_code_from_a_disk_with_no_layout(grid):
    await up(grid, 1, objects=1, r=1)
    snapshot(grid, "p1")
    await grid["p1"].recode(r=2)
    await become_well(grid)
    await grid.close()
    files = grid.shard_files("p1")
    (grid.member("p1", 0) / marker.LAYOUT_FILE).write_bytes(b"damaged")
    swap(grid, "p1", lambda name: name != "disks")
    peer = await grid.start("p1")
    await peer.cluster.upkeep.check_members()
    await next(w for w in peer.parts.workers if w.name == "clearing other codes").complete_pass()
    assert files
    assert all(path.exists() for path in files)


async def test_an_eviction_can_be_followed_while_the_peer_is_built_anew(grid):
    await up(grid, 1, objects=1, r=1)
    await grid.destroy("p3")
    await grid["p1"].evict("p3")
    peer, follow = grid.peers["p1"], Follow("evict", "p3")
    answered_without_parts = 0

    async def poll():
        nonlocal answered_without_parts
        while True:
            await peer._follow(follow, None)
            answered_without_parts += not peer.switchboard.directory
            await trio.sleep(0)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(poll)
        await grid["p1"].recode(r=2)
        nursery.cancel_scope.cancel()
    assert answered_without_parts
