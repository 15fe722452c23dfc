"""One calamity after another, and calamities among changes of membership."""

import shutil
from contextlib import asynccontextmanager, suppress

import pytest
from blake3 import blake3

from p2pstore import RefusedError, UnrecoverableError, names
from p2pstore.client.progress import StalledError
from p2pstore.code.parameters import Parameters
from p2pstore.daemon import enrol
from p2pstore.model import codec
from p2pstore.wire.messages.objects import Attributes, ComposeObject, PutObject
from tests.scenarios.losses.support import (
    BLOCK,
    NEW,
    OLD,
    SAFE,
    become_well,
    problems,
    reaching_only_p2,
    restore,
    roll_back,
    snapshot,
    survives_loss_of,
    swap,
    up,
)
from tests.support import content
from tests.support.grid import until


@asynccontextmanager
async def alone(grid):
    """p1's neighbors are down in the block, and p1 is stopped before they are back."""
    for name in ("p2", "p3"):
        await grid.stop(name)
    yield
    await grid.stop("p1")
    for name in ("p2", "p3"):
        await grid.start(name)


async def up_with_small_objects(grid):
    await up(grid)
    stored = {f"p1:bucket/{number}": content(number, 3000) for number in range(4)}
    for address, data in stored.items():
        await grid["p1"].put(address, data)
    await grid.sync()
    return stored


async def write_what_a_copy_never_sees(grid, before, after):
    """OLD is put before p1's snapshot. NEW is put after it, and reaches no neighbor."""
    await up(grid)
    await grid["p1"].put(f"bucket/{before}", OLD)
    await grid.sync()
    snapshot(grid, "p1")
    async with alone(grid):
        await grid["p1"].put(f"bucket/{after}", NEW)


async def serve_the_copy_for_a_while(grid):
    swap(grid, "p1")
    await grid.start("p1")
    await grid.sync()
    await grid["p1"].put("bucket/drill", SAFE)
    await become_well(grid)
    await grid.stop("p1")
    swap(grid, "p1")


async def lose_with_its_site(grid, piece):
    """p1 is destroyed, and p3 loses its parity of that one row."""
    await grid.destroy("p1")
    await grid.stop("p3")
    files = [file for file in grid.shard_files("p3") if int(file.name) == piece.row]
    assert files
    for file in files:
        file.unlink()
    await grid.start("p3")


def piece_of(grid, key):
    """The one that has the start of this object of p1."""
    catalog = grid.kept("p1").namespace.catalog
    ((number, *_),) = catalog.extents(catalog.newest("bucket", key), 0, 1)
    return catalog.segments.pieces(number)[0]


async def is_read_or_named(grid, address, acceptable):
    try:
        assert await grid["p1"].get(address) in acceptable
    except UnrecoverableError:
        listed = (await grid["p1"].give_up()).objects
        assert (address in listed, bool(await problems(grid, "p1"))) == (True, True)


async def test_an_eviction_that_gives_up_an_overwrite_keeps_the_earlier_version(grid):
    await up(grid)
    await grid["p1"].put("bucket/replaced", OLD)
    async with reaching_only_p2(grid) as p1:
        await p1.put("bucket/replaced", NEW)
    assert await grid["p2"].get("p1:bucket/replaced", allow_stale=True) == OLD
    await grid["p2"].evict("p1", give_up=True)
    assert await grid["p2"].get("p1:bucket/replaced") == OLD


@pytest.mark.parametrize("index", ["kept", "lost"])
async def test_a_home_keeps_the_writes_that_its_copy_never_saw(grid, index):
    await write_what_a_copy_never_sees(grid, "old", "alone")
    await serve_the_copy_for_a_while(grid)
    if index == "lost":
        shutil.rmtree(grid.home("p1") / "index")
    await grid.start("p1")
    await become_well(grid)
    assert await grid.contents("p1", "bucket") == {"alone": NEW, "drill": SAFE, "old": OLD}


@pytest.mark.parametrize("index", ["kept", "lost"])
async def test_a_home_keeps_an_upload_whose_end_its_copy_never_saw(grid, index):
    await up(grid)
    await grid["p1"].put("bucket/key", OLD)
    await grid.sync()
    snapshot(grid, "p1")
    packer, large = grid.kept("p1").packer, content("large", 200_000)
    write = packer.write

    async def cut_off_before_the_record(entry):
        if entry.records:
            for name in ("p2", "p3"):
                grid.cut("p1", name)
        return await write(entry)

    packer.write = cut_off_before_the_record
    assert (await grid["p1"].put("bucket/key", large)).unprotected
    async with alone(grid):
        pass
    await serve_the_copy_for_a_while(grid)
    if index == "lost":
        shutil.rmtree(grid.home("p1") / "index")
    await grid.start("p1")
    await grid.sync()
    assert await grid["p1"].get("bucket/key") == large


