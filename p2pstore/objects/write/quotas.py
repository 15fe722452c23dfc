"""Keeps each bucket within its quota, whichever way a write comes in.

A quota bounds the bytes in a bucket's live objects. Writes under way *claim* room, so that several
cannot take the same: a put that is queued, an upload under a lease, and a multipart upload with its
parts. A claim needs only what it has beyond the object that it will replace. Claims are read from
the packer, the leases and the catalog when they are needed, so none can leak.

The first row that fits decides a write:

| The write | It is allowed |
|---|---|
| Is no larger than what it replaces | Always, even in a bucket that is over its quota |
| Is a part of an upload that is no larger than what it replaces | Always |
| Gives a key to bytes that were claimed already | If it fits beside the puts that are queued |
| Any other | If it fits beside every claim |

Deletes, copies by the compactor, and older versions that `give-up` brings back never come here.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from p2pstore import names
from p2pstore.errors import QuotaError
from p2pstore.model.sizes import exact_size, format_size
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.leases import Claim, Leases
from p2pstore.objects.catalog.usage import Unfinished
from p2pstore.objects.format.bucket_settings import SETTINGS
from p2pstore.objects.read.indexer import Indexer
from p2pstore.objects.write.packer import Packer


class Quotas:
    """Decides whether a write fits its bucket's quota.

    A check reads the bucket's totals and its writes under way, and none of its other records. It
    holds until the caller's next await, so the write is queued or its claim noted straight after.
    """

    def __init__(self, catalog: Catalog, indexer: Indexer, packer: Packer, leases: Leases) -> None:
        self._catalog = catalog
        self._indexer = indexer
        self._packer = packer
        self._leases = leases
        self._size = catalog.usage.size

    async def learn(self, bucket: str) -> None:
        """Read the tables that a check needs, if the catalog is still being rebuilt.

        Only a bucket that has settings waits for all of them. Once a table has proved unreadable,
        checks go by what is known: a lost segment must not stop every write.
        """
        indexer, name = self._indexer, names.served_bucket(bucket)
        if name and not indexer.complete and indexer.failed_at == -math.inf:
            await indexer.read_for(SETTINGS, name)
            if self._catalog.find(SETTINGS, name):
                await indexer.read_all()

    def check(self, write: Claim, *, claimed: bool = False) -> None:
        """Raise a QuotaError unless the write is allowed, by the module's table.

        `claimed` says that its bytes have been allowed already, under a lease or as parts.
        """
        name = names.served_bucket(write.bucket)
        if (quota := self._catalog.buckets.quota(name)) is None:
            return
        used = self._catalog.usage.of(name).size
        if not write.key:
            # The first release does not say what an upload is for, and it may replace anything.
            if write.size > max(quota, used):
                raise _refusal(name, quota, used, 0, write.size)
            return
        if write.size <= self._size(write.bucket, write.key):
            return
        queued = [Claim(put.bucket, put.key, put.size) for put in self._packer.new_puts()]
        others, uploads = queued, dict[str, Unfinished]()
        if not claimed or write.bucket != name:
            others, uploads = [*queued, *self._leases.claims()], self._catalog.usage.uploads(name)
        others = [claim for claim in others if claim.bucket in (name, name + names.PARTS)]
        at_most = write.size + sum(c.size for c in others) + sum(u.size for u in uploads.values())
        if used + at_most <= quota or self._is_part_of_no_growth(write, others, uploads):
            return
        needed = growth([write, *others], uploads, name, self._size)
        if used + needed > quota:
            under_way = growth(others, uploads, name, self._size)
            raise _refusal(name, quota, used, under_way, needed - under_way)

    def _is_part_of_no_growth(
        self, write: Claim, others: list[Claim], uploads: Mapping[str, Unfinished]
    ) -> bool:
        """Whether the write is a part, and its upload with it no larger than what that replaces."""
        name, upload = names.served_bucket(write.bucket), _upload_of(write.key)
        if write.bucket == name or upload not in uploads:
            return False
        parts = [c for c in (write, *others) if c.bucket != name and _upload_of(c.key) == upload]
        return not growth(parts, {upload: uploads[upload]}, name, self._size)


def growth(
    claims: Iterable[Claim],
    uploads: Mapping[str, Unfinished],
    bucket: str,
    size: Callable[[str, str], int],
) -> int:
    """Return the room that these claims and uploads need in `bucket`. `size` is what a key holds.

    Of several claims on one key only the largest counts, since only one of them will hold. Uploads
    in parts add up, since each stays on disk until it is completed or aborted.
    """
    largest: Counter[tuple[str, str]] = Counter()
    for claim in claims:
        largest[claim.bucket, claim.key] = max(largest[claim.bucket, claim.key], claim.size)
    by_key: Counter[str] = Counter()
    for upload in uploads.values():
        by_key[upload.key] += upload.size
    orphaned = 0
    for (place, key), claimed in largest.items():
        if place != bucket:
            more = max(0, claimed - size(place, key))
            if known := uploads.get(_upload_of(key)):
                by_key[known.key] += more
            else:
                orphaned += more
    for (place, key), claimed in largest.items():
        if place == bucket:
            by_key[key] = max(by_key[key], claimed)
    return orphaned + sum(max(0, claimed - size(bucket, key)) for key, claimed in by_key.items())


def _upload_of(part: str) -> str:
    return part.partition("/")[0]


def _refusal(bucket: str, quota: int, used: int, under_way: int, needed: int) -> QuotaError:
    held = f", and unfinished uploads take {format_size(under_way)}" if under_way else ""
    more = f"another {format_size(needed)}" if needed else "this write"
    return QuotaError(
        f"the bucket {bucket} has no room for {more} in its quota of {exact_size(quota)}: it holds "
        f"{format_size(used)}{held}. Delete something, or raise it with `bucket set`"
    )
