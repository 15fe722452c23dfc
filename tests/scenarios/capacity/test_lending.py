"""A site's limit on lending turns away new data, and nothing else."""

import pytest

from p2pstore import InvalidError, P2PStoreError
from p2pstore.cluster.capacity.outlook import Outlook
from p2pstore.cluster.folding import sender
from tests.support import content
from tests.support.grid import until

BLOCK = 16384
ROW = 2 * BLOCK
"""What one more row costs a site in parity, and what it holds of its own data."""


@pytest.fixture
async def sites(grid):
    await grid.up("complete:3", k=2, r=2, delta=1, block_bytes=BLOCK)
    return grid


def rows(grid, count, seed=0):
    return content(seed, count * grid.kept("p1").packer.chunk_bytes - 1000)


async def capacity(grid, name):
    return (await grid[name].status()).capacity


async def test_a_fold_past_the_limit_is_owed_shown_and_sent_once_that_is_raised(sites):
    await sites["p2"].set_lending(lend=4 * ROW)
    assert (await capacity(sites, "p1")).free_bytes == 4 * ROW
    (missed,) = (await sites["p1"].put("bucket/key", rows(sites, 10))).unprotected
    assert (missed.neighbor, missed.reason) == (
        "p2",
        "p2 has reached its limit of 128 KiB on lending: see `capacity` there",
    )
    await sites.restart("p2")
    with pytest.raises(P2PStoreError, match=r"6 folds are owed.*limit of 128 KiB"):
        await sites["p1"].sync(0)
    borrower, lender = await sites["p1"].status(), await sites["p2"].status()
    assert "p2 has not folded every piece" in borrower.problems
    assert borrower.owed.reasons == (missed.reason,)
    assert (borrower.capacity.free_bytes, borrower.capacity.limited_by) == (0, "p2")
    assert (lender.problems, lender.capacity.refusing) == ((), ("p1",))
    assert 3 * ROW < lender.capacity.lent_bytes < 4 * ROW + 1000  # A note is never refused.
    assert "refuses to protect new data of p1" in lender.warnings[-1]

    await sites["p2"].set_lending(lend="none")
    await until(lambda: not sites.peers["p1"].cluster.folding.is_behind, 10)
    await sites.sync()
    sites.check_parity()
    assert (await sites["p2"].status()).warnings == ()
    assert "lend" not in (sites.home("p2") / "config.toml").read_text()


async def test_a_refused_backlog_is_not_sent_again_and_hides_no_fold_that_fits(sites, monkeypatch):
    monkeypatch.setattr(sender, "_REFUSALS_PER_PASS", 2)
    await sites["p2"].put("bucket/low", rows(sites, 30))
    await sites["p2"].put("bucket/high", rows(sites, 3))
    await sites["p2"].delete("bucket/low")
    await sites.sync()
    await sites["p2"].set_lending(lend=0)
    await sites.stop("p2")
    await sites["p1"].put("bucket/key", rows(sites, 32))
    await sites.start("p2")
    cluster = sites.peers["p1"].cluster
    for _ in range(6):
        await cluster.folding.visit_neighbors()
    assert cluster.folding.owed_count() == 30
    before = sites.peers["p2"].mesh.links.traffic.received_bytes
    await cluster.folding.visit_neighbors()
    assert sites.peers["p2"].mesh.links.traffic.received_bytes - before < BLOCK


async def test_with_nothing_to_lend_shared_rows_deletes_and_compaction_still_go_through(sites):
    await sites["p2"].put("bucket/own", rows(sites, 4))
    await sites["p2"].set_lending(lend=0)
    assert not (await sites["p1"].put("bucket/shared", rows(sites, 3))).unprotected
    shared = await capacity(sites, "p2")
    assert (shared.lent_bytes, shared.shared_bytes > 2 * ROW) == (0, True)

    await sites["p2"].set_lending(lend="none")
    for number in range(12):
        await sites["p1"].put(f"bucket/{number}", content(number, 5000))
    await sites["p2"].set_lending(lend=0)
    await sites["p1"].delete("bucket/0")
    compacted = await sites["p1"].compact()
    assert compacted.after.shard_bytes < compacted.before.shard_bytes
    await sites.sync()
    sites.check_parity()
    assert sites.warnings == []


async def test_compaction_in_the_background_does_not_carry_a_backlog_past_the_limit(sites):
    await sites["p2"].set_lending(lend=0)
    for number in range(25):
        await sites["p1"].put(f"bucket/{number}", content(number, 3000))
    await sites.kept("p1").compactor.compact(thorough=False)
    assert (await capacity(sites, "p2")).lent_bytes < 3000


async def test_parity_that_a_site_lost_is_rebuilt_whatever_its_limit(sites):
    await sites["p1"].put("bucket/key", rows(sites, 8))
    await sites["p2"].set_lending(lend=0)
    await sites.stop("p1")
    sites.erase("p2", range(4))
    await sites["p2"].replace_member()
    await sites.restart("p2")
    await sites.start("p1")
    await sites.sync()
    sites.check_parity()
    assert (await sites["p1"].put("bucket/more", rows(sites, 2))).unprotected


async def test_a_new_neighbor_is_held_to_the_limit_even_with_compacted_data(sites):
    await sites["p1"].unlink("p2")
    for number in range(8):
        await sites["p1"].put(f"bucket/{number}", content(number, 15_000))
    await sites["p1"].compact()
    await sites["p2"].set_lending(lend=ROW)
    with pytest.raises(P2PStoreError, match="limit of 32 KiB"):
        await sites["p1"].link("p2", timeout=1)
    assert (await capacity(sites, "p2")).lent_bytes < 1.1 * ROW


async def test_it_says_which_neighbors_it_cannot_tell_of(sites, monkeypatch):
    async def as_the_first_release(*_):
        return None

    await sites.stop("p3")
    monkeypatch.setattr(Outlook, "offer", as_the_first_release)
    found = await capacity(sites, "p1")
    assert found.unknown == (
        "p2 does not tell its room, and may need an upgrade",
        "p3 does not answer",
    )
    assert [site.free_bytes for site in found.sites] == [found.free_bytes, None, None]


async def test_only_a_pool_keeps_room_unasked_and_bad_terms_change_nothing(sites):
    for bad in ("lots", -1, "101%", 1.5, ""):
        with pytest.raises(InvalidError):
            await sites["p1"].set_lending(lend="1GB", keep=bad)
    members = await capacity(sites, "p1")
    assert (members.keep_bytes, members.lend_limit_bytes) == (0, None)
    await sites["p1"].make_pool()
    pool = await capacity(sites, "p1")
    assert pool.keep_bytes == pytest.approx(0.2 * pool.sites[0].free_bytes, rel=0.05)
