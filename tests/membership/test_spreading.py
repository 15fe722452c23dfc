import errno

from hypothesis import given
from hypothesis import strategies as st

from p2pstore.objects.write.spreader import shares
from tests.support import content

SIZES = (20_000, 70_001)


async def spread(grid):
    await grid.up()
    await grid["p1"].create_bucket("wide", placement="spread")
    stored = {f"p1:wide/{size}": content(size, size) for size in SIZES}
    for address, data in stored.items():
        assert not (await grid["p2"].put(address, data)).unprotected
    return stored


@given(st.integers(1, 10**7), st.floats(0, 1), st.lists(st.integers(1, 20), min_size=1, max_size=8))
def test_pieces_add_up_and_the_table_stays_at_home(size, head, ks):
    sizes = shares(size, int(head * size), ks)
    assert sum(sizes) == size
    assert min(sizes) > 0
    assert sizes[0] >= int(head * size)
    assert len({share // k for share, k in zip(sizes[1:], ks[1:], strict=False)}) <= 1


async def test_one_writer_fills_every_cluster_and_any_site_can_be_lost(grid):
    stored = await spread(grid)
    grid.check_parity()
    used = [(await client.status()).usage.piece_bytes for client in grid.clients.values()]
    assert max(used) < 1.1 * min(used)
    for lost in ("p3", "p1"):
        await grid.stop(lost)
        assert await grid.read("p2", stored) == stored
        await grid.start(lost)
    await grid.restart("p1", without_index=True)
    assert [(b.name, b.placement) async for b in grid["p1"].buckets()] == [("wide", "spread")]


async def test_space_comes_back_at_a_host_that_was_away_for_the_delete(grid):
    await spread(grid)
    await grid.stop("p3")
    await grid["p1"].delete_prefix("wide/")
    await grid.restart("p1")
    await grid.start("p3")
    await grid.sync()
    await grid["p1"].compact()
    await grid.sync()
    grid.check_parity()
    assert [(await grid[name].status()).usage.piece_bytes for name in ("p2", "p3")] == [0, 0]


async def test_a_host_that_is_full_is_done_without(grid):
    await spread(grid)
    grid.disks["p3"].fail(errno.ENOSPC, lambda op, path: op == "write" and "rows" in path.parts)
    await grid["p1"].put("wide/later", content(1, 100_000))
    grid.disks["p3"].heal()
    await grid.sync()
    await grid.sync()
    grid.check_parity()
    assert await grid["p4"].get("p1:wide/later") == content(1, 100_000)


async def test_a_host_that_leaves_gives_back_its_pieces_first(grid):
    stored = await spread(grid)
    await grid.leave("p3", "p4")
    await grid.sync()
    grid.check_parity()
    assert await grid.read("p2", stored) == stored
    assert (await grid["p2"].status()).usage.piece_bytes > sum(SIZES) / 4


async def test_a_change_of_placement_outlives_compaction_and_a_lost_index(grid):
    await spread(grid)
    await grid["p1"].create_bucket("wide", placement="home")
    await grid["p1"].create_bucket("wide")
    await grid["p1"].delete_prefix("wide/")
    await grid["p1"].compact()
    await grid.restart("p1", without_index=True)
    assert [bucket.placement async for bucket in grid["p1"].buckets()] == ["home"]
