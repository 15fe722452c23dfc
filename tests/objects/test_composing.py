"""What S3 needs of the store: uploads in parts, conditions, and buckets that can be deleted."""

from contextlib import asynccontextmanager

import pytest
import trio
import trio.testing
from blake3 import blake3

from p2pstore import ChangedError, IncompleteError, NotFoundError, UnrecoverableError
from p2pstore.client import transfer
from p2pstore.client.asynchronous import open_session
from p2pstore.client.transfers import sending
from p2pstore.client.transfers.multipart import Multipart, list_uploads
from p2pstore.errors import ConditionError, NoBucketError
from p2pstore.names import Address
from p2pstore.objects.format.records import segment_of
from p2pstore.objects.read.segment_reader import SegmentReader
from p2pstore.objects.reclaim import uploads
from p2pstore.wire.messages.objects import (
    Attributes,
    Condition,
    CreateBucket,
    DeleteBucket,
    PutObject,
)
from tests.support import content
from tests.support.grid import until

PARTS = [content(1, 60_000), content(2, 100)]


@pytest.fixture
async def session(grid):
    await grid.up("complete:2", k=2, r=2, delta=1)
    await grid["p1"].create_bucket("bucket")
    async with open_session(grid.home("p1")) as opened:
        yield opened


async def uploaded(session, name="a"):
    upload = Multipart(session, Address("", "bucket", "key"), name)
    await upload.begin(Attributes())
    for number, data in enumerate(PARTS, 1):
        source = sending.source_of(data)
        await sending.upload(session, upload.part(number), source, transfer.no_progress)
    return upload, [info async for _, info in upload.parts()]


def put(session, data, **options):
    digest = blake3(data).digest()
    return session.call(PutObject("", "bucket", "key", len(data), digest, **options), data)


@asynccontextmanager
async def slow_next_write(kept, start):
    """The segment that `start` causes gets its number only after the block."""
    packer, write, reached, resume = kept.packer, kept.packer._write_segment, [], trio.Event()

    async def held(batch, **options):
        if not reached:
            reached.append(batch)
            packer._gathering = False  # As for a full segment, which others may overtake.
            await resume.wait()
        return await write(batch, **options)

    packer._write_segment = held
    async with trio.open_nursery() as nursery:
        nursery.start_soon(start)
        await until(lambda: reached)
        yield nursery
        resume.set()


async def test_parts_that_are_deleted_while_they_are_composed_keep_their_data(grid, session):
    upload, parts = await uploaded(session)
    kept = grid.kept("p1")
    async with slow_next_write(kept, lambda: upload.complete(parts, Attributes())):
        await upload._delete_parts()
        await kept.reclaimer.worker.complete_pass()
    assert await grid["p1"].get("bucket/key") == b"".join(PARTS)
    await grid["p1"].compact()
    assert await grid["p2"].get("p1:bucket/key") == b"".join(PARTS)


async def test_a_conditional_write_never_wins_over_a_later_write_that_it_did_not_see(grid, session):
    kept, absent = grid.kept("p1"), Condition(absent=True)

    async def loser():
        with pytest.raises(ConditionError):
            await put(session, b"also conditional", condition=absent)

    async with slow_next_write(
        kept, lambda: put(session, b"conditional", condition=absent)
    ) as nursery:
        nursery.start_soon(loser)
        nursery.start_soon(put, session, b"plain")
        await until(lambda: kept.packer._queue or kept.namespace.catalog.find("bucket", "key"))
    assert await grid["p1"].get("bucket/key") == b"plain"


async def test_an_upload_is_not_completed_after_an_abort_that_came_while_it_waited(grid, session):
    upload, parts = await uploaded(session)
    packer, writer = grid.kept("p1").packer, grid.kept("p1").writer
    write, settle, turns, waiting = packer._write_segment, writer._settle, [], []

    async def in_turn(batch, **options):
        turns.append(turn := trio.Event())
        packer._gathering = False
        await turn.wait()
        return await write(batch, **options)

    async def noted(places):
        waiting.extend(places)
        await settle(places)

    async def complete():
        with pytest.raises(ChangedError, match="aborted meanwhile"):
            await upload.complete(parts, Attributes())

    packer._write_segment, writer._settle = in_turn, noted
    async with trio.open_nursery() as nursery:
        nursery.start_soon(put, session, b"earlier")
        await until(lambda: turns)
        nursery.start_soon(complete)
        await until(lambda: ("bucket", "key") in waiting)
        nursery.start_soon(upload.abort)
        await until(lambda: len(turns) == 2)
        packer._write_segment = write
        turns[0].set()
        await until(lambda: not packer.writing("bucket", "key"))
        await trio.testing.wait_all_tasks_blocked()
        turns[1].set()
    assert await grid["p1"].get("bucket/key") == b"earlier"


