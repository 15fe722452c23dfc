"""A site is lost with writes that had not reached every neighbor, and is restored."""

import pytest
import trio

from p2pstore import (
    IncompleteError,
    NotFoundError,
    RefusedError,
    UnrecoverableError,
)
from p2pstore.code.parameters import Parameters
from p2pstore.daemon.enrol import PeerSpec
from p2pstore.wire.messages.cluster import SetFold
from p2pstore.wire.messages.control import Losses
from tests.scenarios.losses.support import (
    NEW,
    OLD,
    SAFE,
    become_well,
    problems,
    reaching_only_p2,
    restore,
    survives_loss_of,
    up,
)
from tests.support import content
from tests.support.grid import until

LOST = ("p1:bucket/fresh", "p1:bucket/replaced")
KEPT = {"p1:bucket/safe": SAFE, "p2:bucket/safe": SAFE, "p3:bucket/safe": SAFE}


@pytest.fixture
async def bereft(grid):
    """p1 is back, without a new object and without the latest version of another."""
    await up(grid)
    for address, data in (*KEPT.items(), ("p1:bucket/replaced", OLD)):
        await grid[address[:2]].put(address, data)
    async with reaching_only_p2(grid) as p1:
        for address in LOST:
            await p1.put(address, NEW)
    await restore(grid)
    return grid


def spoiled_rows(grid):
    return set(grid.peers["p1"].cluster.index.lost.rows(0, 100))


def rows_of(grid, name):
    return {piece.row for piece in grid.peers[name].cluster.index.own_pieces(0, 1000)}


@pytest.mark.parametrize("before", [OLD, None], ids=["overwrite", "first"])
async def test_a_write_cut_off_between_two_folds_is_dropped_by_itself(grid, before):
    await up(grid)
    await grid["p2"].put("bucket/safe", SAFE)
    await grid["p1"].put("bucket/key" if before else "bucket/other", OLD)
    await grid.sync()
    links, folded, p3 = grid.peers["p1"].mesh.links, trio.Event(), grid.id("p3")
    exchange = links.exchange

    async def never_to_p3(peer, request, *payload):
        if isinstance(request, SetFold) and peer == p3:
            await trio.sleep_forever()
        reply = await exchange(peer, request, *payload)
        if isinstance(request, SetFold):
            folded.set()
        return reply

    links.exchange = never_to_p3
    async with trio.open_nursery() as nursery:
        nursery.start_soon(grid["p1"].put, "bucket/key", NEW)
        await folded.wait()
        nursery.cancel_scope.cancel()
    await grid.destroy("p1")

    await restore(grid)
    await become_well(grid)
    stored = {"key" if before else "other": OLD}
    assert await grid.contents("p1", "bucket") == stored
    assert await grid["p1"].give_up() == Losses()
    await grid["p1"].compact()
    await grid.sync()
    grid.check_parity()
    await grid.leave("p1")
    assert await grid.contents("p2", "p1:bucket") == stored


async def test_a_lost_write_is_named_everywhere_and_blocks_nothing(bereft):
    grid, p1 = bereft, bereft["p1"]
    assert any("cannot be decoded" in warning for warning in grid.warnings)
    assert await grid.keys("p1", "bucket") == ["fresh", "replaced", "safe"]
    for reader in ("p1", "p2"):
        for address in LOST:
            with pytest.raises(UnrecoverableError, match=address):
                await grid[reader].get(address)
    with pytest.raises(UnrecoverableError, match="fresh"):
        await p1.get("bucket/fresh", allow_stale=True)
    assert await p1.get("bucket/replaced", allow_stale=True) == OLD
    assert "may be out of date" in grid.warnings[-1]

    await p1.put("bucket/garbage", content(1, 200_000))
    await p1.delete("bucket/garbage")
    await p1.compact()
    assert (await p1.status()).usage.piece_bytes < 200_000
    assert (await p1.scrub()).unreadable == 2
    for _ in range(2):
        assert await grid["p1"].give_up() == Losses(LOST, LOST[1:], 2, segments=2)
        assert any("give-up" in problem for problem in await problems(grid, "p1"))
        assert await grid["p1"].get("bucket/replaced", allow_stale=True) == OLD
        await grid.restart("p1", without_index=True)
        await grid.sync()
    assert await grid.read("p1", KEPT) == KEPT


async def test_giving_up_deletes_or_puts_back_and_the_neighbors_refold(bereft):
    grid = bereft
    assert (await grid["p1"].give_up(confirm=True)).objects == LOST
    await become_well(grid)
    grid.check_parity()
    assert not spoiled_rows(grid)
    assert await grid["p1"].give_up() == Losses()
    assert (await grid["p1"].scrub()).unreadable == 0
    assert await grid.contents("p1", "bucket") == {"replaced": OLD, "safe": SAFE}
    await survives_loss_of(grid, "p1", KEPT | {"p1:bucket/replaced": OLD})
    with pytest.raises(NotFoundError):
        await grid["p2"].get("p1:bucket/fresh")


async def test_writing_over_what_is_lost_needs_no_giving_up(bereft):
    grid = bereft
    await grid["p1"].put("bucket/replaced", SAFE)
    await grid["p1"].delete("bucket/fresh")
    await become_well(grid)
    grid.check_parity()
    assert await grid.contents("p1", "bucket") == {"replaced": SAFE, "safe": SAFE}