async def test_new_metadata_at_a_site_back_from_a_backup_costs_no_object(grid):
    stored = await up_with_small_objects(grid)
    snapshot(grid, "p1")
    await grid["p1"].compact()
    await grid.sync()
    async with alone(grid):
        await roll_back(grid, "p1")
        info = await grid["p1"].stat("bucket/0")
        # What S3's CopyObject sends for a copy of a key onto itself.
        request = ComposeObject(
            "", "bucket", "0", info.digest, Attributes(), (("0", info.sequence),)
        )
        with pytest.raises(RefusedError, match="only once a neighbor answers"):
            await grid.kept("p1").writer.compose(request)
    await grid.start("p1")
    await become_well(grid)
    assert await grid.read("p1", stored) == stored


async def test_a_neighbor_back_from_a_backup_does_not_make_a_safe_write_absent(grid):
    await up(grid)
    await grid["p1"].put("bucket/old", OLD)
    await grid.sync()
    await grid.stop("p3")
    snapshot(grid, "p3")
    await grid.start("p3")
    await grid.sync()
    assert (await grid["p1"].put("bucket/key", NEW)).unprotected == ()
    await grid.destroy("p1")
    await roll_back(grid, "p3")
    await restore(grid)
    await is_read_or_named(grid, "p1:bucket/key", (NEW,))


@pytest.mark.parametrize("way", ["restore", "evict"])
async def test_a_lost_copy_does_not_cost_the_objects_whose_originals_are_whole(grid, way):
    stored = await up_with_small_objects(grid)
    kept = grid.kept("p1")
    originals = kept.namespace.catalog.segments.numbers(0, 100)
    with kept.namespace.leases.holding(originals):  # As downloads do.
        await kept.compactor.mover(originals).run()
        await lose_with_its_site(grid, piece_of(grid, "0"))
    if way == "evict":
        await grid["p2"].evict("p1", give_up=True)
    else:
        await restore(grid)
        await grid["p1"].give_up(confirm=True)
    assert await grid.read("p2", stored) == stored


async def change(grid, what):
    if what == "link":
        await grid["p1"].link("p4")
    elif what == "unlink":
        await grid["p1"].unlink("p4")
    elif what == "join":
        await grid.add(enrol.PeerSpec("p5", Parameters(2, 2, 1), BLOCK), ["p1", "p2"])
    elif what == "inherit":
        await grid.leave("p4", "p1")
    elif what == "leave":
        await grid.leave("p4", "p2")
    elif what == "evict":
        await grid.destroy("p4")
        await grid["p1"].evict("p4")


@pytest.mark.parametrize("what", ["link", "unlink", "join", "inherit", "leave", "evict"])
async def test_a_site_goes_back_to_before_a_change_of_membership(grid, what):
    await grid.up("complete:4", k=2, r=2, delta=1)
    if what == "link":
        await grid["p1"].unlink("p4")
    stored = await grid.fill((5000, 50_000))
    await grid.sync()
    snapshot(grid, "p1")
    await change(grid, what)
    if what in ("link", "join"):
        await grid["p1"].unlink("p2")
    stored |= await grid.fill((6000,))
    await grid.sync()
    await roll_back(grid, "p1")
    await become_well(grid)
    assert await grid.read("p1", stored) == stored
    await survives_loss_of(grid, "p1", stored)


async def test_giving_up_does_not_bring_back_what_was_deleted(grid):
    await up(grid)
    await grid["p1"].put("bucket/key", OLD[:3000])
    await grid["p1"].put("bucket/other", SAFE[:9000])
    await grid["p1"].compact()
    await grid["p1"].delete("bucket/key")
    await grid.sync()
    await grid["p1"].put("bucket/key", NEW)
    latest = piece_of(grid, "key")
    await grid.sync()
    await lose_with_its_site(grid, latest)
    await restore(grid)
    await grid["p1"].give_up(confirm=True)
    assert await grid.keys("p1", "bucket") == ["other"]


@pytest.mark.parametrize("p3", ["rolled-back", "restored"])
async def test_a_backup_keeps_its_objects_when_their_later_copies_cannot_be_decoded(grid, p3):
    stored = await up_with_small_objects(grid)
    for name in ("p1", "p3"):
        snapshot(grid, name)
    await grid["p1"].compact()
    await grid.sync()

    for name in ("p1", "p3"):
        await grid.stop(name)
    swap(grid, "p1")
    if p3 == "rolled-back":
        swap(grid, "p3")
        await grid.start("p3")
    else:
        shutil.rmtree(grid.home("p3"))
        await grid.restore("p3")
    await grid.start("p1")
    for name in ("p2", "p3"):
        await grid[name].sync(60)
    assert await problems(grid, "p1")
    await until(lambda: grid.kept("p1").catch_up.doubt)  # The reason comes with the first survey.
    assert any("back from a backup" in problem for problem in await problems(grid, "p1"))
    assert await grid["p1"].get("bucket/0", allow_stale=True) == stored["p1:bucket/0"]
    assert (await grid["p1"].give_up(confirm=True)).objects == ()
    await become_well(grid)
    assert await grid.read("p1", stored) == stored


