"""Reads one owner's objects, whether this peer keeps them or a dead one does."""

from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import islice
from typing import get_args

import trio

from p2pstore import names
from p2pstore.code.decoding.steps import Method, Plan, Step
from p2pstore.code.delays import Delays
from p2pstore.errors import (
    ChangedError,
    IncompleteError,
    NoBucketError,
    NotFoundError,
    UnrecoverableError,
)
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.leases import Leases
from p2pstore.objects.format.records import segment_of
from p2pstore.objects.read.indexer import Indexer
from p2pstore.objects.read.segment_reader import SegmentReader
from p2pstore.runtime import buffers, tasks
from p2pstore.runtime.seam import Buffer
from p2pstore.wire.messages.objects import (
    INLINE_BYTES,
    MAX_READ_BYTES,
    PAGE_KEYS,
    Buckets,
    Explain,
    Explanation,
    KeepLease,
    ListBuckets,
    Listing,
    ListObjects,
    Node,
    ObjectInfo,
    Opened,
    OpenObject,
    ReadObject,
)
from p2pstore.wire.request import Done
from p2pstore.wire.transport.server import Loaded

_RETRY_SECONDS = 60.0


class ObjectReader:
    """Answers the requests that read one namespace.

    `refresh` is awaited before the catalog is trusted. `caveats` returns warnings of what may be
    missing from any answer. A reader is `foreign` if another peer keeps the namespace.
    """

    def __init__(
        self,
        owner: str,
        directory: Directory,
        catalog: Catalog,
        segments: SegmentReader,
        indexer: Indexer,
        leases: Leases,
        refresh: Callable[[], Awaitable[None]],
        caveats: Callable[[], tuple[str, ...]],
        *,
        foreign: bool,
    ) -> None:
        self._name = directory.name(owner)
        self._foreign = foreign
        self._directory = directory
        self._catalog = catalog
        self._segments = segments
        self._indexer = indexer
        self._leases = leases
        self._refresh = refresh
        self._caveats = caveats

    async def open(self, request: OpenObject) -> Loaded:
        """Find a key, and return its info with the requested range, or with a lease if it is long.

        The lease keeps that version from being collected while the client fetches it with `read`.
        It raises as `_find` and `_read` do.
        """
        bucket, key = request.bucket, request.key
        info, warnings = await self._find(bucket, key, allow_stale=request.allow_stale)
        length = max(0, info.size - request.offset)
        if request.length is not None:
            length = min(length, request.length)
        if length > INLINE_BYTES:
            chunk = max(
                size for *_, size in self._catalog.extents(info.sequence, 0, MAX_READ_BYTES)
            )
            return Loaded(Opened(info, self._leases.grant(info.sequence), chunk, warnings), b"")
        bulk = request.bulk and self._foreign
        data = await self._read(bucket, info, request.offset, length, bulk=bulk)
        return Loaded(Opened(info, warnings=warnings), data)

    async def read(self, request: ReadObject) -> Loaded:
        """Return a range of an opened version, or raise a ChangedError if it is gone."""
        if not self._catalog.info(request.sequence) or self._foreign:
            await self._refresh()  # The download may have begun at the owner.
            await self._indexer.read_for(request.bucket, request.key)
        if not self._catalog.info(request.sequence):
            await self._indexer.read_older(request.bucket, request.key)
        info = self._catalog.info(request.sequence)
        if info is None:
            address = self._address(request.bucket, request.key)
            raise ChangedError(f"{address} was replaced or deleted while it was being read")
        length = max(0, min(request.length, info.size - request.offset))
        return Loaded(Done(), await self._read(request.bucket, info, request.offset, length))

    async def keep_lease(self, request: KeepLease) -> Done:
        """Renew a lease or release it, as the request says."""
        if request.keep:
            self._leases.renew(request.lease)
        else:
            self._leases.release(request.lease)
        return Done()

    async def list_objects(self, request: ListObjects) -> Listing:
        """Return a page of a bucket's keys, marked incomplete if something unread may bear on it.

        It first tries every unread table. It raises a NoBucketError only if the bucket surely does
        not exist. If that is in doubt, a request for no keys raises an IncompleteError.
        """
        bucket = names.check_place(request.bucket)
        await self._refresh()
        incomplete = await self._read_catalog(again=bool(request.limit and not request.after))
        exists = names.is_internal(bucket) or self._catalog.buckets.exists(bucket)
        if incomplete and not self._indexer.may_hide(bucket, request.prefix if exists else ""):
            incomplete = ""
        warnings = (*self._indexer.warnings(), *self._caveats())
        if not exists:
            if not incomplete:
                raise NoBucketError(
                    f"{self._name} has no bucket named {bucket}{_aside(warnings)}: `ls` lists its "
                    "buckets"
                )
            if not request.limit:
                raise IncompleteError(incomplete)
        entries = self._catalog.entries(bucket, request.prefix, request.after, request.delimiter)
        found = list(islice(entries, request.limit))
        return Listing(
            tuple(entry for entry in found if not isinstance(entry, str)),
            next(entries, None) is not None,
            incomplete,
            warnings,
            tuple(entry for entry in found if isinstance(entry, str)),
        )

    async def list_buckets(self, request: ListBuckets) -> Buckets:
        """Return a page of the buckets, marked incomplete if something unread may name another.

        It first tries every unread table.
        """
        await self._refresh()
        incomplete = await self._read_catalog(again=not request.after)
        if incomplete and (outlines := self._indexer.outlines()) is not None:
            named = (names.served_bucket(keys[0]) for outline in outlines for keys in outline.keys)
            if all(map(self._catalog.buckets.exists, filter(None, named))):
                incomplete = ""
        listed = self._catalog.buckets.listed(request.after, brief=request.brief)
        found = tuple(islice(listed, PAGE_KEYS))
        return Buckets(found, len(found) == PAGE_KEYS, incomplete, self._caveats())

    async def explain(self, request: Explain) -> Explanation:
        """Return how an object would be decoded now, or why it cannot be. No data is fetched.

        It plans a read of every extent, and shows the hardest plan.
        """
        try:
            info, _ = await self._find(request.bucket, request.key)
            extents = self._catalog.extents(info.sequence, 0, info.size)
            counts: Counter[str] = Counter()
            hardest: tuple[int, Plan] | None = None
            with self._leases.holding(extent[0] for extent in extents):
                for start in range(0, len(extents), 64):
                    found = await tasks.gather(self._segments.explain, extents[start:][:64], 4)
                    for plans in found:
                        piece, plan = max(plans, key=lambda pair: _difficulty(pair[1]))
                        counts[plan.method] += 1
                        if not hardest or _difficulty(plan) > _difficulty(hardest[1]):
                            hardest = piece.row, plan
        except UnrecoverableError as error:
            return Explanation(recoverable=False, problem=str(error))
        if hardest is None:
            # An empty object is all in its record, which a dead owner's neighbors had to decode.
            return Explanation(recoverable=True, method="graph" if self._foreign else "local")
        row, plan = hardest
        graph = self._node(plan.root, self._directory.me, plan.delays)
        return Explanation(True, plan.method, dict(counts), row, graph)

    async def _find(
        self, bucket: str, key: str, *, allow_stale: bool = False
    ) -> tuple[ObjectInfo, tuple[str, ...]]:
        """Return the version of a key to serve, with warnings for the client.

        | Key in doubt | `allow_stale` | A version is known | Result |
        |---|---|---|---|
        | No | Either | Yes | That version |
        | No | Either | No | NotFoundError |
        | Yes | Yes | Yes | That version, with a warning |
        | Yes | Yes | No | IncompleteError |
        | Yes | No | Either | IncompleteError |

        With `allow_stale`, a version that cannot be decoded gives way to the newest older one that
        can, with a warning.
        """
        address = self._address(names.check_place(bucket, key), key)
        await self._refresh()
        doubt = await self._indexer.read_for(bucket, key)
        if doubt and allow_stale:
            await self._indexer.read_older(bucket, key)
        info = self._catalog.find(bucket, key)
        warnings = (*self._indexer.warnings(bucket, key), *self._caveats())
        if doubt and not (allow_stale and info):
            older = "" if allow_stale else ", or try --allow-stale for an older version"
            raise IncompleteError(
                f"cannot read {address}: {doubt}. Bring back what is missing{older}"
            )
        if info and allow_stale and (readable := await self._instead_of(bucket, info)):
            info, doubt = readable, "a later version cannot be decoded"
        if doubt:
            warnings += (f"{address} may be out of date: {doubt}",)
        if info is None:
            raise NotFoundError(
                f"there is no object {address}{_aside(warnings)}: `ls` lists the keys"
            )
        return info, warnings

    async def _instead_of(self, bucket: str, latest: ObjectInfo) -> ObjectInfo | None:
        """Return the newest readable older version if `latest` cannot be read, or else None."""
        if await self._segments.readable_copy(latest) is None:
            await self._indexer.read_older(bucket, latest.key)
            return await self._segments.older_version(bucket, latest.key)
        return None

    async def _read(
        self, bucket: str, info: ObjectInfo, offset: int, length: int, *, bulk: bool = False
    ) -> Buffer:
        """Return a range of a version, from its latest copy or else from any earlier one.

        Raises a ChangedError if no copy is left. If none can be decoded, it raises an
        UnrecoverableError, which is an IncompleteError if the record is known only from an outline.
        """
        failure, read = None, partial(self._segments.data, bulk=bulk)
        for extents in self._catalog.copies(info.sequence, offset, length) if length else [[]]:
            with self._leases.holding(extent[0] for extent in extents):
                try:
                    return buffers.join(await tasks.gather(read, extents, 4))
                except UnrecoverableError as error:
                    failure = failure or error
        address = self._address(bucket, info.key)
        if not failure:
            raise ChangedError(f"{address} was replaced or deleted while it was being read")
        message = f"cannot read {address}: {failure}. Bring back what is missing"
        # If its record is known only from a label, that part of the catalog is lost too.
        index, segment = self._catalog.segments, segment_of(info.sequence)
        from_label = index.stage(segment) is not None and not index.header(segment)
        if from_label or self._catalog.older_versions(bucket, info.key):
            message += ", or try --allow-stale for an older version"
        raise (IncompleteError if from_label else UnrecoverableError)(message) from failure

    async def _read_catalog(self, *, again: bool) -> str:
        """Try the unread tables, and return why a listing is incomplete, or "".

        Unless `again`, it does not retry soon after a failure, so that a listing's later pages do
        not wait for the same unreadable segments once more.
        """
        if self._indexer.complete:
            return ""
        again = again or trio.current_time() > self._indexer.failed_at + _RETRY_SECONDS
        problem = await self._indexer.read_all() if again else "some segments cannot be read"
        return problem and f"the list of {self._name}'s objects is incomplete: {problem}"

    def _address(self, bucket: str, key: str) -> str:
        return str(names.Address(self._name, bucket, key))

    def _node(self, step: Step, asker: str, delays: Delays) -> Node:
        name, link_ms = self._directory.name, delays.between(asker, step.cluster)
        children = tuple(self._node(child, step.cluster, delays) for child in step.children)
        return Node(
            name(step.cluster),
            step.role,
            name(step.about),
            step.shards,
            step.width,
            children,
            link_ms,
        )


def _aside(warnings: tuple[str, ...]) -> str:
    return "".join(f" ({warning})" for warning in warnings)


def _difficulty(plan: Plan) -> tuple[int, int]:
    """Return a key that orders plans by their method, and then by their number of steps."""
    return get_args(Method).index(plan.method), sum(1 for _ in plan.root.walk())
