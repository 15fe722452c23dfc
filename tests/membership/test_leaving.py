import io

import pytest
import trio

from p2pstore import NotFoundError, RefusedError
from tests.support import content
from tests.support.grid import until


async def test_addresses_outlive_a_line_of_heirs_and_deleted_keys_stay_deleted(grid):
    await grid.up("complete:5", k=2, r=2, delta=1)
    stored = await grid.fill([5000, 40_000])
    await grid["p1"].delete("bucket/5000")
    del stored["p1:bucket/5000"]
    assert await grid.leave("p1", "p2") == "p2"
    stored["p1:bucket/later"] = b"written at the heir"
    await grid["p4"].put("p1:bucket/later", stored["p1:bucket/later"])
    assert await grid.leave("p2", "p3") == "p3"
    await grid.sync()
    grid.check_parity()
    assert grid.shard_files("p1") == grid.shard_files("p2") == []
    status = await grid["p4"].status()
    assert [peer.name for peer in status.peers] == ["p3", "p4", "p5"]
    assert [(d.name, d.heir, d.state) for d in status.departed] == [
        (n, "p3", "gone") for n in ("p1", "p2")
    ]

    await grid.restart("p3", without_index=True)
    assert await grid.read("p3", stored) == stored
    await grid.destroy("p3")
    assert await grid.read("p5", stored) == stored
    with pytest.raises(NotFoundError):
        await grid["p5"].get("p1:bucket/5000")
    with pytest.raises(RefusedError, match="p1 is no longer in the network"):
        await grid.start("p1")


async def test_a_leaver_with_a_missing_member_keeps_nothing_that_a_crash_left_staged(grid):
    await grid.up("complete:3", k=2, r=3, delta=1)
    await grid.fill([5000])
    await grid.stop("p1")
    await grid.unplug("p1", [0])
    (grid.member("p1", 1) / "rows" / "0" / "99.new").write_bytes(b"P2SH, and then the power went")
    await grid.start("p1")
    await grid.leave("p1")
    assert grid.shard_files("p1") == []


async def test_a_leaver_keeps_no_garbage_that_came_to_light_after_its_last_scan(grid):
    await grid.up("complete:3", k=2, r=3, delta=1)
    await grid["p1"].put("bucket/large", content("large", 400_000))
    old = {path: path.read_bytes() for path in grid.shard_files("p1") if path.name == "9"}
    await grid["p1"].delete("bucket/large")
    await grid["p1"].compact()
    await grid.sync()
    assert len(old) == 5
    assert not any(path.exists() for path in old)
    for path, data in old.items():  # As a crash leaves them, once a floor says the row is empty.
        path.write_bytes(data)
    await grid.peers["p1"].cluster.reader.survey(grid.id("p1"), 9)
    await grid.leave("p1")
    assert grid.shard_files("p1") == []


async def test_neighbors_replace_a_leaver_before_it_goes_or_say_that_they_cannot(grid):
    await grid.up("ring:4", k=2, r=2, delta=1)
    stored = await grid.fill([5000])
    await grid.leave("p1")
    assert (await grid["p2"].status()).neighbors == ("p3", "p4")
    await grid.stop("p2")
    assert await grid.read("p3", stored) == stored
    await grid.start("p2")
    await grid.sync()

    await grid.leave("p2")
    await grid.sync()
    (problem,) = (await grid["p3"].status()).problems
    assert "1 short" in problem
    await grid["p3"].unlink("p2")
    assert (await grid["p3"].status()).problems == ()


async def test_a_leave_is_refused_while_any_object_depends_on_the_leaver(grid):
    await grid.up()
    stored = await grid.fill([5000])
    await grid.unplug("p2", range(4))
    with pytest.raises(RefusedError, match="p2 has lost so many shards"):
        await grid["p1"].leave()
    await grid.destroy("p2")
    with pytest.raises(RefusedError, match="p2 does not answer"):
        await grid["p1"].leave()
    assert await grid.read("p1", stored) == stored
    assert (await grid["p1"].status()).departed == ()


async def test_the_heir_must_have_room(grid):
    await grid.up("complete:3", k=2, r=2, delta=1)
    await grid["p1"].put("bucket/key", content(1, 400_000))
    grid.disks["p2"].capacity = grid.disks["p3"].capacity = 600_000
    with pytest.raises(RefusedError, match="no heir can take the data: p2 has room for"):
        await grid["p1"].leave()
    grid.disks["p2"].capacity = 6_000_000
    grid.disks["p3"].capacity = None
    assert await grid.leave("p1") == "p3"


async def test_two_peers_that_name_each_other_do_not_both_leave(grid):
    await grid.up("complete:3", k=2, r=2, delta=1)
    stored, refusals = await grid.fill([5000]), []

    async def leave(name, heir):
        try:
            await grid.leave(name, heir)
        except RefusedError as error:
            refusals.append(str(error))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(leave, "p1", "p2")
        nursery.start_soon(leave, "p2", "p1")
    assert refusals
    assert await grid.read("p3", stored) == stored


async def test_an_upload_goes_on_at_the_heir(grid):
    await grid.up("complete:3", k=2, r=2, delta=1, block_bytes=262144)
    data, directory = content(1, 5_000_000), grid.peers["p3"].mesh.directory
    leaver = grid.id("p1")

    class Slow(io.BytesIO):
        def read(self, size):
            if self.tell() > 3_000_000 and leaver not in directory.departures:
                trio.from_thread.run_sync(nursery.start_soon, grid["p1"].leave, "p2")
                trio.from_thread.run(until, lambda: leaver in directory.departures)
            return super().read(size)

    async with trio.open_nursery() as nursery:
        await grid["p3"].put("p1:bucket/key", Slow(data))
    await until(lambda: directory.departures.is_final(leaver))
    assert await grid["p3"].get("p1:bucket/key") == data
