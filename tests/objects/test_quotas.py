"""A bucket never grows past its quota, and a quota never stands in the way of making room."""

import io
import sqlite3
from contextlib import closing, suppress

import pytest
import trio
from blake3 import blake3

from p2pstore import InvalidError, NotFoundError, RefusedError, UnsupportedError
from p2pstore.client import transfer
from p2pstore.client.asynchronous import open_session
from p2pstore.client.transfers import sending
from p2pstore.client.transfers.multipart import Multipart
from p2pstore.errors import QuotaError, UnrecoverableError
from p2pstore.names import Address
from p2pstore.objects.format.bucket_settings import SETTINGS
from p2pstore.objects.read.segment_reader import SegmentReader
from p2pstore.objects.reclaim.reclaimer import Reclaimer
from p2pstore.wire.messages.objects import Append, Attributes, BeginUpload, KeepLease, PutObject
from tests.support import content

MIB = 2**20


@pytest.fixture
async def session(grid):
    await grid.up("complete:3", k=2, r=2, delta=1, block_bytes=256 * 1024)
    await grid["p1"].create_bucket("bucket")
    await grid["p1"].set_bucket("bucket", quota=1000)
    async with open_session(grid.home("p1")) as opened:
        yield opened


async def listed(client, peer=""):
    return {b.name: (b.objects, b.size, b.quota) async for b in client.buckets(peer)}


async def refused(writing):
    with pytest.raises(QuotaError) as caught:
        await writing
    return str(caught.value)


async def begun(session, key, name):
    upload = Multipart(session, Address("", "bucket", key), name)
    await upload.begin(Attributes())
    return upload


def part(upload, number, size):
    source = sending.source_of(bytes(size))
    return sending.upload(upload.channel, upload.part(number), source, transfer.no_progress)


async def complete(upload):
    await upload.complete([info async for _, info in upload.parts()], Attributes())


async def test_a_bucket_fills_to_the_byte_from_any_peer_and_no_further(grid, session):
    await grid["p1"].put("bucket/a", bytes(600))
    said = await refused(grid["p2"].put("p1:bucket/b", bytes(401)))
    assert "no room for another 401 B in its quota of 1 kB: it holds 600 B" in said
    await grid["p2"].put("p1:bucket/b", bytes(400))
    await refused(grid["p1"].put("bucket/a", bytes(601)))
    await grid["p1"].put("other/a", bytes(5000))
    assert await listed(grid["p3"], "p1") == {"bucket": (2, 1000, 1000), "other": (1, 5000, None)}

    await grid["p2"].set_bucket("p1:bucket", quota="none")
    await grid["p1"].put("bucket/c", bytes(5000))
    assert (await listed(grid["p1"]))["bucket"] == (3, 6000, None)


async def test_a_bucket_over_its_quota_takes_deletes_and_overwrites_that_shrink(grid, session):
    client = grid["p1"]
    await client.set_bucket("bucket", quota=None)
    await client.put("bucket/large", bytes(4 * MIB))
    await client.put("bucket/small", bytes(10))
    await client.set_bucket("bucket", quota=5)
    await client.put("bucket/large", bytes(3 * MIB))
    await client.put("bucket/large", io.BytesIO(bytes(2 * MIB)))
    await client.put("bucket/small", bytes(10))
    await refused(client.put("bucket/small", bytes(11)))
    await client.delete("bucket/large")
    assert await listed(client) == {"bucket": (1, 10, 5)}


async def test_a_known_size_is_refused_unsent_and_a_stream_once_it_is_too_long(grid, session):
    await grid["p1"].set_bucket("bucket", quota="2MiB")
    before = grid.disk_use()
    await refused(grid["p2"].put("p1:bucket/known", bytes(2 * MIB + 1)))
    assert grid.disk_use() <= before

    stream = io.BytesIO(bytes(200 * MIB))
    await refused(grid["p1"].put("bucket/stream", stream))
    assert stream.tell() < 100 * MIB
    await grid["p1"].put("bucket/fits", io.BytesIO(bytes(2 * MIB)))
    assert await grid.keys("p1", "bucket") == ["fits"]


async def test_writers_at_once_share_out_the_room(grid, session):
    async def write(number):
        with suppress(QuotaError):
            await grid[f"p{number % 3 + 1}"].put(f"p1:bucket/{number}", bytes(30))

    async with trio.open_nursery() as nursery:
        for number in range(90):
            nursery.start_soon(write, number)
    assert await listed(grid["p1"]) == {"bucket": (33, 990, 1000)}


