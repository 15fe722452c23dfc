"""The writes that only a namespace's keeper can make."""

from collections.abc import Sequence
from functools import partial

from p2pstore import names
from p2pstore.cluster.api import PieceWriter
from p2pstore.errors import (
    ChangedError,
    ConditionError,
    IncompleteError,
    InvalidError,
    NotFoundError,
)
from p2pstore.model import codec
from p2pstore.model.manifest import DELETING
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.leases import Claim, Leases
from p2pstore.objects.format.bucket_settings import SETTINGS
from p2pstore.objects.format.records import MAX_EXTENTS, Delete, Extent, Put, Record
from p2pstore.objects.read.indexer import Indexer
from p2pstore.objects.write.buckets import Buckets
from p2pstore.objects.write.catch_up import CatchUp
from p2pstore.objects.write.draft import HERE
from p2pstore.objects.write.packer import Entry, Packer
from p2pstore.objects.write.quotas import Quotas
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer, Runtime
from p2pstore.wire.messages.objects import (
    Append,
    BeginUpload,
    ComposeObject,
    Condition,
    CreateBucket,
    DeleteBucket,
    Deleted,
    DeleteObjects,
    Placed,
    PutObject,
    Unprotected,
    Upload,
    Written,
    by_neighbor,
)


class ObjectWriter:
    """Answers the requests that change one namespace.

    Each returns once its write is durable in this cluster, and names the neighbors that have yet to
    fold it. Each raises an UnwritableError if too few members are there, and one that adds to a
    bucket raises a QuotaError if that has no room.
    """

    def __init__(
        self,
        runtime: Runtime,
        pieces: PieceWriter,
        catalog: Catalog,
        indexer: Indexer,
        catch_up: CatchUp,
        packer: Packer,
        leases: Leases,
    ) -> None:
        self._runtime = runtime
        self._pieces = pieces
        self._catalog = catalog
        self._indexer = indexer
        self._catch_up = catch_up
        self._packer = packer
        self._leases = leases
        self._buckets = Buckets(catalog.buckets, indexer, packer, runtime.wall_clock_ns)
        self._quotas = Quotas(catalog, indexer, packer, leases)

    async def begin_upload(self, request: BeginUpload) -> Upload:
        """Return a lease to `append` under, and the size of chunk that fills a piece."""
        await self._prepare()
        claim = Claim(request.bucket, request.key, request.size)
        await self._quotas.learn(claim.bucket)
        self._quotas.check(claim)
        lease = self._leases.grant(spread=self._buckets.is_spread(claim.bucket), claim=claim)
        return Upload(lease, self._packer.chunk_bytes)

    async def append(self, request: Append, data: Buffer) -> Written:
        """Store part of an upload. Only its lease keeps the data, until a `put` gives it a key."""
        await self._prepare()
        held, end = self._leases.renew(request.lease), request.offset + len(data)
        if held.claim and end > held.claim.size:
            self._quotas.check(grown := held.claim._replace(size=end))
            held.claim = grown
        return Written(await self._append(request.lease, request.offset, data))

    async def put(self, request: PutObject, tail: Buffer) -> Placed:
        """Give a key to the data appended under the request's lease, followed by `tail`.

        The record is written last, so the object appears whole or not at all. Raises an
        InvalidError if the bytes do not add up to the size, and as `_check` does for a condition.
        Once the write is attempted, the lease is released whether or not it succeeds.

        A put in the internal bucket `SETTINGS` changes the settings of the bucket that it names.
        """
        if request.bucket == SETTINGS:
            return await self._set_bucket(request)
        bucket, key = names.check_place(request.bucket, request.key), request.key
        if len(tail) > request.size:
            raise InvalidError("the object's size is less than the bytes that were sent")
        await self._prepare()
        await self._quotas.learn(bucket)
        if request.must_exist:
            await self._buckets.require(bucket)
        spread, now = self._buckets.is_spread(bucket), self._runtime.wall_clock_ns()
        record = Put(0, bucket, key, request.size, request.digest, now, (), request.attributes)

        def entry(lease: bytes, data: Buffer) -> Entry:
            extents = self._uploaded(lease, request.size - len(data))
            extents += ((HERE, 0, len(data)),) if data else ()
            records = [codec.replace(record, extents=extents)]
            buckets, conditional = self._buckets.undeclared(bucket), bool(request.condition)
            return Entry(data, records, buckets, spread=spread, conditional=conditional)

        lease = request.lease
        try:
            missed, last = [], entry(lease, tail)
            claim = Claim(bucket, key, request.size)
            before = self._leases.renew(lease).claim if lease else None
            claimed = bool(before and before[:2] == claim[:2] and before.size >= claim.size)
            while tail and len(tail) > self._packer.room(last.table_bytes):
                # Whole pieces go ahead, and then the rest, if it leaves no room for the record.
                self._quotas.check(claim, claimed=claimed)
                ahead = len(tail) - len(tail) % self._packer.chunk_bytes or len(tail)
                lease = lease or self._leases.grant(spread=spread, private=True)
                missed.append(await self._append(lease, request.size - len(tail), tail[:ahead]))
                last = entry(lease, tail := tail[ahead:])
            if request.condition:
                await self._settle([(bucket, key)])
                self._check(bucket, key, request.condition)
                last = entry(lease, tail)  # The bucket or the upload may have changed meanwhile.
            if request.must_exist:
                self._buckets.check(bucket)
            self._quotas.check(claim, claimed=claimed)
            missed.append(await self._packer.write(last))
            return Placed(by_neighbor(missed), now)
        finally:
            self._leases.release(lease)

    async def compose(self, request: ComposeObject) -> Placed:
        """Give a key to the data of existing objects end to end, and move none of it.

        With a `marker`, the sources are an upload's parts, and the marker is deleted in the same
        segment. Raises a ChangedError if the marker is gone, or a source is no longer current.
        """
        bucket, key = names.check_bucket(request.bucket), names.check_key(request.key)
        marker, uploads = request.marker, bucket + names.UPLOADS
        await self._prepare()
        await self._quotas.learn(bucket)
        await self._buckets.require(bucket)
        upload = [*((bucket + names.PARTS, part) for part, _ in request.sources), (uploads, marker)]
        await self._settle([*(upload if marker else ()), (bucket, key)])
        self._buckets.check(bucket)
        records: list[Record] = [Delete(0, uploads, marker)] if marker else []
        if marker and not self._catalog.find(uploads, marker):
            raise ChangedError("the upload was completed or aborted meanwhile")
        self._check(bucket, key, request.condition)
        extents = self._data_of(bucket + names.PARTS if marker else bucket, request.sources)
        size, now = sum(extent[2] for extent in extents), self._runtime.wall_clock_ns()
        self._quotas.check(Claim(bucket, key, size), claimed=bool(marker))
        records.append(Put(0, bucket, key, size, request.digest, now, extents, request.attributes))
        entry = Entry(b"", records, self._buckets.undeclared(bucket), conditional=True)
        return Placed(await self._packer.write(entry), now)

    async def delete(self, request: DeleteObjects) -> Deleted:
        """Delete keys in one segment, and report those that surely did not exist.

        With a condition, nothing is deleted unless every key meets it.
        """
        bucket, keys = names.check_place(request.bucket, *request.keys), dict.fromkeys(request.keys)
        await self._prepare()
        absent: dict[str, None] = {}
        if request.condition:
            await self._settle([(bucket, key) for key in keys])
        for key in keys:
            if request.condition:
                self._check(bucket, key, request.condition)
            # A key that may be out of sight is deleted too, so that it cannot return.
            elif not (
                await self._indexer.read_for(bucket, key)
                or self._catalog.find(bucket, key)
                or self._catch_up.caveats()
            ):
                absent[key] = None
        deletes = [Delete(0, bucket, key) for key in keys if key not in absent]
        entry = Entry(records=deletes, urgency=DELETING, conditional=bool(request.condition))
        return Deleted(tuple(absent), await self._packer.write(entry) if deletes else ())

    async def create_bucket(self, request: CreateBucket) -> Written:
        name = names.check_bucket(request.bucket)
        await self._prepare()
        return Written(await self._buckets.create(name, request.placement))

    async def delete_bucket(self, request: DeleteBucket) -> Written:
        name = names.check_bucket(request.bucket)
        await self._prepare()
        return Written(await self._buckets.delete(name))

    async def _set_bucket(self, request: PutObject) -> Placed:
        name = names.check_bucket(request.key)
        if request.size or request.lease or request.condition:
            raise InvalidError("a bucket's settings have no content, and take no condition")
        await self._prepare()
        return Placed(await self._buckets.change_settings(name, request.attributes))

    async def _prepare(self) -> None:
        await self._pieces.check_writable()
        await self._catch_up.refresh()

    async def _settle(self, places: Sequence[tuple[str, str]]) -> None:
        """Wait until the catalog has the last word on all these buckets' keys at one moment.

        Raises an IncompleteError if one is in doubt. The moment lasts only until the caller's next
        await, when another write of them may be queued.
        """
        for bucket, key in places:
            if doubt := await self._indexer.read_for(bucket, key):
                raise IncompleteError(f"cannot tell what {bucket}/{key} holds now: {doubt}")
        while entry := next(filter(None, (self._packer.writing(*at) for at in places)), None):
            await entry.done.wait()

    def _check(self, bucket: str, key: str, condition: Condition | None) -> None:
        """Raise unless the key meets the condition. The key must just have been settled.

        The error is a NotFoundError if the object is missing, and otherwise a ConditionError.
        """
        if condition is None:
            return
        assert not self._packer.writing(bucket, key), "no await comes between _settle and this"
        info = self._catalog.find(bucket, key)
        if info is None and not condition.absent:
            raise NotFoundError(f"there is no object {bucket}/{key}")
        if info and (condition.absent or not {"*", info.etag}.intersection(condition.etags)):
            raise ConditionError(f"{bucket}/{key} has the ETag {info.etag}")

    def _data_of(self, bucket: str, sources: Sequence[tuple[str, int]]) -> tuple[Extent, ...]:
        """Return the extents of these versions end to end, or raise if they cannot be reused.

        Only current versions will do: the segments of others may be dying already.
        """
        extents: list[Extent] = []
        for key, sequence in sources:
            info = self._catalog.find(bucket, key)
            if not info or info.sequence != sequence:
                raise ChangedError(f"{bucket}/{key} was replaced or deleted meanwhile")
            extents += self._catalog.extents(sequence, 0, info.size)
        if len(extents) > MAX_EXTENTS:
            raise InvalidError(f"an object takes at most {MAX_EXTENTS} pieces")
        self._catch_up.check_reusable(extents)
        return self._alive(extents)

    def _alive(self, extents: Sequence[Extent]) -> tuple[Extent, ...]:
        """Return the extents, or raise a ChangedError if any is in a dead segment."""
        if any(map(self._catalog.segments.dead_span, {extent[0] for extent in extents})):
            raise ChangedError("the upload's data was moved or given up meanwhile: try it again")
        return tuple(extents)

    async def _append(self, lease: bytes, offset: int, data: Buffer) -> tuple[Unprotected, ...]:
        """Write `data` in chunks of a piece, and list each under the lease as it is stored."""
        held = self._leases.renew(lease)
        extents, chunk = held.extents, self._packer.chunk_bytes
        starts = range(0, len(data), chunk)
        if len(extents) + len(starts) >= MAX_EXTENTS:
            raise InvalidError(f"an object takes at most {MAX_EXTENTS} pieces of {chunk} bytes")

        async def write(start: int) -> tuple[Unprotected, ...]:
            keep = partial(extents.__setitem__, offset + start)
            part = memoryview(data)[start:][:chunk]
            return await self._packer.write(Entry(part, spread=held.spread, on_stored=keep))

        return by_neighbor(await tasks.gather(write, starts, 4))

    def _uploaded(self, lease: bytes, size: int) -> tuple[Extent, ...]:
        """Return the extents under `lease` in order.

        Raises an InvalidError unless they are exactly the object's first `size` bytes.
        """
        extents = self._leases.renew(lease).extents if lease else {}
        ordered, end = [], 0
        while end in extents:
            ordered.append(extents[end])
            end += extents[end][2]
        if end != size or len(ordered) != len(extents):
            raise InvalidError(f"the upload should have {size} bytes, and {end} arrived in order")
        return self._alive(ordered)
