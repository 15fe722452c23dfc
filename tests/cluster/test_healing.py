import errno
import shutil
from contextlib import suppress

import pytest
import trio

from p2pstore import P2PStoreError, RefusedError
from p2pstore.cluster.repair.healer import Pace
from p2pstore.cluster.rows import coding
from p2pstore.wire.messages.cluster import ListFolds, SetFold
from tests.support import content
from tests.support.grid import until
from tests.support.pieces import OWNER, flip, read, store


async def fill(grid, sizes=(40_000, 9_000)):
    stored = {}
    for name in grid.peers:
        stored[name] = {str(size): content((name, size), size) for size in sizes}
        for key, data in stored[name].items():
            await grid[name].put(f"bucket/{key}", data)
    await grid.sync()
    return stored


def sent_bytes(grid):
    return sum(peer.mesh.links.traffic.sent_bytes for peer in grid.peers.values())


@pytest.mark.parametrize("member", [0, 4])
async def test_an_empty_mount_point_waits_for_replace_and_is_rebuilt_on_site(grid, member):
    await grid.up(block_bytes=1 << 18)
    await fill(grid, [700_000])
    grid.erase("p1", [member])
    grid.member("p1", member).mkdir()
    await grid["p1"].put("bucket/meanwhile", content(1, 700_000))
    await grid.sync()
    assert list(grid.member("p1", member).iterdir()) == []
    assert (await grid["p1"].status()).protection.alone == 1

    before = sent_bytes(grid)
    done = await grid["p1"].replace_member(member)
    assert (done.members, done.outstanding) == ((member,), ())
    assert sent_bytes(grid) - before < 10_000
    grid.check_parity()
    assert (await grid["p1"].status()).problems == ()


@pytest.mark.parametrize("index", ["kept", "lost"])
async def test_after_every_member_is_replaced_another_site_can_be_lost(grid, index):
    await grid.up()
    stored = await fill(grid)
    await grid["p1"].put("bucket/deleted", b"x")
    await grid["p1"].delete("bucket/deleted")
    grid.erase("p1", range(6))
    await grid.restart("p1", without_index=index == "lost")
    assert (await grid["p1"].replace_member()).members == (0, 1, 2, 3, 4, 5)
    await grid.sync()
    await grid.sync()
    grid.check_parity()
    await grid.restart("p1", without_index=True)
    await grid.destroy("p2")
    assert {name: await grid.contents("p1", f"{name}:bucket") for name in stored} == stored


async def test_new_members_do_not_pass_for_an_empty_store_while_the_neighbors_are_away(grid):
    await grid.up("complete:2", k=1, r=2, delta=1)
    await grid["p1"].put("bucket/key", b"data")
    await grid.stop("p2")
    grid.erase("p1", range(3))
    await grid.restart("p1", without_index=True)
    assert (await grid["p1"].replace_member()).outstanding
    with pytest.raises(P2PStoreError, match="nobody can list"):
        await grid["p1"].get("bucket/key")
    with pytest.raises(P2PStoreError, match="cannot tell yet"):
        await grid["p1"].put("bucket/other", b"x")
    await grid.start("p2")
    await grid.sync()
    await grid.destroy("p2")
    assert await grid["p1"].get("bucket/key") == b"data"


async def test_a_member_can_move_to_a_new_folder_but_not_onto_another(grid, tmp_path):
    await grid.up()
    await fill(grid)
    with pytest.raises(RefusedError, match="is working"):
        await grid["p1"].replace_member(0, tmp_path / "new")
    grid.erase("p1", [0])
    foreign = grid.member("p2", 0)
    with pytest.raises(RefusedError, match="another member's disk"):
        await grid["p1"].replace_member(0, foreign)
    shutil.copytree(foreign / "rows", tmp_path / "unmarked" / "rows")
    with pytest.raises(RefusedError, match="holds shards of another member"):
        await grid["p1"].replace_member(0, tmp_path / "unmarked")
    await grid["p1"].replace_member(0, tmp_path / "new")
    await grid.restart("p1")
    status = await grid["p1"].status()
    assert (status.members[0].path, status.problems) == (str(tmp_path / "new"), ())


