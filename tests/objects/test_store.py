import errno
import io
import shutil
from dataclasses import replace

import pytest
import trio

from p2pstore import ChangedError, IncompleteError, InvalidError, NotFoundError, UnreachableError
from p2pstore.client.asynchronous import open_session
from p2pstore.model import codec
from p2pstore.objects.format.records import KEY_MARK_BYTES, Note
from p2pstore.objects.format.segment import data_capacity
from p2pstore.objects.write import packer
from p2pstore.runtime.host.system import system_runtime
from p2pstore.runtime.tasks import gather
from p2pstore.wire.messages import objects
from tests.support import content
from tests.support.grid import until

CHUNK = data_capacity(3 * 16384)


async def test_sizes_around_a_piece_survive_the_site(grid, long):
    await grid.up()
    sizes = [0, 1, 2, CHUNK - 200, CHUNK - 1, CHUNK, CHUNK + 1, 2**20]
    sizes += [2**20 - 1, 22 * CHUNK] * long
    for size in sizes:
        await grid["p1"].put(f"bucket/{size}", content(size, size))
    grid.check_parity()
    await grid.destroy("p1")
    for size in sizes:
        assert await grid["p2"].get(f"p1:bucket/{size}") == content(size, size)
    part = await grid["p3"].get(f"p1:bucket/{2**20}", offset=CHUNK - 3, length=10)
    assert part == content(2**20, 2**20)[CHUNK - 3 :][:10]
    with pytest.raises(UnreachableError, match="Only it can change its objects"):
        await grid["p2"].delete("p1:bucket/1")


async def test_a_part_of_k_mebibytes_takes_one_piece_of_the_default_size(grid):
    await grid.up("complete:3", k=2, r=2, delta=1, block_bytes=None)
    await grid.sync()
    index, data = grid.peers["p1"].cluster.index, content("part", 2 * 2**20)
    before = index.piece_count()
    await grid["p1"].put(f"bucket/{'k' * 1024}", data)
    assert index.piece_count() == before + 1
    assert await grid["p1"].get(f"bucket/{'k' * 1024}") == data