async def test_a_home_keeps_its_writes_through_many_starts_of_its_copy(grid):
    await write_what_a_copy_never_sees(grid, "old", "alone")
    swap(grid, "p1")
    for _ in range(8):
        await grid.start("p1")
        await grid["p1"].sync(60)
        await grid["p1"].put("bucket/drill", SAFE)
        await grid["p1"].sync(60)
        await grid.stop("p1")
    swap(grid, "p1")
    await grid.start("p1")
    await become_well(grid)
    assert await grid.contents("p1", "bucket") == {"alone": NEW, "drill": SAFE, "old": OLD}


async def test_a_delete_by_the_copy_does_not_undo_a_put_that_it_never_saw(grid):
    await write_what_a_copy_never_sees(grid, "key", "key")
    swap(grid, "p1")
    await grid.start("p1")
    await grid["p1"].delete("bucket/key")
    await grid.sync()
    await grid["p1"].compact()
    await roll_back(grid, "p1")
    await become_well(grid)
    assert await grid.contents("p1", "bucket") == {"key": NEW}


@pytest.fixture
async def hostless(grid):
    """p2 is evicted, and took along part of an overwrite in p1's spread bucket."""
    await up(grid)
    await grid["p1"].create_bucket("bucket", placement="spread")
    await grid["p1"].put("bucket/key", OLD)
    await grid.sync()
    await grid.stop("p3")
    await grid["p1"].put("bucket/key", NEW * 6)
    await grid.destroy("p2")
    await grid.start("p3")
    with suppress(StalledError):
        await grid["p3"].evict("p2", give_up=True, timeout=2)
    assert (await grid["p1"].give_up()).objects == ("p1:bucket/key",)
    return grid


async def test_evicting_a_host_keeps_the_earlier_version_of_what_it_took_along(hostless):
    await hostless["p1"].give_up(confirm=True)
    assert await hostless["p1"].get("bucket/key") == OLD


async def test_an_owner_is_told_to_give_up_what_an_evicted_host_took_along(hostless):
    assert any("give-up" in problem for problem in await problems(hostless, "p1"))


async def test_an_upload_with_a_lost_part_is_not_acknowledged(grid):
    await up(grid)
    await grid["p1"].put("bucket/key", OLD)
    parts, part, digest = "bucket" + names.PARTS, names.part_key("upload", 1), blake3(NEW).digest()
    uploads, marker = "bucket" + names.UPLOADS, names.marker_key("key", "upload")
    await grid.kept("p1").writer.put(PutObject("", uploads, marker, 0, blake3().digest()), b"")
    await grid.stop("p3")
    await grid.kept("p1").writer.put(PutObject("", parts, part, len(NEW), digest), NEW)
    await grid.destroy("p1")
    await grid.start("p3")
    await restore(grid)
    sources = ((part, grid.kept("p1").namespace.catalog.newest(parts, part)),)
    request = ComposeObject("", "bucket", "key", digest, Attributes(), sources, marker)
    with pytest.raises(UnrecoverableError):
        await grid.kept("p1").writer.compose(request)
    assert await grid["p1"].get("bucket/key") == OLD


def report_as_the_first_release(grid, name):
    """Its reports of a row have neither of these fields."""
    reports = grid.peers[name].cluster.reports
    survey = reports.survey

    async def without_new_fields(request):
        return codec.replace(await survey(request), awaited=(), absent=None)

    reports.survey = without_new_fields


async def test_nothing_is_given_up_while_a_helper_of_the_first_release_lacks_members(grid):
    await up(grid)
    await grid["p1"].put("bucket/key", OLD)
    await grid.sync()
    await grid.destroy("p1")
    report_as_the_first_release(grid, "p3")
    await grid.unplug("p3", [2, 3])
    await grid.restore("p1")
    with suppress(RefusedError):
        await grid["p1"].give_up(confirm=True)
    await grid.plug("p3", [2, 3])
    await grid.sync()
    assert await grid["p1"].get("bucket/key") == OLD


async def test_a_restored_helper_of_the_first_release_does_not_make_a_safe_write_absent(grid):
    await up(grid)
    assert (await grid["p1"].put("bucket/key", OLD)).unprotected == ()
    for name in ("p1", "p3"):
        await grid.destroy(name)
    await grid.restore("p3")
    report_as_the_first_release(grid, "p3")
    await restore(grid)
    await is_read_or_named(grid, "p1:bucket/key", (OLD,))