async def test_scrub_mends_every_kind_of_bad_shard_and_a_second_finds_nothing(grid):
    await grid.up()
    sizes = [1, 2, 3 * 16384 - 1, 3 * 16384, 20_000]
    for number, size in enumerate(sizes):
        await store(grid, "p1", size, number)
        await store(grid, "p2", 5_000, number)
    good = {path: path.read_bytes()[-100:] for path in grid.shard_files("p1", "[345]")}
    damage = [
        flip(-1),
        flip(20),
        lambda p: p.write_bytes(b""),
        lambda p: p.write_bytes(p.read_bytes()[:-1]),
        lambda p: p.unlink(),
    ]
    for row, harm in enumerate(damage):
        for member in (0, 3):
            harm(grid.member("p1", member) / "rows/0" / str(row))
    first, second = await grid["p1"].scrub(), await grid["p1"].scrub()
    assert (first.rows, first.mended, first.damaged, second.mended) == (5, 10, 0, 0)
    grid.check_parity()
    assert {path: path.read_bytes()[-100:] for path in good} == good


async def test_a_read_that_meets_a_bad_shard_has_it_repaired(grid):
    await grid.up()
    piece, data = await store(grid, "p1", 40_000)
    path = grid.member("p1", 1) / "rows/0/0"
    good = path.read_bytes()[-100:]
    flip(-1)(path)
    assert await read(grid, "p1", piece) == data
    await until(lambda: path.read_bytes()[-100:] == good)


async def test_scrub_runs_by_itself_when_it_is_due(grid):
    await grid.up()
    await store(grid, "p1", 40_000)
    path = grid.member("p1", 4) / "rows/0/0"
    good = path.read_bytes()
    flip(-1)(path)
    await until(lambda: grid.peers["p1"].cluster.index.setting("scrubbed_ns"))
    grid.peers["p1"].cluster.index.set_setting("scrubbed_ns", 1)
    await grid.restart("p1")
    await until(lambda: path.read_bytes() == good)


async def test_the_most_endangered_rows_are_repaired_first_also_after_a_restart(grid):
    await grid.up()
    for number in range(8):
        await store(grid, "p1", 1000, number)
    await grid.stop("p1")
    for row, lost in enumerate([1, 1, 2, 3, 1, 3, 2, 1]):
        for member in range(lost):
            (grid.member("p1", member) / "rows/0" / str(row)).unlink()
    order = []
    grid.disks["p1"].fault = lambda op, path: (
        op == "rename" and "rows" in path.parts and order.append(int(path.name))
    )
    await grid.start("p1")
    await grid.sync()
    rows = list(dict.fromkeys(order))
    assert [{*rows[:2]}, {*rows[2:4]}, {*rows[4:]}] == [{3, 5}, {2, 6}, {0, 1, 4, 7}]


@pytest.mark.parametrize(("requests", "rest"), [(0, 0), (1, 0.2), (5, 1), (1000, 1.5)])
async def test_background_work_rests_by_how_busy_clients_are(autojump_clock, requests, rest):
    async def work():
        for _ in range(requests):
            pace.note_client()
        await trio.sleep(0.5)

    pace = Pace()
    pace.note_client()
    await pace.run(work())
    assert trio.current_time() == pytest.approx(0.5 + rest)


async def test_members_that_missed_writes_or_come_from_a_backup_catch_up(grid):
    await grid.up()
    stored = await fill(grid)
    shutil.copytree(grid.member("p1", 4), grid.folder / "backup")
    await grid.unplug("p1", [0])
    for name in ("p1", "p2"):
        await grid[name].delete("bucket/40000")
        await grid[name].put("bucket/new", b"new")
        stored[name] = {"9000": stored[name]["9000"], "new": b"new"}
    await grid.sync()
    await grid.stop("p1")
    grid.erase("p1", [4])
    (grid.folder / "backup").rename(grid.member("p1", 4))
    await grid.plug("p1", [0])
    await grid.start("p1")
    await grid.sync()
    grid.check_parity()
    assert {name: await grid.contents("p1", f"{name}:bucket") for name in stored} == stored


