"""Clears away multipart uploads that will never be completed.

An upload is a marker and parts, which are objects in internal buckets. So they are durable, are
compacted, and outlive the site like any others.
"""

from collections.abc import Callable
from itertools import islice

import trio

from p2pstore import names
from p2pstore.model.manifest import DELETING
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.format.records import Delete
from p2pstore.objects.write.packer import Entry, Packer
from p2pstore.wire.messages.objects import PAGE_KEYS, ObjectInfo

ABANDONED_DAYS = 7
# The wall clock may have jumped, so an upload must also be seen to be idle for this long.
WATCHED_SECONDS = 3600.0


class UploadExpiry:
    """Deletes uploads that have had no part for a week, and parts that have no upload."""

    def __init__(self, catalog: Catalog, packer: Packer, now_ns: Callable[[], int]) -> None:
        self._catalog = catalog
        self._packer = packer
        self._now_ns = now_ns
        self._idle_since: dict[tuple[int, int], float] = {}
        """When each upload was first seen idle, by its marker's sequence and newest part's time."""

    async def sweep(self) -> None:
        """Delete the abandoned uploads and the orphaned parts of every bucket.

        The catalog must be complete, or a part whose marker is unread would pass for an orphan. It
        reads every marker, and the parts of those that are a week old.
        """
        internal = filter(names.is_internal, self._catalog.buckets.mentioned())
        watched, self._idle_since = self._idle_since, {}
        for bucket in sorted(set(map(names.served_bucket, internal)) - {""}):
            await self._sweep(bucket + names.UPLOADS, bucket + names.PARTS, watched)

    async def _sweep(self, markers: str, parts: str, watched: dict[tuple[int, int], float]) -> None:
        # Parts are looked at first, as a marker is stored before any part of its upload.
        orphans = set(map(str, self._catalog.entries(parts, delimiter="/")))
        after, limit = "", self._now_ns() - ABANDONED_DAYS * 86_400 * 10**9
        while page := self._page(markers, "", after):
            after, abandoned = page[-1].key, []
            for marker in page:
                prefix = names.part_key(names.split_marker(marker.key)[1])
                if marker.modified_ns < limit and (newest := self._newest(parts, prefix)) < limit:
                    state, now = (marker.sequence, newest), trio.current_time()
                    self._idle_since[state] = watched.get(state, now)
                    if now - self._idle_since[state] >= WATCHED_SECONDS:
                        abandoned.append(marker)
                        continue
                orphans.discard(prefix)
            await self._delete(markers, abandoned)
        for prefix in sorted(orphans):
            while page := self._page(parts, prefix):
                await self._delete(parts, page)

    def _page(self, bucket: str, prefix: str, after: str = "") -> list[ObjectInfo]:
        found = islice(self._catalog.entries(bucket, prefix, after), PAGE_KEYS)
        return [entry for entry in found if isinstance(entry, ObjectInfo)]

    def _newest(self, bucket: str, prefix: str) -> int:
        found = self._catalog.entries(bucket, prefix)
        return max((e.modified_ns for e in found if isinstance(e, ObjectInfo)), default=0)

    async def _delete(self, bucket: str, found: list[ObjectInfo]) -> None:
        if deletes := [Delete(0, bucket, info.key) for info in found]:
            await self._packer.write(Entry(records=deletes, urgency=DELETING))
        else:
            await trio.lowlevel.checkpoint()
