import shutil

import pytest

from p2pstore import UnrecoverableError, UnwritableError
from p2pstore.cluster.decoding.reader import windows
from tests.support.pieces import flip, read, store


@pytest.mark.parametrize("damage", ["none", "two members", "every member", "the site"])
async def test_every_range_of_every_size_of_piece_reads_back(grid, damage):
    await grid.up()
    sizes = [1, 2, 3, 4, 100, 20_000, 3 * 16384 - 1, 3 * 16384]
    stored = [await store(grid, "p1", size, n) for n, size in enumerate(sizes)]
    for other in ("p2", "p3"):
        for n, size in enumerate(reversed(sizes)):
            await store(grid, other, size, n)
    grid.check_parity()
    if damage == "the site":
        await grid.destroy("p1")
    else:
        grid.erase("p1", range({"none": 0, "two members": 2, "every member": 6}[damage]))
    reader = "p2" if damage == "the site" else "p1"
    for piece, data in stored:
        size, width = piece.size, piece.width
        ranges = {
            (0, size),
            (0, 1),
            (size - 1, 1),
            (width - 1, 2),
            (1, width),
            (width, size - width),
        }
        for offset, length in ranges:
            if 0 < length <= size - offset:
                assert await read(grid, reader, piece, offset, length) == data[offset:][:length]


async def test_a_small_range_moves_little_of_a_lost_piece(grid):
    await grid.up(block_bytes=1 << 20)
    piece, data = await store(grid, "p1", 3 << 20)
    for other in ("p2", "p3", "p4"):
        await store(grid, other, 3 << 20)
    await grid.destroy("p1")
    traffic = [peer.mesh.links.traffic for peer in grid.peers.values()]
    before = sum(t.sent_bytes for t in traffic)
    assert await read(grid, "p2", piece, (1 << 20) - 2000, 4096) == data[(1 << 20) - 2000 :][:4096]
    assert sum(t.sent_bytes for t in traffic) - before < 100_000
    assert sum(len(w.blocks) * w.length for w in windows(piece, (1 << 20) - 2000, 4096)) == 4096


DAMAGE = {
    "a flipped bit in the header": flip(30),
    "a flipped bit in the body": flip(-5),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "empty": lambda path: path.write_bytes(b""),
    "gone": lambda path: path.unlink(),
    "another row's shard": lambda path: shutil.copy(path.with_name("1"), path),
    "another member's shard": lambda path: shutil.copy(path.parents[3] / "5/rows/0/0", path),
}


@pytest.mark.parametrize("damage", DAMAGE)
async def test_a_bad_shard_is_an_erasure(grid, damage):
    await grid.up()
    piece, data = await store(grid, "p1", 40_000)
    await store(grid, "p1", 40_000, 1)
    await store(grid, "p2", 40_000, 1)
    await store(grid, "p2", 40_000)
    for name, member in [("p1", 0), ("p1", 1), ("p1", 2), ("p1", 3), ("p2", 0), ("p3", 3)]:
        DAMAGE[damage](grid.member(name, member) / "rows/0/0")
    assert await read(grid, "p1", piece) == data


async def test_too_much_damage_is_an_error_that_names_it_and_nothing_is_purged(grid):
    await grid.up()
    piece, data = await store(grid, "p1", 40_000)
    await grid.stop("p2")
    await grid.unplug("p1", range(6))
    await grid.restart("p1")
    with pytest.raises(UnrecoverableError, match="p2 is unreachable; p1 has nothing of it"):
        await read(grid, "p1", piece)
    with pytest.raises(UnwritableError, match="0 of its 6 members and needs 4"):
        await grid["p1"].put("bucket/key", b"x")
    await grid.plug("p1", range(6))
    assert await read(grid, "p1", piece) == data


async def test_helpers_that_cannot_reach_each_other_are_asked_directly(grid):
    await grid.up()
    piece, data = await store(grid, "p1", 40_000)
    for other in ("p2", "p3", "p4"):
        await store(grid, other, 40_000)
    await grid.destroy("p1")
    grid.cut("p3", "p4")
    assert await read(grid, "p2", piece) == data


async def test_peers_with_different_codes_protect_each_other(grid, tmp_path):
    topology = tmp_path / "mixed.toml"
    topology.write_text(
        "[peers.a]\nk=5\nr=2\ndelta=1\nneighbors=['b', 'c', 'd']\n"
        "[peers.b]\nk=2\nr=4\ndelta=3\nneighbors=['c']\n"
        "[peers.c]\nk=1\nr=3\ndelta=2\n"
        "[peers.d]\nk=3\nr=1\ndelta=0\n"
    )
    await grid.up(str(topology))
    stored = {name: await store(grid, name, 16_000) for name in "abcd"}
    grid.check_parity()
    assert [(await grid[name].status()).hierarchy for name in "abcd"] == [
        (1, 7),
        (1, 7),
        (1, 7),
        (1, 2),
    ]
    await grid.destroy("a")
    assert await read(grid, "d", stored["a"][0]) == stored["a"][1]