async def test_a_read_only_disk_is_named_and_written_around_and_then_catches_up(grid):
    await grid.up()
    grid.disks["p1"].fail(errno.EROFS, lambda _, path: grid.member("p1", 1) in path.parents)
    await grid["p1"].put("bucket/key", content(1, 40_000))
    assert await grid["p1"].get("bucket/key") == content(1, 40_000)
    assert (await grid["p1"].status()).members[1].state == "cannot be written: EROFS"
    grid.disks["p1"].heal()
    await grid.sync()
    grid.check_parity()
    assert (await grid["p1"].status()).problems == ()


async def test_too_little_parity_is_refolded_without_losing_a_dead_neighbors_share(grid):
    await grid.up("complete:4", k=2, r=3, delta=2)
    stored = {name: await store(grid, name, 20_000) for name in ("p1", "p2", "p3")}
    await grid.destroy("p1")
    grid.erase("p2", [2, 3])
    assert (await grid["p2"].replace_member()).members == (2, 3)
    await until(lambda: not grid.peers["p2"].cluster.healer.owed)
    await grid.destroy("p4")
    grid.erase("p3", [2, 3, 4])
    assert await read(grid, "p2", stored["p1"][0]) == stored["p1"][1]


async def test_a_fold_whose_piece_is_gone_for_good_is_refolded_away(grid):
    await grid.up()
    await grid["p1"].put("bucket/key", content(1, 30_000))
    await grid["p3"].put("bucket/key", content(3, 30_000))
    cluster, mesh, p2 = grid.peers["p1"].cluster, grid.peers["p1"].mesh, grid.id("p2")
    (piece,) = cluster.index.pieces_of(grid.id("p1"), (0, b""), 9)
    columns = mesh.agreements.get(p2).gives
    cross = coding.cross_parity(piece, await read(grid, "p1", piece), columns)
    await grid["p1"].delete("bucket/key")
    await grid.sync()
    ticket = (await mesh.links.call(p2, ListFolds(0, 0))).ticket
    assert (await mesh.links.call(p2, SetFold(piece, columns, True, ticket), cross)).done
    await grid.restart("p1")
    await grid.sync()
    grid.check_parity()


async def test_a_piece_that_cannot_be_decoded_is_still_dropped(grid):
    await grid.up("complete:2", k=3, r=2, delta=1)
    await store(grid, "p1", 40_000)
    piece, data = await store(grid, "p2", 40_000, segment=1)
    for member in range(3):
        flip(-1)(grid.member("p1", member) / "rows/0/0")
    grid.peers["p1"].cluster.folding.retire(OWNER, range(1))
    await grid.sync()
    grid.check_parity()
    assert await read(grid, "p2", piece) == data


async def test_a_crash_at_any_step_of_a_rebuild_is_resumed(grid, stride):
    await grid.up("complete:3", k=2, r=2, delta=1)
    stored = await fill(grid, [9_000])
    for changes in range(0, 100, stride):
        grid.erase("p1", [0, 1, 2])
        stopped = grid.disks["p1"].stop_after(changes)
        with suppress(P2PStoreError):
            await grid["p1"].replace_member()
        crashed = stopped()
        await grid.restart("p1", without_index=changes % 2)
        await grid["p1"].replace_member()
        await grid.sync()
        grid.check_parity()
        if not crashed:
            break
    assert not crashed
    assert changes > 8
    assert await grid.contents("p1", "bucket") == stored["p1"]


async def test_repair_keeps_the_folds_that_hidden_parity_may_hold(grid):
    await grid.up()
    piece, data = await store(grid, "p2", 40_000)
    await store(grid, "p1", 40_000)
    await grid.destroy("p2")
    await grid.unplug("p1", [3, 4])
    flip(-1)(grid.member("p1", 5) / "rows/0/0")
    assert (await grid["p1"].scrub()).damaged == 1
    await grid.plug("p1", [3, 4])
    assert await read(grid, "p3", piece) == data