@pytest.mark.parametrize("hidden", ["a neighbor", "a neighbor's members", "its own members"])
async def test_nothing_is_given_up_while_more_may_turn_up(bereft, hidden):
    grid, holder = bereft, "p1" if "own" in hidden else "p3"
    await (grid.unplug(holder, [0, 1, 2, 3]) if "members" in hidden else grid.stop(holder))
    assert (await grid["p1"].give_up()).doubts
    with pytest.raises(RefusedError, match="more may turn up"):
        await grid["p1"].give_up(confirm=True)
    await (grid.plug(holder, [0, 1, 2, 3]) if "members" in hidden else grid.start(holder))
    await grid.sync()
    assert await grid["p1"].give_up() == Losses(LOST, LOST[1:], 2, segments=2)


@pytest.mark.parametrize("give_up", [False, True], ids=["kept", "given-up"])
@pytest.mark.parametrize("third", [pytest.param("p2", marks=pytest.mark.long), "p3"])
async def test_a_third_site_survives_its_loss_with_its_earlier_and_later_puts(grid, third, give_up):
    await up(grid)
    stored = {f"{third}:bucket/{number}": content(number, 20_000) for number in range(10)}
    for address in list(stored)[:5]:
        await grid[third].put(address, stored[address])
    shared = rows_of(grid, third)
    async with reaching_only_p2(grid) as p1:
        await p1.put("bucket/lost", NEW)
    await restore(grid)
    assert spoiled_rows(grid) & shared
    if give_up:
        await grid["p1"].give_up(confirm=True)
        await become_well(grid)
    else:
        await until(lambda: not spoiled_rows(grid) & rows_of(grid, third))
        await grid.sync()

    for address in list(stored)[5:]:
        assert (await grid[third].put(address, stored[address])).unprotected == ()
    assert not spoiled_rows(grid) & rows_of(grid, third)
    await survives_loss_of(grid, third, stored)


async def test_a_lost_chunk_costs_only_its_own_range_of_a_large_object(grid):
    await up(grid)
    data = content("large", 300_000)
    await grid["p1"].put("bucket/safe", SAFE)
    await grid["p1"].put("bucket/large", data)
    await grid.sync()
    middle = grid.peers["p1"].cluster.index.own_pieces(0, 100)[4]
    await grid.destroy("p1")
    await grid.stop("p3")
    parity = [file for file in grid.shard_files("p3") if int(file.name) == middle.row]
    assert len(parity) == 2
    for file in parity:
        file.unlink()
    await grid.start("p3")

    await restore(grid)
    assert await grid.keys("p1", "bucket") == ["large", "safe"]
    with pytest.raises(UnrecoverableError, match="p1:bucket/large"):
        await grid["p1"].get("bucket/large")
    readable = 0
    for offset in range(0, len(data), 10_000):
        try:
            part = await grid["p1"].get("bucket/large", offset=offset, length=10_000)
        except UnrecoverableError:
            continue
        assert part == data[offset : offset + 10_000]
        readable += len(part)
    assert len(data) - 50_000 <= readable < len(data)

    assert await grid["p1"].give_up(confirm=True) == Losses(("p1:bucket/large",), (), 1, segments=1)
    await become_well(grid)
    await grid["p1"].compact()
    await grid.sync()
    grid.check_parity()
    assert await grid.contents("p1", "bucket") == {"safe": SAFE}
    assert (await grid["p1"].status()).usage.piece_bytes < 50_000


async def test_a_lost_long_table_spoils_only_the_listings_that_overlap_it(grid, tmp_path):
    await up(grid)
    (tree := tmp_path / "tree").mkdir()
    for number in range(100):
        (tree / f"{number:03}").write_bytes(content(number, 100))
    for address in ("bucket/a/safe", "bucket/z/safe", "other/safe"):
        await grid["p1"].put(address, SAFE)
    async with reaching_only_p2(grid) as p1:
        await p1.put_tree("bucket/m/", tree)
    await restore(grid)

    for prefix in ("bucket", "bucket/m/"):
        with pytest.raises(IncompleteError):
            await grid.keys("p1", prefix)
    for prefix, key in (("bucket/a/", "a/safe"), ("bucket/z", "z/safe"), ("other", "safe")):
        assert await grid.contents("p1", prefix) == {key: SAFE}
    assert [bucket.name async for bucket in grid["p1"].buckets()] == ["bucket", "other"]
    for path in tree.iterdir():
        with pytest.raises(UnrecoverableError, match=f"p1:bucket/m/{path.name}"):
            await grid["p1"].get(f"bucket/m/{path.name}")
    await grid["p1"].compact()
    assert await problems(grid, "p1")

    losses = await grid["p1"].give_up(confirm=True)
    assert losses.tables
    assert all("from p1:bucket/m/" in table for table in losses.tables)
    await become_well(grid)
    grid.check_parity()
    assert await grid.contents("p1", "bucket") == {"a/safe": SAFE, "z/safe": SAFE}


async def test_an_eviction_gives_up_nothing_that_the_evicted_peer_had_no_part_in(grid):
    await up(grid)
    await grid["p1"].put("bucket/key", OLD)
    await grid.sync()
    links = grid.peers["p1"].mesh.links
    exchange = links.exchange

    async def all_but_one_row(peer, request, *payload):
        if isinstance(request, SetFold) and request.piece.row == 1:
            raise RefusedError("not this one")
        return await exchange(peer, request, *payload)

    links.exchange = all_but_one_row
    await grid["p1"].put("bucket/key", NEW)
    await grid["p1"].put("bucket/later", SAFE)
    await grid.destroy("p1")
    await restore(grid)
    await grid.add(PeerSpec("gone", Parameters(1, 2, 1)), ["p2"])
    await until(lambda: grid.peers["p1"].mesh.directory.named("gone"))
    await grid.destroy("gone")
    await grid["p1"].evict("gone", give_up=True, timeout=10)
    with pytest.raises(IncompleteError, match="cannot be found"):
        await grid["p1"].get("bucket/key")
