import errno
from contextlib import suppress

import pytest
import trio

from p2pstore import P2PStoreError, UnwritableError
from p2pstore.objects.catalog import occupancy
from p2pstore.objects.catalog.occupancy import Occupancy
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Space
from tests.support import content
from tests.support.grid import until


async def put_all(grid, name, objects, at_once=64):
    await tasks.gather(lambda key: grid[name].put(f"bucket/{key}", objects[key]), objects, at_once)


async def delete_all_but(grid, name, objects, kept):
    await tasks.gather(lambda key: grid[name].delete(f"bucket/{key}"), objects.keys() - kept, 64)
    return {key: objects[key] for key in kept}


@pytest.mark.parametrize(
    ("count", "size", "block_bytes", "rows"),
    [
        (50, 4096, 8192, 1),
        (10, 70_000, 16384, 2),
        pytest.param(200, 4096, 8192, 3, marks=pytest.mark.long),
        pytest.param(20, 70_000, 8192, 5, marks=pytest.mark.long),
    ],
)
async def test_when_most_is_deleted_space_comes_back_everywhere(
    grid, count, size, block_bytes, rows
):
    await grid.up("complete:3", k=4, r=3, delta=2, block_bytes=block_bytes)
    live = {}
    for offset, name in enumerate(grid.peers):
        objects = {f"{n:03}": content((name, n), size) for n in range(count)}
        await put_all(grid, name, objects)
        live[name] = await delete_all_but(grid, name, objects, sorted(objects)[3 * offset :: 10])
    for name in grid.peers:
        await grid[name].compact()
    grid.check_parity()
    for name in grid.peers:
        segments = grid.kept(name).namespace.catalog.occupancies(0, 100, grid.id(name))
        assert sorted(s.row for s in segments if s.needed) == list(range(rows))
    # Peers may hold their one short piece in different rows, and then every row is full width.
    data, parity, headers = (count // 10) * size, rows * 3 * block_bytes, (rows + 2) * 5000
    assert grid.disk_use() < 3 * (data + parity + headers)

    await grid.restart("p1", without_index=True)
    await grid.destroy("p2")
    assert {name: await grid.contents("p1", f"{name}:bucket") for name in live} == live


async def test_objects_written_one_by_one_are_packed_and_a_second_compaction_moves_nothing(grid):
    await grid.up("complete:2", k=2, r=3, delta=2)
    objects = {str(n): content(n, n * 50) for n in range(40)}
    await put_all(grid, "p1", objects, at_once=1)
    before = [info async for info in grid["p1"].objects("bucket")]
    await grid["p1"].compact()
    assert [path.name for path in grid.shard_files("p1", 0)][:2] == ["0", "1"]
    assert len(grid.shard_files("p1", 0)) == 3
    assert [info async for info in grid["p1"].objects("bucket")] == before
    files = {path: path.read_bytes() for path in grid.shard_files()}
    await grid["p1"].compact()
    assert {path: path.read_bytes() for path in grid.shard_files()} == files
    assert await grid.contents("p1", "bucket") == objects


async def test_compaction_runs_by_itself_once_it_is_worth_it(grid, monkeypatch):
    monkeypatch.setattr("p2pstore.objects.reclaim.compactor._PERIOD_SECONDS", 0.2)
    await grid.up("complete:2")
    await put_all(grid, "p1", {str(n): b"x" for n in range(24)}, at_once=1)
    await until(lambda: len(grid.shard_files("p1", 0)) < 16)


def test_full_low_segments_are_left_alone():
    def full(segment, row):
        return Occupancy(segment, row, 1, 1000, 990, 1)

    assert occupancy.choose([full(1, 0), full(2, 1)], 1000, thorough=True) == []
    assert occupancy.choose([full(1, 0), full(2, 7)], 1000, thorough=True) == [2]
    assert occupancy.choose([full(1, 0), full(2, 7)], 1000, thorough=False) == []


async def test_a_copy_never_undoes_a_write_that_overtakes_it(grid):
    await grid.up("complete:2", k=2, r=3, delta=2)
    await put_all(grid, "p1", dict.fromkeys(["deleted", "replaced", "kept"], b"old"), at_once=1)
    packer = grid.kept("p1").packer
    write = packer.write

    async def overtaken(entry):
        if entry.urgency == 1:
            packer.write = write
            await grid["p1"].delete("bucket/deleted")
            await grid["p1"].put("bucket/replaced", b"new")
            await grid["p1"].sync()
        return await write(entry)

    packer.write = overtaken
    await grid["p1"].compact()
    assert packer.write == write
    expected = {"kept": b"old", "replaced": b"new"}
    assert await grid.contents("p1", "bucket") == expected
    await grid.destroy("p1")
    assert await grid.contents("p2", "p1:bucket") == expected


async def test_space_of_keys_deleted_while_a_neighbor_is_down_comes_back_when_it_returns(grid):
    await grid.up()
    await grid["p1"].put("bucket/key", content(1, 300_000))
    await grid["p2"].put("bucket/key", content(2, 30_000))
    await grid.stop("p4")
    await grid["p1"].delete("bucket/key")
    with pytest.raises(P2PStoreError, match=r"reclaim data yet.*p4"):
        await grid["p1"].compact()
    assert sum(path.stat().st_size for path in grid.shard_files("p1", "[012]")) > 300_000
    await grid.start("p4")
    await grid["p1"].compact()
    grid.check_parity()
    assert grid.disk_use() < 250_000


async def test_a_crash_at_any_step_of_compaction_keeps_every_object_protected(grid, stride):
    await grid.up("complete:2", k=1, r=2, delta=1)
    objects = {}
    for changes in range(0, 200, stride):
        objects |= {key: content((changes, key), 500) for key in "ab"}
        await put_all(grid, "p1", objects, at_once=1)
        await grid["p1"].sync()
        stopped = grid.disks["p1"].stop_after(changes)
        with suppress(P2PStoreError):
            await grid["p1"].compact()
        crashed = stopped()
        await grid.stop("p1")
        assert await grid.contents("p2", "p1:bucket") == objects
        grid.disks["p1"].heal()
        await grid.start("p1")
        await grid["p1"].compact()
        await grid.sync()
        grid.check_parity()
        if not crashed:
            break
    assert not crashed
    assert changes > 12


async def test_a_full_cluster_refuses_puts_and_still_reads_deletes_compacts_and_restarts(grid):
    await grid.up("complete:2", k=2, r=3, delta=2, block_bytes=4096)
    for name in grid.peers:
        grid.disks[name].capacity = 150_000
    objects = {}

    async def fill():
        for number in range(0, 1000, 6):
            batch = {f"{n:03}": content(n, 1000) for n in range(number, number + 6)}
            objects.update(batch)
            await put_all(grid, "p1", batch)

    with pytest.raises(UnwritableError, match="the disk is full"):
        await fill()
    await grid.restart("p1")
    stored = await grid.contents("p1", "bucket")
    assert stored.items() <= objects.items()
    assert len(stored) > 80

    live = await delete_all_but(grid, "p1", stored, sorted(stored)[::3])
    await grid["p1"].compact()
    await grid["p1"].put("bucket/again", content("again", 30_000))
    await grid.sync()
    grid.check_parity()
    assert await grid.contents("p1", "bucket") == {**live, "again": content("again", 30_000)}


async def test_running_out_of_inodes_is_a_full_disk(grid):
    await grid.up("complete:2")
    await grid["p1"].put("bucket/key", b"x")
    grid.disks["p1"].space = lambda _: Space(2**40, 2**40, 200)
    with pytest.raises(UnwritableError, match="the disk is full"):
        await grid["p1"].put("bucket/key", b"y")
    await grid["p1"].delete("bucket/key")


async def test_a_full_neighbor_is_not_retried_in_a_hot_loop(grid, mock_clock):
    mock_clock.rate = 1
    await grid.up("complete:2")
    attempts = []
    grid.disks["p2"].fail(
        errno.ENOSPC,
        lambda op, path: path.suffix == ".new" and op == "write" and not attempts.append(path),
    )
    assert (await grid["p1"].put("bucket/key", b"x")).unprotected
    mock_clock.rate = 4
    await trio.sleep(8)
    # Two pieces, three parity members, and a pause that doubles from a quarter of a second.
    assert 6 <= len(attempts) <= 6 * 8


async def test_a_cancelled_compaction_brings_back_no_deleted_key(grid):
    await grid.up("complete:2", k=2, r=3, delta=2)
    await put_all(grid, "p1", dict.fromkeys(["deleted", "kept"], b"old"), at_once=1)
    peer, released = grid.peers["p1"], trio.Event()
    write, store = grid.kept("p1").packer.write, peer.cluster.writer.store

    async def slow_for_copies(label, *arguments, **options):
        if label.urgency == 1:
            compacting.cancel()
            await released.wait()
        return await store(label, *arguments, **options)

    async def overtaken(entry):
        if entry.urgency == 1:
            await grid["p1"].delete("bucket/deleted")
            await grid["p1"].put("bucket/kept", b"new")
            # It counts as a full segment, so that others are written meanwhile.
            entry.data += bytes(grid.kept("p1").packer.room(entry.table_bytes) - len(entry.data))
        return await write(entry)

    grid.kept("p1").packer.write, peer.cluster.writer.store = overtaken, slow_for_copies
    with trio.CancelScope() as compacting:
        await grid.kept("p1").compactor.compact()
    await grid["p1"].sync()
    released.set()
    await until(lambda: not grid.kept("p1").packer.copying())
    assert await grid.contents("p1", "bucket") == {"kept": b"new"}


async def test_compacting_beside_a_full_neighbor_takes_no_protection_away(grid):
    await grid.up()
    objects = {str(n): content(n, 9_000) for n in range(10)}
    await put_all(grid, "p1", objects, at_once=1)
    before = grid.disk_use()
    grid.disks["p4"].fail(errno.ENOSPC, lambda op, path: op == "write" and "rows" in path.parts)
    with pytest.raises(UnwritableError, match="p4 cannot fold"):
        await grid["p1"].compact()
    assert grid.disk_use() < 1.1 * before
    await grid.destroy("p1")
    assert await grid.contents("p2", "p1:bucket") == objects