async def test_old_parity_is_not_counted_while_the_newest_is_hidden(grid):
    await grid.up()
    await store(grid, "p1", 40_000)
    old = (shard := grid.member("p1", 5) / "rows/0/0").read_bytes()
    await store(grid, "p2", 40_000)
    await grid.stop("p1")
    shard.write_bytes(old)
    await grid.unplug("p1", [3, 4])
    await grid.start("p1")
    assert grid.peers["p1"].cluster.index.lacking_in(0) == bytes([3, 4, 5])


async def test_replace_returns_only_when_the_new_parity_protects_the_neighbors(grid):
    await grid.up()
    stored = await fill(grid)
    grid.erase("p1", [3, 4, 5])
    assert (await grid["p1"].replace_member()).outstanding == ()
    await grid.destroy("p2")
    assert await grid.contents("p3", "p2:bucket") == stored["p2"]


async def test_a_bad_sector_is_mended(grid, monkeypatch):
    monkeypatch.setattr("p2pstore.disks.files.member._UNREADABLE_SECONDS", 0.2)
    await grid.up()
    await store(grid, "p1", 40_000)
    path, opened = grid.member("p1", 1) / "rows/0/0", grid.disks["p1"].open
    bad = path.stat().st_ino, path.stat().st_mtime_ns

    def unreadable(offset, length):
        raise OSError(errno.EIO, "EIO")

    def open_with_a_bad_sector(name):
        file = opened(name)
        if (file.stamp.inode, file.stamp.modified_ns) == bad:
            read = file.read
            file.read = lambda offset, length: (unreadable if offset else read)(offset, length)
        return file

    grid.disks["p1"].open = open_with_a_bad_sector
    await grid["p1"].scrub()
    await grid.sync()
    assert (path.stat().st_ino, path.stat().st_mtime_ns) != bad
    grid.check_parity()


async def test_a_full_member_is_not_given_up_while_the_cluster_needs_its_shards(grid, tmp_path):
    await grid.up()
    await fill(grid)
    grid.disks["p1"].fail(errno.EROFS, lambda _, path: grid.member("p1", 1) in path.parents)
    await grid["p1"].put("bucket/key", b"x")
    await grid.unplug("p1", [2, 3])
    with pytest.raises(RefusedError, match="the cluster needs it"):
        await grid["p1"].replace_member(1, tmp_path / "new")
    await grid.plug("p1", [2, 3])
    assert (await grid["p1"].replace_member(1, tmp_path / "new")).outstanding == ()


async def test_a_destroyed_site_comes_back_from_a_copy_of_four_files(grid):
    await grid.up()
    kept = ("identity", "agreements", "directory", "config.toml")
    files = {name: (grid.home("p1") / name).read_bytes() for name in kept}
    await grid.restart("p1")
    stored = await fill(grid)
    await grid.destroy("p1")
    grid.home("p1").mkdir()
    for name, data in files.items():
        (grid.home("p1") / name).write_bytes(data)
    await grid.start("p1")
    assert (await grid["p1"].replace_member()).outstanding == ()
    await grid["p1"].put("bucket/9000", b"new")
    stored["p1"]["9000"] = b"new"
    await grid.destroy("p2")
    assert {name: await grid.contents("p3", f"{name}:bucket") for name in stored} == stored


async def test_a_start_deletes_what_an_interrupted_mend_has_left(grid):
    await grid.up()
    stored = await fill(grid)
    await grid.stop("p1")
    leftovers = [path.with_suffix(".part") for path in grid.shard_files("p1", 4)]
    for path in leftovers:
        path.write_bytes(b"torn")
    await grid.start("p1")
    await grid.sync()
    assert leftovers
    assert [path for path in leftovers if path.exists()] == []
    grid.check_parity()
    assert await grid.contents("p1", "p1:bucket") == stored["p1"]