async def test_abandoned_uploads_and_parts_without_one_are_swept(grid, session, monkeypatch):
    waiting, _ = await uploaded(session, "a")
    orphaned, _ = await uploaded(session, "b")
    monkeypatch.setattr(Multipart, "_delete_parts", lambda _: trio.lowlevel.checkpoint())
    await orphaned.abort()
    await grid.kept("p1").reclaimer.worker.complete_pass()
    assert [len([p async for p in upload.parts()]) for upload in (waiting, orphaned)] == [2, 0]
    monkeypatch.setattr(uploads, "ABANDONED_DAYS", 0)  # As if the clock had jumped.
    await grid.kept("p1").reclaimer.worker.complete_pass()
    assert len([part async for part in waiting.parts()]) == 2
    monkeypatch.setattr(uploads, "WATCHED_SECONDS", 0)
    await grid.kept("p1").reclaimer.worker.complete_pass()
    assert [found async for found in list_uploads(session, Address("", "bucket", ""))] == []
    assert (await grid["p1"].compact()).after.piece_bytes < 4096


async def test_a_deleted_bucket_stays_deleted_and_leaves_no_trace_in_the_end(grid, session):
    async def buckets():
        return [bucket.name async for bucket in grid["p1"].buckets()]

    await grid["p1"].put("bucket/key", b"data")
    await grid["p1"].delete("bucket/key")
    await session.call(DeleteBucket("", "bucket"))
    await grid.restart("p1", without_index=True)
    with pytest.raises(NotFoundError):
        await grid.keys("p1", "bucket")
    for _ in range(3):
        await grid["p1"].put("other/key", b"data")
        await grid["p1"].compact()
    assert (
        list(grid.kept("p1").namespace.catalog.buckets.mentioned()) == await buckets() == ["other"]
    )

    await grid["p1"].create_bucket("again", placement="spread")
    await session.call(DeleteBucket("", "again"))
    await grid.restart("p1", without_index=True)
    await grid["p1"].put("again/key", b"data")
    assert await buckets() == ["again", "other"]


async def test_parts_whose_copies_are_out_of_sight_are_not_composed(grid, session, monkeypatch):
    upload, parts = await uploaded(session)
    kept, table = grid.kept("p1"), SegmentReader.table
    index, (first, *_) = (
        kept.namespace.catalog.segments,
        kept.namespace.catalog.extents(parts[0].sequence, 0, 1),
    )
    copies_from = index.stop
    await kept.compactor.mover([first[0]]).run()
    await kept.reclaimer.worker.complete_pass()
    assert index.dead_span(first[0])

    async def but_for_copies(self, number):
        if number >= copies_from:
            raise UnrecoverableError("not just now")
        return await table(self, number)

    with monkeypatch.context() as patch:
        patch.setattr(SegmentReader, "table", but_for_copies)
        patch.setattr(SegmentReader, "outline", lambda *_: None)
        await grid.restart("p1", without_index=True)
        await grid.kept("p1").reclaimer.worker.complete_pass()
        with pytest.raises(IncompleteError):
            await upload.complete(parts, Attributes())
    await upload.complete(parts, Attributes())
    assert await grid["p1"].get("bucket/key") == b"".join(PARTS)


async def test_a_put_that_needs_its_bucket_does_not_bring_it_back(grid, session):
    async def late():
        with pytest.raises(NoBucketError):
            await put(session, PARTS[0], must_exist=True)

    async with slow_next_write(grid.kept("p1"), late):
        await session.call(DeleteBucket("", "bucket"))
    assert [bucket async for bucket in grid["p1"].buckets()] == []


async def test_of_two_declarations_in_one_segment_the_higher_revision_holds(grid, session):
    packer = grid.kept("p1").packer
    async with slow_next_write(grid.kept("p1"), lambda: put(session, b"")) as nursery:
        packer._gathering = True
        nursery.start_soon(session.call, CreateBucket("", "new", "spread"))
        await until(lambda: packer._queue)
        nursery.start_soon(session.call, CreateBucket("", "new"))
        await until(lambda: len(packer._queue) == 2)
    assert [bucket.placement async for bucket in grid["p1"].buckets()] == ["home", "spread"]


async def test_data_whose_record_dies_unseen_is_still_collected(grid, session):
    upload, parts = await uploaded(session)
    await upload.complete(parts, Attributes())
    kept = grid.kept("p1")
    await kept.reclaimer.worker.complete_pass()
    catalog = kept.namespace.catalog
    record = segment_of(catalog.newest("bucket", "key"))
    with catalog.transaction():  # As an index does that was rolled back, and reads a later note.
        catalog.segments.bury([(record, record + 1)])
    await kept.reclaimer.worker.complete_pass()
    assert catalog.segments.dead_span(segment_of(parts[0].sequence))


async def test_a_compaction_that_is_under_way_hands_no_lease_to_an_heir(grid, session):
    await put(session, b"data")
    kept = grid.kept("p1")
    victim = segment_of(kept.namespace.catalog.newest("bucket", "key"))
    async with slow_next_write(kept, kept.compactor.mover([victim]).run):
        assert grid.peers["p1"].store.transfers() == []