async def test_writers_that_keep_coming_back_come_to_share_one_segment(grid, monkeypatch):
    monkeypatch.setattr(packer, "_MAX_PATIENCE_SECONDS", 60)
    await grid.up("complete:3", k=2, r=2, delta=1)
    await grid.sync()
    cluster, counts = grid.peers["p1"].cluster, []
    store = cluster.writer.store

    async def slowly(label, *arguments, **options):
        counts.append(len(codec.decode(label.note, Note).keys) // KEY_MARK_BYTES)
        await trio.sleep(0.2)
        return await store(label, *arguments, **options)

    async def write(writer):
        await until(lambda: writer < 8 or counts)  # The second eight miss the first segment.
        for turn in range(4):
            await grid["p1"].put(f"bucket/{writer}-{turn}", b"x")

    monkeypatch.setattr(cluster.writer, "store", slowly)
    await gather(write, range(16))
    assert max(counts) > 12


async def test_a_table_larger_than_a_piece_spans_several(grid):
    await grid.up("complete:3", k=1, r=2, delta=1, block_bytes=4096)
    keys = [f"{number}{'k' * 1000}" for number in range(9)]
    for key in keys:
        await grid["p1"].put(f"bucket/{key}", b"x")
    await grid.stop("p3")
    assert await grid["p1"].delete_prefix("bucket/") == 9
    await grid.destroy("p1")
    assert await grid.keys("p2", "p1:bucket") == []


async def test_no_key_or_content_is_on_any_disk_in_the_clear(grid):
    await grid.up()
    await grid["p1"].put("payroll/secret-name", b"secret-content" * 1000)
    everything = b"".join(path.read_bytes() for path in grid.shard_files())
    assert len(everything) > 14_000
    assert not any(word in everything for word in (b"payroll", b"secret-name", b"secret-content"))


async def test_deleted_and_replaced_data_is_unfolded_and_its_rows_are_reused(grid, long):
    await grid.up()
    await grid["p2"].put("bucket/kept", content("kept", 40_000))
    for round_number in range(6 if long else 3):
        await grid["p1"].put("bucket/replaced", content(round_number, 200_000))
        await grid["p1"].put("bucket/deleted", content(round_number, 200_000))
        await grid["p1"].delete("bucket/deleted")
        await grid.sync()
    assert max(int(path.name) for path in grid.shard_files()) < 20
    await grid["p1"].delete("bucket/replaced")
    await grid.sync()
    grid.check_parity()
    assert len(grid.shard_files("p1", 0)) == 1
    assert grid.disk_use() < 6 * 40_000

    await grid.restart("p1", without_index=True)
    assert await grid.keys("p1", "bucket") == []
    await grid.destroy("p2")
    assert await grid["p1"].get("p2:bucket/kept") == content("kept", 40_000)


async def test_a_delete_outlives_a_put_that_shares_a_live_segment(grid):
    await grid.up()
    async with trio.open_nursery() as nursery:
        for number in range(20):
            nursery.start_soon(grid["p1"].put, f"bucket/{number:02}", b"x")
    assert len(grid.shard_files("p1", 0)) < 10
    for number in range(0, 20, 2):
        await grid["p1"].delete(f"bucket/{number:02}")
        await grid["p1"].sync()
    await grid.destroy("p1")
    assert await grid.keys("p2", "p1:bucket") == [f"{number:02}" for number in range(1, 20, 2)]


async def test_disks_from_an_old_backup_bring_back_no_deleted_key(grid):
    await grid.up()
    await grid["p1"].put("bucket/deleted", b"x")
    await grid["p1"].put("bucket/kept", b"y")
    for member in range(3):
        shutil.copytree(grid.member("p1", member), grid.folder / f"backup-{member}")
    await grid["p1"].delete("bucket/deleted")
    await grid.sync()
    await grid.stop("p1")
    grid.erase("p1", range(3))
    for member in range(3):
        (grid.folder / f"backup-{member}").rename(grid.member("p1", member))
    shutil.rmtree(grid.home("p1") / "index")
    await grid.start("p1")
    assert await grid.keys("p1", "bucket") == ["kept"]


async def test_order_holds_when_the_clock_steps_back(grid, monkeypatch):
    times = iter(range(10**18, 0, -3600 * 10**9))
    backwards = lambda: replace(system_runtime(), wall_clock_ns=times.__next__)  # noqa: E731
    monkeypatch.setattr("tests.support.grid.system_runtime", backwards)
    await grid.up()
    for version in (b"first", b"second"):
        await grid["p1"].put("bucket/key", version)
        await grid.restart("p1", without_index=True)
        assert await grid["p1"].get("bucket/key") == version


async def test_a_download_keeps_its_version_while_the_key_is_deleted_and_collected(grid):
    await grid.up()
    data = content(1, 1_200_000)
    await grid["p1"].put("bucket/key", data)
    async with open_session(grid.home("p2")) as session:
        opened = await session.call(objects.OpenObject("p1", "bucket", "key"))
        await grid["p1"].delete("bucket/key")
        await grid.sync()
        read = objects.ReadObject("p1", "bucket", "key", opened.info.sequence, 0, len(data))
        assert (await session.exchange(read))[1] == data
        await session.call(objects.KeepLease("p1", opened.lease, keep=False))
        await grid.sync()
        with pytest.raises(ChangedError):
            await session.call(read)
    assert grid.disk_use() < 50_000


async def test_a_download_goes_on_when_its_owner_dies(grid):
    await grid.up(block_bytes=1 << 19)
    data = content(1, 9_000_000)
    await grid["p1"].put("bucket/key", data)

    class Killer(io.BytesIO):
        def write(self, chunk):
            if "p1" in grid.peers:
                trio.from_thread.run(grid.destroy, "p1")
            return super().write(chunk)

    await grid["p2"].get_file("p1:bucket/key", received := Killer())
    assert received.getvalue() == data


async def test_an_upload_is_kept_while_it_lasts_and_stores_nothing_if_it_is_cut_short(grid):
    await grid.up()
    async with open_session(grid.home("p1")) as session:
        lease = (await session.call(objects.BeginUpload(""))).lease
        await session.call(objects.Append("", lease, 0), bytes(100_000))
        await grid.sync()
        assert grid.disk_use() > 100_000
        with pytest.raises(InvalidError, match="100000 arrived"):
            await session.call(objects.PutObject("", "bucket", "key", 100_001, bytes(32), lease))
    await grid.sync()
    assert grid.disk_use() < 50_000
    with pytest.raises(NotFoundError):
        await grid["p1"].get("bucket/key")


async def test_a_lost_overwrite_is_an_error_for_that_key_alone(grid):
    await grid.up()
    for key in ("replaced", "untouched"):
        await grid["p1"].put(f"bucket/{key}", b"old")
    await grid.stop("p4")
    assert (await grid["p1"].put("bucket/replaced", b"new")).unprotected
    await grid.destroy("p1")
    await grid.start("p4")

    assert await grid["p4"].get("p1:bucket/untouched") == b"old"
    with pytest.raises(IncompleteError, match=r"p4 has nothing of it.*--allow-stale"):
        await grid["p4"].get("p1:bucket/replaced")
    assert await grid["p4"].get("p1:bucket/replaced", allow_stale=True) == b"old"
    assert "may be out of date" in grid.warnings[-1]
    assert await grid.keys("p2", "p1:bucket") == ["replaced", "untouched"]


async def test_a_segment_that_left_no_trace_is_noticed_and_nothing_is_collected(grid):
    await grid.up()
    for key, size in (("before", 10), ("lost", 200_000), ("after", 10)):
        await grid["p1"].put(f"bucket/{key}", content(key, size))
    await grid.stop("p1")
    for path in grid.shard_files():
        if path.name == "5":  # The last piece of "lost", which has its record.
            path.unlink()
    for name in ("p2", "p3", "p4"):
        await grid.restart(name)
    shutil.rmtree(grid.home("p1") / "index")
    before = grid.shard_files()
    await grid.start("p1")

    assert await grid["p1"].get("bucket/after") == content("after", 10)
    for key in ("before", "lost"):
        with pytest.raises(IncompleteError, match="cannot be found"):
            await grid["p1"].get(f"bucket/{key}")
    await grid.sync()
    assert grid.shard_files() == before


async def test_a_dead_owners_catalog_follows_what_it_wrote_while_it_was_back(grid):
    await grid.up()
    for version in (b"first", b"second"):
        await grid["p1"].put("bucket/key", version)
        await grid["p1"].put(f"bucket/{version.decode()}", version)
        await grid.stop("p1")
        assert await grid["p2"].get("p1:bucket/key") == version
        assert await grid.keys("p2", "p1:bucket") == sorted(["key", version.decode()])
        await grid.start("p1")
        await grid["p1"].delete(f"bucket/{version.decode()}")
        await grid.sync()


@pytest.mark.parametrize("change", ["put", "delete"])
async def test_a_write_acknowledged_before_the_neighbors_confirmed_is_never_undone(grid, change):
    await grid.up()
    await grid["p1"].put("bucket/key", b"old")
    await grid.stop("p4")
    await grid.restart("p1", without_index=True)
    await (
        grid["p1"].put("bucket/key", b"new") if change == "put" else grid["p1"].delete("bucket/key")
    )
    await grid.stop("p1")
    await grid.start("p4")
    # The label shows what the write was, though its segment cannot be decoded.
    outcome = IncompleteError if change == "put" else NotFoundError
    with pytest.raises(outcome):
        await grid["p2"].get("p1:bucket/key")

    await grid.unplug("p1", range(6))
    shutil.rmtree(grid.home("p1") / "index")
    await grid.start("p1")
    with pytest.raises(outcome):
        await grid["p1"].get("bucket/key")
    await grid.plug("p1", range(6))
    await grid.sync()
    await grid.destroy("p1")
    assert [info.size async for info in grid["p2"].objects("p1:bucket")] == [3] * (change == "put")


async def test_a_read_warns_when_the_helpers_that_may_know_better_are_silent(grid):
    await grid.up("complete:4", k=2, r=2, delta=1)
    await grid["p1"].put("bucket/key", b"data")
    for name in ("p1", "p2"):
        await grid.stop(name)
    assert await grid["p4"].get("p1:bucket/key") == b"data"
    unheard, stale = grid.warnings
    assert unheard == "writes of p1 that reached only p2 are not shown"
    assert stale.startswith("p1 does not answer: writes that p1 made after 20")


async def test_a_fold_that_is_stuck_keeps_what_it_replaced_and_nothing_else(grid):
    await grid.up()
    for key in ("replaced", "deleted"):
        await grid["p1"].put(f"bucket/{key}", content(key, 40_000))
    write = grid.disks["p2"].write

    def only_small(path, parts):
        if sum(map(len, parts)) > 4096:
            raise OSError(errno.ENOSPC, "ENOSPC")
        return write(path, parts)

    grid.disks["p2"].write = only_small
    assert (await grid["p1"].put("bucket/replaced", content("new", 40_000))).unprotected
    await grid["p1"].delete("bucket/deleted")
    replaced, deleted = (grid.member("p2", 3) / "rows/0" / row for row in "01")
    await until(lambda: not deleted.exists() or deleted.stat().st_size < 4096)
    assert replaced.stat().st_size > 13_000


async def test_two_peers_that_flood_each_other_with_writes_still_fold(grid, monkeypatch):
    monkeypatch.setattr("p2pstore.wire.transport.frames.MAX_CALLS", 4)
    await grid.up("complete:2")
    with trio.fail_after(60):
        async with trio.open_nursery() as nursery:
            for number in range(20):
                nursery.start_soon(grid["p1"].put, f"p2:bucket/{number}", b"x")
                nursery.start_soon(grid["p2"].put, f"p1:bucket/{number}", b"x")
    assert grid.warnings == []