async def test_a_tree_stops_at_the_quota(grid, session, tmp_path):
    (tree := tmp_path / "tree").mkdir()
    for number in range(40):
        (tree / str(number)).write_bytes(bytes(100))
    await refused(grid["p1"].put_tree("bucket/", tree))
    assert (await listed(grid["p1"]))["bucket"][1] <= 1000


async def test_an_upload_keeps_its_room_until_it_ends_but_not_from_its_own_retry(grid, session):
    vanished = await session.call(BeginUpload("", "bucket", "key", 900))
    assert "uploads take 900 B" in await refused(grid["p1"].put("bucket/other", bytes(101)))
    await grid["p1"].put("bucket/key", bytes(900))
    await grid["p1"].delete("bucket/key")
    await session.call(KeepLease("", vanished.lease, keep=False))
    await grid["p1"].put("bucket/other", bytes(1000))


async def test_an_upload_that_does_not_name_its_key_may_shrink_but_not_grow(grid, session):
    async def as_the_first_release(key, size):
        lease = (await session.call(BeginUpload("", "bucket"))).lease
        await session.call(Append("", lease, 0), bytes(size))
        await session.call(PutObject("", "bucket", key, size, blake3(bytes(size)).digest(), lease))

    await as_the_first_release("key", 1000)
    await as_the_first_release("key", 900)
    await refused(as_the_first_release("other", 101))
    lease = (await session.call(BeginUpload("", "bucket"))).lease
    await refused(session.call(Append("", lease, 0), bytes(1001)))


async def test_parts_count_once_from_their_arrival_until_an_abort(grid, session, monkeypatch):
    first, second = await begun(session, "one", "a"), await begun(session, "two", "b")
    await part(first, 1, 400)
    await part(second, 1, 500)
    await part(first, 1, 450)
    await refused(part(first, 2, 51))
    await grid.restart("p1")
    await refused(grid["p1"].put("bucket/key", bytes(51)))
    assert [bucket.uploading async for bucket in grid["p1"].buckets()] == [950]
    await second.abort()

    monkeypatch.setattr(Multipart, "_delete_parts", lambda _: trio.lowlevel.checkpoint())
    await complete(first)
    await grid["p1"].put("bucket/key", bytes(550))
    assert await listed(grid["p1"]) == {"bucket": (2, 1000, 1000)}


async def test_parts_may_shrink_an_object_of_a_full_bucket_but_not_outlive_it(grid, session):
    await grid["p1"].put("bucket/key", bytes(1000))
    abandoned, upload = await begun(session, "key", "a"), await begun(session, "key", "b")
    await part(abandoned, 1, 900)
    await part(upload, 1, 500)
    await part(upload, 2, 400)
    await refused(part(upload, 3, 101))
    await complete(upload)
    assert await listed(grid["p1"]) == {"bucket": (1, 900, 1000)}

    await grid["p1"].delete("bucket/key")
    await grid["p1"].set_bucket("bucket", quota=899)
    await refused(complete(abandoned))


async def test_a_quota_outlives_the_index_compaction_the_site_and_its_owner(grid, session):
    async def is_full(name):
        await refused(grid[name].put("p1:bucket/more", bytes(1)))
        assert (await listed(grid[name], "p1"))["bucket"] == (2, 1000, 1000)

    for size in (100, 700, 500):
        await grid["p1"].put("bucket/a", bytes(size))
    await grid["p1"].put("bucket/b", bytes(500))
    await grid["p1"].create_bucket("bucket", placement="spread")
    catalog = grid.kept("p1").namespace.catalog
    first = catalog.holder(catalog.newest(SETTINGS, "bucket"))
    await grid["p1"].compact()
    assert catalog.segments.dead_span(first)
    await is_full("p1")
    await grid.restart("p1")
    await is_full("p1")
    await grid.restart("p1", without_index=True)
    await is_full("p1")
    await grid.sync()
    await grid.destroy("p1")
    await grid.restore("p1")
    await grid.sync()
    await is_full("p1")
    await grid.destroy("p1")
    await grid["p2"].evict("p1")
    await is_full("p3")


