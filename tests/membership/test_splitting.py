import errno
import shutil
from itertools import combinations

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from p2pstore import InvalidError, RefusedError
from p2pstore.cluster.rows import coding
from p2pstore.cluster.splitting import halving
from p2pstore.code.parameters import Parameters
from p2pstore.membership.split import decision
from p2pstore.model.lineage import Division, Lineage
from p2pstore.model.manifest import Fold, Label, Manifest, Piece
from p2pstore.runtime.host.system import SystemDisk
from tests.support import content
from tests.support.grid import until

A, B, OTHER = "a" * 16, "b" * 16, "c" * 16


def piece_of(cluster, rows, data):
    width = -(-len(data) // len(rows))
    name = cluster.encode()
    return Piece(name, cluster, 0, rows, len(data), width, coding.digest(data), Label(cluster, 1))


@st.composite
def codes(draw):
    delta = draw(st.integers(0, 3))
    return draw(st.integers(1, 5)), max(1, delta + draw(st.integers(0, 3))), delta


@settings(max_examples=60)
@given(codes(), codes(), st.binary(min_size=1, max_size=60), st.binary(min_size=1, max_size=60))
def test_each_half_is_a_fresh_encoding_and_the_neighbors_parity_needs_no_change(a, b, own, theirs):
    whole = Parameters(*map(sum, zip(a, b, strict=True)))
    division = Division(A, B, (whole.k, whole.r, whole.delta), a, b"")
    piece, foreign = piece_of(A, whole.data_rows, own), piece_of(OTHER, b"\0\1\2", theirs)
    fold = Fold(foreign, bytes(range(100, 100 + whole.delta)), whole.fold_rows)
    manifest = Manifest(whole.k, whole.parity_columns, piece, (fold,) * bool(whole.delta))
    data = {foreign.id: theirs, piece.id: own}

    def parity(manifest):
        crosses = {
            f: coding.cross_parity(f.piece, data[f.piece.id], f.columns) for f in manifest.folds
        }
        members = range(manifest.k, manifest.k + len(manifest.columns))
        return coding.encode(manifest, members, manifest.piece and data[manifest.piece.id], crosses)

    (lineage := Lineage()).learn([division])
    start = 0
    for part in lineage.pieces_now(piece):
        assert part.whole == piece
        data[part.id], start = own[start : start + part.size], start + part.size
    assert start == len(own)

    shards = dict(enumerate(coding.blocks_of(piece, own))) | parity(manifest)
    for new, found in halving.halve(division, manifest, shards).values():
        assert found == list(parity(new).values())
    at_neighbor = Manifest(3, b"\5\6\7", foreign, (Fold(piece, b"\xc8\xc9", b"\3\4"),))
    assert parity(lineage.update(at_neighbor)) == parity(at_neighbor)


async def test_a_split_rewrites_only_its_own_parity_and_either_half_can_then_be_lost(grid):
    await grid.up("complete:3", k=4, r=4, delta=2)
    stored = await grid.fill([1, 70_000])
    untouched = grid.digests("p[23]") | grid.digests("p1", "[0-3]")
    await grid.split("p1", "half")
    await grid.sync()
    assert untouched <= grid.digests()
    grid.check_parity()
    assert (await grid["half"].status()).neighbors == ("p1", "p2", "p3")
    assert (await grid["p2"].status()).hierarchy == (2, 8)

    for name in ("p1", "half"):
        stored[f"{name}:bucket/new"] = content(name, 50_000)
        assert not (await grid[name].put("bucket/new", content(name, 50_000))).unprotected
        grid.erase(name, [1])
        received = grid.peers[name].traffic.received_bytes
        await grid[name].replace_member(1)
        assert grid.peers[name].traffic.received_bytes - received < 8192
    for lost in grid.peers.copy():
        await grid.stop(lost)
        assert await grid.read(next(iter(grid.peers)), stored) == stored
        await grid.start(lost)


def test_a_split_into_one_id_is_no_division():
    with pytest.raises(ValueError, match="one id"):
        Division(A, A, (4, 4, 2), (2, 2, 1), b"")


async def test_neither_a_split_nor_a_leave_removes_a_users_files_from_a_member(grid):
    await grid.up("complete:3", k=4, r=4, delta=2)
    await grid.fill([5000])
    folder = grid.member("p1", 4) / "rows/0"
    (folder / "lost+found").mkdir()
    theirs = ["0.bak", "007", "2024.jpg", "notes", "notes.half"]
    for name in theirs:
        (folder / name).write_text(name)
    await grid.split("p1", "half")
    await grid.sync()
    await grid.leave("p1", "p2")
    left = (grid.member("p1", 2) / "rows/0").iterdir()  # The member has a new number.
    assert sorted(path.name for path in left) == sorted([*theirs, "lost+found"])


async def test_a_split_whose_outcome_is_written_but_not_flushed_is_not_said_to_have_failed(grid):
    await grid.up("complete:3", k=4, r=4, delta=2)
    stored, home, failures = await grid.fill([5000]), grid.home("p1"), []

    def fail_once(operation, path):
        if (operation, path) == ("sync", home) and not failures:
            record = decision.load(SystemDisk(), home)
            if record and record.outcome:
                failures.append(path)
                raise OSError(errno.EIO, "EIO")

    grid.disks["p1"].fault = fail_once
    await grid.split("p1", "half")
    assert failures
    await grid.sync()
    assert await grid.read("half", stored) == stored
    grid.check_parity()


async def test_old_objects_can_be_deleted_and_halves_split_again_or_be_restored(grid):
    await grid.up("complete:3", k=4, r=6, delta=2)
    stored = await grid.fill([70_000])
    await grid.split("p1", "b", k=3, r=4, delta=2)
    await grid.split("b", "c", k=1, r=2, delta=1)
    await grid.sync()
    assert [(await grid[name].status()).k for name in ("p1", "b", "c")] == [1, 2, 1]
    await grid.destroy("c")
    await grid.restore("c")
    await grid.sync()
    await grid.sync()
    grid.check_parity()
    await grid.restart("p2", without_index=True)
    assert await grid.read("c", stored) == stored

    for name in ("p1", "p2", "p3"):
        await grid[name].delete_prefix("bucket/")
        await grid.sync()
        await grid[name].compact()
    await grid.sync()
    grid.check_parity()
    assert (await grid["b"].status()).usage.piece_bytes == 0


async def test_a_member_from_before_the_split_is_never_taken_for_another(grid):
    await grid.up("complete:3", k=4, r=4, delta=2)
    stored = await grid.fill([50_000])
    for index in (2, 4):
        shutil.copytree(grid.member("p1", index), grid.folder / f"backup-{index}")
    await grid.split("p1", "half")
    await grid.stop("p1")
    shutil.rmtree(grid.member("p1", 2))
    shutil.copytree(grid.folder / "backup-2", grid.member("p1", 2))
    await grid.start("p1")
    assert "another cluster's disk" in (await grid["p1"].status()).members[2].state

    await grid.stop("p1")
    shutil.rmtree(grid.member("p1", 2))
    (grid.folder / "backup-4").rename(grid.member("p1", 2))
    await grid.start("p1")
    await grid.sync()
    await grid.sync()
    grid.check_parity()
    assert await grid.read("p1", stored) == stored


async def test_clients_notice_nothing(grid):
    await grid.up("complete:3", k=4, r=4, delta=2)
    stored, split = await grid.fill([5000]), trio.Event()

    async def work(name, owner):
        while not split.is_set():
            address = f"{owner}:bucket/{name}-{len(stored)}"
            await grid[name].put(address, content(address, 3000))
            stored[address] = await grid[name].get(address)

    async with trio.open_nursery() as nursery:
        for pair in (("p1", "p1"), *combinations(("p3", "p2", "p1"), 2)):
            nursery.start_soon(work, *pair)
        await grid.split("p1", "half")
        split.set()
    await grid.sync()
    grid.check_parity()
    assert await grid.read("half", stored) == {a: content(a, 3000) for a in stored} | {
        a: data for a, data in stored.items() if a.endswith("/5000")
    }


async def test_a_split_that_cannot_be_done_changes_nothing(grid):
    await grid.up("complete:2", k=4, r=4, delta=2)
    await grid.fill([5000])
    before, home = grid.digests(), grid.home("half")
    for name, folder, share, reason in (
        ("p2", home, {}, "already named"),
        ("half", grid.home("p2"), {}, "not empty"),
        ("half", home, {"r": 1, "delta": 2}, "cannot be split"),
        ("half", home, {"k": 4}, "cannot be split"),
    ):
        with pytest.raises(InvalidError, match=reason):
            await grid["p1"].split(name, folder, **share)
    await grid.unplug("p1", [0])
    with pytest.raises(RefusedError, match="missing or damaged"):
        await grid["p1"].split("half", home)
    await grid.plug("p1", [0])
    grid.disks["p1"].fail(errno.ENOSPC, lambda op, p: op == "write" and p.match("7/rows/0/*.half"))
    with pytest.raises(RefusedError, match="nothing was split"):
        await grid["p1"].split("half", home)
    assert grid.digests() == before
    assert not (await grid["p1"].put("bucket/after", b"x")).unprotected


async def test_a_neighbor_whose_index_cannot_be_written_catches_up_with_a_split_later(grid):
    await grid.up("complete:2", k=2, r=4, delta=2)
    stored, cluster = await grid.fill([5000]), grid.peers["p2"].cluster
    cluster.index._db.execute("PRAGMA query_only = 1")
    await grid.split("p1", "half")
    await until(lambda: cluster.index.undivided and len(cluster.senders.by_peer) == 2)
    cluster.index._db.execute("PRAGMA query_only = 0")
    stored["p2:bucket/later"] = b"x"
    assert not (await grid["p2"].put("bucket/later", b"x")).unprotected
    await grid.sync()
    grid.check_parity()
    assert await grid.read("half", stored) == stored