async def test_after_a_lost_index_only_a_bucket_with_a_quota_waits_for_every_table(
    grid, session, monkeypatch
):
    for number in range(10):
        await grid["p1"].put(f"bucket/{number}", bytes(100))
    monkeypatch.setattr(Reclaimer, "_reclaim", lambda _: trio.lowlevel.checkpoint())
    await grid.restart("p1", without_index=True)
    await grid["p1"].put("other/key", b"data")
    assert not grid.kept("p1").namespace.indexer.complete
    await refused(grid["p1"].put("bucket/more", bytes(1)))


async def test_an_unreadable_table_does_not_stop_writes(grid, session, monkeypatch):
    await grid["p1"].put("bucket/hidden", bytes(100))
    hidden, table = grid.kept("p1").namespace.catalog.segments.stop - 1, SegmentReader.table

    async def but_for_one(self, number):
        if number == hidden:
            raise UnrecoverableError("not just now")
        return await table(self, number)

    monkeypatch.setattr(SegmentReader, "table", but_for_one)
    monkeypatch.setattr(SegmentReader, "outline", lambda *_: None)
    await grid.restart("p1", without_index=True)
    await grid["p1"].put("bucket/key", bytes(900))
    await refused(grid["p1"].put("bucket/more", bytes(101)))


async def test_an_index_without_totals_gets_them_and_keeps_them_true(grid, session):
    await grid["p1"].set_bucket("bucket", quota=None)
    for number in range(12):
        await grid["p1"].put(f"bucket/{number % 5}", content(number, 100 * number))
    await part(await begun(session, "ü/\0", "a"), 1, 7)
    path = next((grid.home("p1") / "index").glob(f"catalog-{grid.id('p1')}*[!l]"))
    await grid.stop("p1")
    with closing(sqlite3.connect(path)) as index:
        triggers = index.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'").fetchall()
        index.executescript("".join(f"DROP TRIGGER {n};" for (n,) in triggers) + "DROP TABLE usage")
    await grid.start("p1")
    await grid["p1"].delete("bucket/3")
    await grid["p1"].compact()
    sizes = [info.size async for info in grid["p1"].objects("bucket")]
    (bucket,) = [bucket async for bucket in grid["p1"].buckets()]
    assert (bucket.objects, bucket.size, bucket.uploading) == (4, sum(sizes), 7)


async def test_a_deleted_bucket_takes_its_quota_and_its_uploads_with_it(grid, session):
    await part(await begun(session, "key", "a"), 1, 500)
    await grid["p1"].put("bucket/key", b"data")
    with pytest.raises(RefusedError, match="has objects"):
        await grid["p1"].delete_bucket("bucket")
    await grid["p1"].delete("bucket/key")
    await grid["p2"].delete_bucket("p1:bucket")
    assert await listed(grid["p1"]) == {}
    assert not grid.kept("p1").namespace.catalog.find(SETTINGS, "bucket")
    await grid["p1"].put("bucket/key", bytes(2000))
    assert [(b.quota, b.uploading) async for b in grid["p1"].buckets()] == [(None, 0)]


async def test_settings_that_a_deletion_left_behind_do_not_bind_the_next_bucket(
    grid, session, monkeypatch
):
    buckets = grid.kept("p1").namespace.catalog.buckets
    monkeypatch.setattr(buckets, "has_stored_settings", lambda _: False)  # As the first release.
    await grid["p1"].delete_bucket("bucket")
    await grid["p1"].put("bucket/a", bytes(2000))
    await grid["p1"].put("bucket/b", bytes(2000))
    assert await listed(grid["p1"]) == {"bucket": (2, 4000, None)}


async def test_bad_settings_are_refused_and_change_nothing(grid, session):
    for quota in (-1, 1.5, True, 2**63, "lots"):
        with pytest.raises(InvalidError):
            await grid["p1"].set_bucket("bucket", quota=quota)
    for name in ("bucket/key", "", "p1:"):
        with pytest.raises(InvalidError, match="no key"):
            await grid["p1"].set_bucket(name, quota=1)
    with pytest.raises(NotFoundError, match="no bucket named typo"):
        await grid["p1"].set_bucket("typo", quota=1)
    for header, error in ((("quota", "-1"), InvalidError), (("later", "1"), UnsupportedError)):
        with pytest.raises(error):
            await sending.put_attributes(
                session, Address("", SETTINGS, "bucket"), Attributes(headers=(header,))
            )
    assert await listed(grid["p1"]) == {"bucket": (0, 0, 1000)}
